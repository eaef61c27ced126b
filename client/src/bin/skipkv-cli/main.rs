//! `skipkv-cli`.
//!
//! - `args`: the flags; `completions`: their completion in a shell.
//! - `command`, `script`, `prompt`: the three ways to run the server's commands. `editor` and
//!   `history` serve the prompt, and `names` lists the commands. `subscribe` prints messages
//!   for all three, and `eval` makes a command of a Lua file.
//! - `export`, `import`, `watch`: the program's own commands. `records` reads what `import` takes.
//! - `output`: replies as text; `escape`: bytes that are safe to show; `failure`: exit codes.

mod args;
mod command;
mod completions;
mod editor;
mod escape;
mod eval;
mod export;
mod failure;
mod history;
mod import;
mod names;
mod output;
mod prompt;
mod records;
mod script;
mod subscribe;
mod watch;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::process::ExitCode;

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
    let options = args.options();
    let mut output = Output::new(args.json);
    let words: Vec<_> = args.words.into_iter().map(OsString::into_encoded_bytes).collect();
    let words = match &args.eval {
        Some(file) => eval::command(file, words)?,
        None => words,
    };
    match args.action {
        Some(Action::Completions { shell }) => completions::run(shell, &mut output)?,
        Some(Action::Export(which)) => export::run(&options?, which, &mut output).await?,
        Some(Action::Import(source)) => {
            import::run(&options?, args.db, *source, &mut output).await?
        }
        Some(Action::Stats(pace)) if pace.watch => watch::run(&options?, pace, &mut output).await?,
        Some(Action::Stats(_)) => command::run(&options?, &["stats".into()], &mut output).await?,
        None if !words.is_empty() => command::run(&options?, &words, &mut output).await?,
        None if io::stdin().is_terminal() => {
            prompt::run(&options?, &args.addr, &mut output).await?
        }
        None => script::run(&options?, &mut output).await?,
    }
    output.finish()
}
