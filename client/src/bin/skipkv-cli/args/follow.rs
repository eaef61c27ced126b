//! The flags of `follow`.

use std::ffi::OsString;

const EXAMPLES: &str = "\
Examples:
  skipkv-cli follow config:
  skipkv-cli follow --keys-only ''
  skipkv-cli follow --json --list --cursors user: > users.jsonl
  skipkv-cli follow --json --after CURSOR --cursors user: >> users.jsonl";

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = EXAMPLES)]
pub struct FollowArgs {
    /// What the keys start with; '' for every key
    #[arg(allow_negative_numbers = true)]
    pub prefix: OsString,

    /// First print the keys that are there now
    #[arg(long, conflicts_with = "after")]
    pub list: bool,

    /// Resume after a cursor that --cursors printed, instead of from now
    #[arg(long, value_name = "CURSOR", allow_hyphen_values = true)]
    pub after: Option<String>,

    /// Print a cursor after each batch of changes
    #[arg(long)]
    pub cursors: bool,

    /// Leave out values and expiry times
    #[arg(long)]
    pub keys_only: bool,
}
