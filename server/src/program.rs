//! The server as a program: logs, signals and exit codes.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::{Config, LogFormat};
use crate::persist::Check;
use crate::server::Signals;
use crate::{Server, StartError};

#[derive(Parser)]
#[command(name = "skipkv-server", args_conflicts_with_subcommands = true)]
#[command(subcommand_negates_reqs = true, disable_help_subcommand = true)]
struct Program {
    #[command(subcommand)]
    tool: Option<Tool>,
    #[command(flatten)]
    config: Config,
}

#[derive(clap::Subcommand)]
enum Tool {
    Check(Check),
}

/// Runs `skipkv-server` with these arguments, the program's name first, until it is told to stop.
///
/// The exit code is 0 after a clean stop, 1 if the server could not start or stopped with a log
/// that it could not write, and 2 for a bad flag.
pub fn run(args: impl IntoIterator<Item = impl Into<OsString> + Clone>) -> ExitCode {
    let Program { tool, config } = match Program::try_parse_from(args) {
        Ok(program) => program,
        Err(error) if error.use_stderr() => return fail(&StartError::from_usage(&error), 2),
        Err(help) => {
            let _ = help.print();
            return ExitCode::SUCCESS;
        }
    };
    start_logging(&config);
    if let Some(Tool::Check(check)) = tool {
        return check.run();
    }
    allow_files_for(config.max_clients);
    match Server::launch(config, Signals::Stop).map(Server::wait) {
        Ok(Ok(())) => ExitCode::SUCCESS,
        Ok(Err(cause)) => fail(&format_args!("stopped unable to write the log: {cause}"), 1),
        Err(error) => fail(&error, 1),
    }
}

fn fail(error: &dyn Display, code: u8) -> ExitCode {
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::from(code)
}

fn start_logging(config: &Config) {
    let logs = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(config.log_level)
        .with_target(false)
        // Reporting that standard error is closed would itself panic.
        .log_internal_errors(false);
    // A program that embeds this one may have its own subscriber already.
    let _ = match config.log_format {
        LogFormat::Text => logs.try_init(),
        LogFormat::Json => logs.json().flatten_event(true).try_init(),
    };
}

/// The usual soft limit of 1,024 open files is far below the default number of clients.
fn allow_files_for(clients: usize) {
    const OWN_FILES: u64 = 64;
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let wanted = (clients as u64).saturating_add(OWN_FILES);
    if let Some(files) = getrlimit(Resource::Nofile).current.filter(|&files| files < wanted) {
        tracing::warn!(
            "only {files} files may be open, too few for --max-clients {clients}; see `ulimit -n`"
        );
    }
}
