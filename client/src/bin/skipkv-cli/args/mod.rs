//! The flags. Those of each subcommand have a file of their own, as have those for the connection.
//! `redis_flags` has advice for the flags that only redis-cli has.

pub mod backup;
mod connect;
pub mod export;
pub mod follow;
pub mod import;
mod redis_flags;
pub mod scan;
mod seconds;
pub mod stats;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches, Parser, Subcommand};

use self::backup::BackupArgs;
use self::connect::ConnectArgs;
use self::export::ExportArgs;
use self::follow::FollowArgs;
use self::import::ImportArgs;
use self::scan::ScanArgs;
use self::seconds::parse_seconds;
use self::stats::StatsArgs;

const EXAMPLES: &str = "\
With no command, it opens a prompt on a terminal, and otherwise runs the lines of standard input.
`skipkv-cli help` lists the server's commands.

Examples:
  skipkv-cli add 42
  skipkv-cli range - + limit 10
  skipkv-cli -h cache.example.com -p 7379 get user:1
  skipkv-cli -x set logo < logo.png
  skipkv-cli --json prefix user: withvalues
  skipkv-cli < commands.txt
  skipkv-cli --eval limit.lua hits:ada , 60
  skipkv-cli subscribe news
  skipkv-cli follow config:
  skipkv-cli backup monday.skv
  skipkv-cli export --prefix user: > users.jsonl
  skipkv-cli import prices.csv
  skipkv-cli import --from redis://127.0.0.1:6379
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

    /// Print replies as bare bytes, as for a pipe
    #[arg(long, overrides_with = "no_raw", conflicts_with = "json")]
    raw: bool,

    /// Print replies quoted and numbered, as for a terminal
    #[arg(long, conflicts_with = "json")]
    no_raw: bool,

    /// Run a Lua script. The words that follow are its keys, then a comma, then its arguments
    #[arg(long, value_name = "FILE")]
    pub eval: Option<PathBuf>,

    /// Read the command's last argument from standard input
    #[arg(short = 'x')]
    pub last_from_stdin: bool,

    /// Run the command this many times, or without end if it is -1
    #[arg(long, short = 'r', value_name = "N", allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(i64).range(-1..))]
    repeat: Option<i64>,

    /// The pause between repeats, between the requests of --scan, or between the rows of --stat
    #[arg(short = 'i', value_name = "SECONDS", value_parser = parse_seconds)]
    pub pause: Option<Duration>,

    /// The same as `stats --watch`
    #[arg(long)]
    pub stat: bool,

    #[command(flatten)]
    pub scan: ScanArgs,

    /// These flags of redis-cli ask for what this program does anyway.
    #[arg(short = 'e', short_alias = '2', long = "no-auth-warning", hide = true)]
    #[arg(action = ArgAction::Count)]
    _implied: u8,

    /// A command for the server, and its arguments
    #[arg(trailing_var_arg = true, value_name = "COMMAND")]
    pub words: Vec<OsString>,

    #[command(flatten, next_help_heading = "Connection")]
    pub connect: ConnectArgs,

    #[command(subcommand)]
    pub action: Option<Action>,
}

#[derive(Subcommand)]
pub enum Action {
    /// Save all databases at one instant in a file, for `skipkv-server restore`
    Backup(BackupArgs),
    /// Write keys, values and expiry times to standard output as JSON Lines or CSV
    Export(ExportArgs),
    /// Print the changes to the keys with a prefix as they happen
    Follow(FollowArgs),
    /// Load JSON, CSV, TSV, a .env file or one key a line, or copy a running Redis's strings
    Import(Box<ImportArgs>),
    /// Show the server's figures, once or as they change
    Stats(StatsArgs),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

impl Args {
    /// The flags and subcommands. `-h` takes a host, so clap's own help flag is replaced.
    pub fn definition() -> Command {
        let help = Arg::new("help").long("help").action(ArgAction::Help).global(true);
        let help = help.help("Print help, as -h does with no host").help_heading(None);
        Self::command().disable_help_flag(true).arg(help)
    }

