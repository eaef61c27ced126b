//! The flags of `export`.

use std::ffi::OsString;

const EXAMPLES: &str = "\
Examples:
  skipkv-cli export > all.jsonl
  skipkv-cli export --db 1 --prefix user: > users.jsonl
  skipkv-cli export --format csv > all.csv
  skipkv-cli export --from 100 --to '(200'";

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = EXAMPLES)]
pub struct ExportArgs {
    /// Only the keys that start with this
    #[arg(long, allow_hyphen_values = true, conflicts_with_all = ["from", "to"])]
    pub prefix: Option<OsString>,

    /// The low end of a range: KEY or [KEY to include it, (KEY to leave it out
    #[arg(long, value_name = "BOUND", allow_hyphen_values = true, default_value = "-")]
    pub from: OsString,

    /// The high end of a range
    #[arg(long, value_name = "BOUND", allow_hyphen_values = true, default_value = "+")]
    pub to: OsString,

    /// What to write; import reads both
    #[arg(long, default_value = "jsonl")]
    pub format: ExportFormat,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum ExportFormat {
    Jsonl,
    Csv,
}
