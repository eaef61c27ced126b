//! The flags of `backup`.

use std::path::PathBuf;

const EXAMPLES: &str = "\
The file holds every database at one instant. It appears whole or not at all, and only you can
read it.

Example:
  skipkv-cli backup monday.skv
  skipkv-server restore monday.skv --data-dir /var/lib/skipkv-restored";

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = EXAMPLES)]
pub struct BackupArgs {
    /// The file to make; one that exists is not overwritten
    pub file: PathBuf,
}
