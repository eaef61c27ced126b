//! Completion scripts for shells.

use std::io::{self, Write};

use clap::Command;
use clap_complete::Shell;

use crate::args::Args;
use crate::help;
use crate::output::Output;

pub fn run(shell: Shell, output: &mut Output) -> io::Result<()> {
    // The server's commands take the place of the free words, so that shells offer them by name.
    let real = Args::definition();
    let flags = || real.get_arguments().filter(|arg| !arg.is_positional() && !arg.is_hide_set());
    let global = || flags().filter(|flag| flag.is_global_set());
    let server = help::names().filter(|name| real.find_subcommand(name).is_none());
    let mut offered = Command::new("skipkv-cli")
        .version(env!("CARGO_PKG_VERSION"))
        .disable_help_subcommand(true)
        .disable_help_flag(true)
        .args(flags().map(|flag| flag.clone().global(false)))
        .subcommands(real.get_subcommands().map(|own| own.clone().args(global())))
        .subcommands(server.map(Command::new));
    // The generator panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut offered, "skipkv-cli", &mut script);
    // For bash it spells a hyphenated program in two ways, so no subcommand's case would match.
    let script = String::from_utf8_lossy(&script).replace("skipkv__subcmd__cli", "skipkv__cli");
    output.write_all(script.as_bytes())
}
