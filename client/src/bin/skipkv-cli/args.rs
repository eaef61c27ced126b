//! The flags.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{Command, CommandFactory, FromArgMatches, Parser, Subcommand};
use skipkv_client::Options;
use skipkv_client::flags::SecurityFlags;

use crate::{export, import, watch};

const EXAMPLES: &str = "\
With no command, it opens a prompt on a terminal, and otherwise runs the lines of standard input.
`skipkv-cli help` lists the server's commands.

Examples:
  skipkv-cli add 42
  skipkv-cli range - + limit 10
  skipkv-cli --json prefix user: withvalues
  skipkv-cli < commands.txt
  skipkv-cli --eval limit.lua hits:ada , 60
  skipkv-cli subscribe news
  skipkv-cli export --prefix user: > users.jsonl
  skipkv-cli import --header prices.csv
  skipkv-cli import --from redis://127.0.0.1:6379/0
  skipkv-cli stats --watch

Exit codes: 0 if the server answered, 1 for an error reply or bad input, 2 for wrong usage or no
connection.";

/// The command line for skipkv
#[derive(Parser)]
#[command(name = "skipkv-cli", version, after_help = EXAMPLES, disable_help_subcommand = true)]
#[command(override_usage = "skipkv-cli [OPTIONS] [COMMAND [ARG]...]")]
pub struct Args {
    /// Print each result as one line of JSON
    #[arg(long, global = true)]
    pub json: bool,

    /// Run a Lua script. The words that follow are its keys, then a comma, then its arguments
    #[arg(long, value_name = "FILE")]
    pub eval: Option<PathBuf>,

    /// The server
    #[arg(long, global = true, env = "SKIPKV_ADDR", value_name = "HOST:PORT")]
    #[arg(default_value = "127.0.0.1:7379", help_heading = "Connection")]
    pub addr: String,

    /// The database [default: 0]
    #[arg(long, short = 'n', global = true, value_name = "N", help_heading = "Connection")]
    pub db: Option<u32>,

    /// Give up when the server is silent for this long [default: 30 to connect, then no limit]
    #[arg(long, global = true, value_name = "SECONDS", value_parser = parse_seconds)]
    #[arg(help_heading = "Connection")]
    timeout: Option<Duration>,

    /// A command for the server, and its arguments
    #[arg(trailing_var_arg = true, value_name = "COMMAND")]
    pub words: Vec<OsString>,

    #[command(flatten, next_help_heading = "Connection")]
    security: SecurityFlags,

    #[command(subcommand)]
    pub action: Option<Action>,
}

#[derive(Subcommand)]
pub enum Action {
    /// Write keys, values and expiry times to standard output as JSON Lines or CSV
    Export(export::Args),
    /// Load JSON, CSV, TSV, a .env file or one key a line, or copy a running Redis's strings
    Import(Box<import::Args>),
    /// Show the server's figures, once or as they change
    Stats(watch::Args),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

impl Args {
    /// Exits on wrong usage.
    pub fn from_command_line() -> Self {
        let args = Self::parse_eval().unwrap_or_else(Self::parse);
        let before_words = std::env::args_os().rev().nth(args.words.len());
        if before_words.is_none_or(|word| word != "--")
            && let Some(flag) = args.words.iter().find_map(own_flag)
        {
            // `del a --addr b` must not remove three keys from the wrong server.
            let advice = match flag.as_str() {
                "help" => "`skipkv-cli help COMMAND` describes a command".into(),
                _ => format!("--{flag} goes before the command"),
            };
            let message = format!("{advice}; to send --{flag} as data, put -- before the command");
            Self::command().error(ErrorKind::UnknownArgument, message).exit();
        }
        args
    }

    /// With `--eval`, the first word is a key even if it is called `stats` or `export`.
    fn parse_eval() -> Option<Self> {
        let flags = Self::command().get_arguments().cloned().collect::<Vec<_>>();
        let matches = Command::new("skipkv-cli").args(flags).try_get_matches().ok()?;
        Self::from_arg_matches(&matches).ok().filter(|args| args.eval.is_some())
    }

    pub fn options(&self) -> skipkv_client::Result<Options> {
        let options = self.security.options(&self.addr)?;
        Ok(options.timeout(self.timeout).database(self.db.unwrap_or(0)))
    }
}

/// This list must not grow: scripts send any other word after a command as data.
fn own_flag(word: &OsString) -> Option<String> {
    const CAUGHT: [&str; 7] = ["addr", "cacert", "help", "json", "password-file", "timeout", "tls"];
    let name = word.to_str()?.strip_prefix("--")?.split('=').next()?;
    CAUGHT.contains(&name).then(|| name.into())
}

pub fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e6).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give seconds from 0.001 to 1000000")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Args::command().debug_assert();
    }
}