    /// Exits on wrong usage.
    pub fn from_command_line() -> Self {
        let args = Self::parse_eval()
            .map_or_else(|| Self::parse_words(std::env::args_os()), Ok)
            .unwrap_or_else(|error| explain(error).exit());
        let before_words = std::env::args_os().rev().nth(args.words.len());
        if before_words.is_none_or(|word| word != "--")
            && let Some(flag) =
                args.words.iter().find_map(own_flag).or_else(|| flag_among_keys(&args.words))
        {
            // `del a --addr b` must not remove three keys from the wrong server.
            let advice = match flag.as_str() {
                "--help" => "`skipkv-cli help COMMAND` describes a command".into(),
                _ => format!("{flag} goes before the command"),
            };
            let message = format!("{advice}; to send {flag} as data, put -- before the command");
            Self::definition().error(ErrorKind::UnknownArgument, message).exit();
        }
        if let Some(message) = args.conflict() {
            Self::definition().error(ErrorKind::ArgumentConflict, message).exit();
        }
        args
    }

    fn parse_words(words: impl Iterator<Item = OsString>) -> Result<Self, clap::Error> {
        Self::from_arg_matches(&Self::definition().try_get_matches_from(words)?)
    }

    /// With `--eval`, the first word is a key even if it is called `stats` or `export`.
    fn parse_eval() -> Option<Self> {
        let flags = Self::definition().get_arguments().cloned().collect::<Vec<_>>();
        let matches = Command::new("skipkv-cli")
            .disable_help_flag(true)
            .args(flags)
            .try_get_matches()
            .ok()?;
        Self::from_arg_matches(&matches).ok().filter(|args| args.eval.is_some())
    }

    /// The flags that do not fit the kind of command.
    fn conflict(&self) -> Option<&'static str> {
        let is_stats = matches!(&self.action, Some(Action::Stats(pace)) if !pace.watch);
        let sends_command = is_stats || self.eval.is_some() || !self.words.is_empty();
        if (self.last_from_stdin || self.repeat.is_some()) && !sends_command {
            Some("-x and -r need a command for the server, as in `skipkv-cli -x set key < file`")
        } else if (self.scan.scan || self.stat) && (sends_command || self.action.is_some()) {
            Some("--scan and --stat take no command")
        } else if self.pause.is_some() && !(sends_command || self.scan.scan || self.stat) {
            Some("-i goes with -r, --scan or --stat")
        } else {
            None
        }
    }

    /// How many times to run the command.
    pub fn times(&self) -> u64 {
        self.repeat.map_or(1, |times| times.try_into().unwrap_or(u64::MAX))
    }

    /// Whether to print replies for a person to read, if a flag decides it.
    pub fn readable(&self) -> Option<bool> {
        (self.raw || self.no_raw).then_some(self.no_raw)
    }
}

/// Turns `-h` with no host into help, and says what replaces a flag of redis-cli.
fn explain(error: clap::Error) -> clap::Error {
    let flag = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    let mut words: Vec<_> = std::env::args_os().collect();
    let is_alone = |at: &usize| {
        words[*at] == "-h"
            && words.get(at + 1).is_none_or(|next| next.as_encoded_bytes().starts_with(b"-"))
    };
    if let Some(at) = (1..words.len()).find(is_alone) {
        words[at] = "--help".into();
        if let Err(help) = Args::parse_words(words.into_iter())
            && help.kind() == ErrorKind::DisplayHelp
        {
            return help;
        }
    }
    match redis_flags::advice(&flag) {
        Some(advice) if error.kind() == ErrorKind::UnknownArgument => {
            Args::definition().error(error.kind(), format!("there is no {flag} here: {advice}"))
        }
        _ => error,
    }
}

/// This list must not grow: scripts send any other word after a command as data.
fn own_flag(word: &OsString) -> Option<String> {
    const CAUGHT: [&str; 7] = ["addr", "cacert", "help", "json", "password-file", "timeout", "tls"];
    let name = word.to_str()?.strip_prefix("--")?.split('=').next()?;
    CAUGHT.contains(&name).then(|| format!("--{name}"))
}

/// A flag for the connection, with its value, in a command that would remove both as keys, and the
/// others from the wrong place.
fn flag_among_keys(words: &[OsString]) -> Option<String> {
    const FLAGS: [&str; 10] =
        ["-n", "-h", "-p", "-s", "-u", "--db", "--host", "--port", "--unix-socket", "--user"];
    let (command, rest) = words.split_first()?;
    ["del", "unlink"].iter().find(|name| command.eq_ignore_ascii_case(name))?;
    rest.iter().enumerate().find_map(|(place, word)| {
        let word = word.to_str()?;
        let flag = word.split_once('=').map_or(word, |(flag, _)| flag);
        let flag = flag.trim_end_matches(|digit: char| digit.is_ascii_digit());
        (FLAGS.contains(&flag) && (flag != word || place + 1 < rest.len())).then(|| flag.into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Args::definition().debug_assert();
    }
}
