//! Writes the files that repeat what the rows say, and fails if one of them is out of date.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use super::all::install;
use crate::exec::flags::*;
use crate::exec::{Command, table};

const HOW: &str = "REGENERATE=1 cargo test --workspace --lib generated";

/// Checks a file against what `generate` makes of its text, or rewrites it if `REGENERATE` is set.
fn keep_current(path: &str, generate: impl FnOnce(&str) -> String) {
    let _names = install();
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
    let old = fs::read_to_string(&file).unwrap();
    let new = generate(&old);
    if new != old {
        assert!(std::env::var_os("REGENERATE").is_some(), "{path} is out of date; run {HOW}");
        fs::write(file, new).unwrap();
    }
}

/// Every command that can run, each followed by its subcommands.
fn runnable() -> impl Iterator<Item = &'static Command> {
    let all = table::all().iter().flat_map(|row| std::iter::once(row).chain(row.subcommands));
    all.filter(|row| row.subcommands.is_empty() || row.accepts(1))
}

/// The page's prose is written by hand. The table under each group's heading comes from the rows.
#[test]
fn the_manual_has_each_commands_usage_reply_and_cost() {
    const HEAD: &str = "| Command | Reply | Cost |\n| --- | --- | --- |\n";
    keep_current("docs/commands.md", |page| {
        let mut unlisted: Vec<_> = runnable().collect();
        let mut sections = Vec::new();
        for section in page.split("\n## ") {
            let Some((before, rest)) = section.split_once(HEAD) else {
                sections.push(section.to_owned());
                continue;
            };
            let heading = before.lines().next();
            let mut text = format!("{before}{HEAD}");
            for row in unlisted.extract_if(.., |row| Some(row.group.names().heading) == heading) {
                let cells = [&format!("`{}`", row.usage()), row.help.reply, row.help.cost];
                assert!(
                    !cells.contains(&"") && !row.help.summary.is_empty(),
                    "{} has no help",
                    row.name
                );
                writeln!(text, "| {} |", cells.map(|cell| cell.replace('|', r"\|")).join(" | "))
                    .unwrap();
            }
            text.extend(rest.split_inclusive('\n').skip_while(|line| line.starts_with('|')));
            sections.push(text);
        }
        if let Some(row) = unlisted.first() {
            panic!(
                "docs/commands.md needs \"## {}\", and under it:\n{HEAD}",
                row.group.names().heading
            );
        }
        sections.join("\n## ")
    });
}

#[test]
fn the_command_line_has_each_commands_help() {
    keep_current("client/src/bin/skipkv-cli/help.txt", |_| {
        let mut text = String::new();
        for command in table::all() {
            writeln!(text, "{}", command.help_line()).unwrap();
            for subcommand in command.subcommands {
                writeln!(text, "  {}", subcommand.help_line()).unwrap();
            }
        }
        text
    });
}

#[test]
fn the_client_knows_what_it_may_send_again() {
    keep_current("client/src/cluster/generated.rs", |_| {
        let is_resendable =
            |row: &Command| row.is(RESENDABLE) || row.is(READ) && !row.is(ADMIN | RUNS_SCRIPT);
        [
            format!("//! Generated from the server's rows by `{HOW}`.\n"),
            predicate("is_resendable", is_resendable),
            predicate("is_setting", |row| row.is(SETTING)),
            predicate("runs_script", |row| row.is(RUNS_SCRIPT)),
        ]
        .join("\n")
    });
}

/// The source of a function that tells from a request's first two words whether `holds` is true.
fn predicate(function: &str, holds: impl Fn(&Command) -> bool) -> String {
    let mut patterns = String::new();
    for row in runnable().filter(|row| holds(row)) {
        match row.name.split_once('|') {
            Some((first, second)) => writeln!(patterns, r#"        | (b"{first}", b"{second}")"#),
            None => writeln!(patterns, r#"        | (b"{}", _)"#, row.name),
        }
        .unwrap();
    }
    format!(
        "#[rustfmt::skip]\n\
         pub(super) fn {function}(first: &[u8], second: &[u8]) -> bool {{\n    \
         matches!((first, second),\n{patterns}    )\n}}\n"
    )
}
