//! The server as a process: what it owes to the system around it.
//!
//! - `logging`: log lines and panics. `signals`: what each signal does.
//! - `reload`: a new certificate or password. `systemd`: readiness.
//! - `cgroup`: the container's limit on memory.

mod cgroup;
mod logging;
mod reload;
mod signals;
mod systemd;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;
use std::sync::mpsc;

use clap::Parser;
use skipkv_engine::disk::{Check, Restore, Store};
use skipkv_protocol::check_variables;

use self::reload::Reloader;
use self::signals::Signals;
use crate::config::{self, Config};
use crate::net::descriptors;
use crate::observe::stderr::Stderr;
use crate::server::Loaded;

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
    Restore(Restore),
}

/// Runs `skipkv-server` with these arguments, the program's name first, until it is told to stop.
///
/// The exit code is 0 after a clean stop and 2 for a bad flag or variable. It is 1 if the server could not
/// start, or stopped with a log that it could not write or with a thread that had died. A signal
/// to stop that comes while the data loads ends the process at once, with 0.
pub fn run(args: impl IntoIterator<Item = impl Into<OsString> + Clone>) -> ExitCode {
    let code = match config::parse(args) {
        Ok(program) => {
            check_variables().map_or_else(|cause| fail(&cause, 2), |()| Program::run(program))
        }
        Err(error) if error.use_stderr() => fail(&config::explain(&error), 2),
        Err(help) => {
            let _ = help.print();
            ExitCode::SUCCESS
        }
    };
    let _ = Stderr.flush();
    code
}

impl Program {
    fn run(self) -> ExitCode {
        logging::start(&self.config);
        match self.tool {
            Some(Tool::Check(check)) => check.run(),
            Some(Tool::Restore(restore)) => restore.run(),
            None => serve(self.config).map_or_else(|cause| fail(&cause, 1), |()| ExitCode::SUCCESS),
        }
    }
}

fn fail(error: &dyn Display, code: u8) -> ExitCode {
    let _ = Stderr.write_all(format!("error: {error}\n").as_bytes());
    ExitCode::from(code)
}

fn serve(config: Config) -> Result<(), Box<dyn std::error::Error>> {
    let (hangup, hangups) = mpsc::channel();
    let signals =
        Signals::catch(hangup).map_err(|cause| format!("cannot catch signals: {cause}"))?;
    descriptors::raise_limit();
    let reloader = Reloader::new(&config.security);

    let loaded = Loaded::open(config, Store::open)?;
    cgroup::warn_of_limit(loaded.shared.config.limits.memory);
    signals.stop_cleanly(&loaded.shared);
    let server = loaded.serve(|| systemd::notify("STOPPING=1"))?;
    systemd::notify("READY=1");
    reloader.spawn(&server, hangups).map_err(|cause| format!("cannot start a thread: {cause}"))?;
    Ok(server.wait()?)
}
