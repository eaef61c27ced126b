//! `loadgen`: puts load on skipkv, Redis or a bare structure, measures it, and checks the result.
//!
//! The commands, which [`cli`] chooses among:
//! - [`run`] is one workload against one target.
//! - [`compare`] measures skipkv beside Redis and prints the table of ratios.
//! - [`scaling`] measures what more threads gain, with no sockets.
//! - [`experiment`] repeats the classic studies and plots them.
//!
//! What they are built from:
//! - [`workload`] decides which operation comes next, and on which key.
//! - [`store`] carries operations out, over sockets or in process, and checks the set afterwards.
//! - [`race`] runs threads against the clock, and [`outcome`] holds what they measured.
//! - [`child`] starts and stops servers, and [`host`] asks the operating system about them.
//! - [`etcd`] starts etcd and talks to it.
//! - [`flags`], [`output`] and [`interrupt`] are shared flag values, the terminal and Ctrl-C.

pub(crate) mod child;
pub(crate) mod cli;
pub(crate) mod compare;
pub(crate) mod etcd;
pub(crate) mod experiment;
pub(crate) mod flags;
pub(crate) mod host;
pub(crate) mod interrupt;
pub(crate) mod outcome;
pub(crate) mod output;
pub(crate) mod race;
pub(crate) mod run;
pub(crate) mod scaling;
pub(crate) mod store;
pub(crate) mod workload;

use std::process::ExitCode;

use crate::cli::{Cli, Command};
use crate::flags::UsageError;
use crate::interrupt::Interrupted;

// The server's allocator, since this program is also the server that it starts.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let cli = Cli::from_command_line();
    if let Err(cause) = skipkv_protocol::check_variables() {
        output::note(format_args!("loadgen: {cause}"));
        return ExitCode::from(2);
    }
    let result = match cli.command {
        None => interrupt::watch().and_then(|()| run::main(&cli.run)),
        Some(Command::Run(args)) => interrupt::watch().and_then(|()| run::main(&args)),
        Some(Command::Compare(args)) => interrupt::watch().and_then(|()| compare::main(&args)),
        Some(Command::Scaling(args)) => interrupt::watch().and_then(|()| scaling::main(&args)),
        Some(Command::Experiment(args)) => {
            interrupt::watch().and_then(|()| experiment::main(&args))
        }
        Some(Command::Weigh(args)) => experiment::weigh::main(args),
        Some(Command::Serve(args)) => match child::main(args) {
            Ok(code) => return code,
            Err(error) => Err(error),
        },
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    output::note(format_args!("loadgen: {error:#}"));
    if error.is::<Interrupted>() {
        ExitCode::from(interrupt::EXIT_CODE)
    } else if error.is::<UsageError>() {
        ExitCode::from(2)
    } else {
        ExitCode::FAILURE
    }
}
