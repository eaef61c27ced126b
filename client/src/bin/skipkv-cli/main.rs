//! `skipkv-cli`.
//!
//! - `args`: the flags; `completions`: completion in a shell.
//! - `command`, `script`, `prompt`: the three ways to run the server's commands. `editor` and
//!   `history` serve the prompt. `subscribe` prints messages for all three, and `eval` makes a
//!   command of a Lua file. `interrupt`: Ctrl-C at the prompt; `words`: a command's words.
//! - `help`: the server's commands and their usage; `hint`: advice after a mistake.
//! - `backup`, `export`, `follow`, `import`, `scan`, `watch`: the program's own commands. The
//!   library's `records` reads what `import` takes. `databases`: which ones have keys.
//! - `output`: replies as text; `escape`: bytes that are safe to show; `failure`: exit codes.

pub(crate) mod args;
pub(crate) mod backup;
pub(crate) mod command;
pub(crate) mod completions;
pub(crate) mod databases;
pub(crate) mod editor;
pub(crate) mod escape;
pub(crate) mod eval;
pub(crate) mod export;
pub(crate) mod failure;
pub(crate) mod follow;
pub(crate) mod help;
pub(crate) mod hint;
pub(crate) mod history;
pub(crate) mod import;
pub(crate) mod interrupt;
pub(crate) mod output;
pub(crate) mod prompt;
pub(crate) mod scan;
pub(crate) mod script;
pub(crate) mod subscribe;
pub(crate) mod watch;
pub(crate) mod words;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use crate::args::stats::StatsArgs;
use crate::args::{Action, Args};
use crate::failure::Failure;
use crate::output::Output;

fn main() -> ExitCode {
    let args = Args::from_command_line();
    let outcome = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        // Nothing else runs on this thread, so files and the terminal are read with blocking calls.
        Ok(runtime) => runtime.block_on(run(args)),
        Err(error) => Err(Failure::Failed(format!("cannot start: {error}"))),
    };
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

async fn run(args: Args) -> Result<(), Failure> {
    skipkv_protocol::check_variables().map_err(Failure::Unusable)?;
    let options = args.connect.options();
    let mut output = Output::new(args.json, args.readable());
    match args.action {
        Some(Action::Backup(_)) if args.connect.db.is_some() => {
            return Err(Failure::Unusable("a backup holds every database; leave out --db".into()));
        }
        Some(Action::Backup(target)) => backup::run(&options?, target, &mut output).await?,
        Some(Action::Completions { shell }) => completions::run(shell, &mut output)?,
        Some(Action::Export(which)) => export::run(&options?, which, &mut output).await?,
        Some(Action::Follow(which)) => follow::run(&options?, which, &mut output).await?,
        Some(Action::Import(source)) => import::run(&options?, *source, &mut output).await?,
        Some(Action::Stats(pace)) if pace.watch => watch::run(&options?, pace, &mut output).await?,
        None if args.stat => {
            watch::run(&options?, StatsArgs::every(args.pause, args.scan.count), &mut output)
                .await?
        }
        None if args.scan.scan => scan::run(&options?, &args.scan, args.pause, &mut output).await?,
        None if args.words.is_empty() && args.eval.is_none() => {
            if io::stdin().is_terminal() {
                prompt::run(&options?, &mut output).await?
            } else {
                script::run(&options?, &mut output).await?
            }
        }
        Some(Action::Stats(_)) | None => {
            let words = command::words(&args)?;
            match help::answer(&words) {
                Some(help) => output.reply(&words, &help, None)?,
                None => command::run(&options?, &words, &args, &mut output).await?,
            }
        }
    }
    output.finish()
}
