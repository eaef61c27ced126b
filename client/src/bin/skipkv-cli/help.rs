//! `help`, answered without a server.
//!
//! `help.txt` is generated from the server's rows, as CONTRIBUTING.md describes. It has the lines of
//! `HELP`, with subcommands indented below their command.

use std::sync::LazyLock;

use skipkv_client::Reply;

use crate::args::Args;
use crate::words::is_command;

const TEXT: &str = include_str!("help.txt");

/// A line for each command, such as `GET key -- Get a key's value`.
pub fn commands() -> impl Iterator<Item = &'static str> {
    TEXT.lines().filter(|line| !line.starts_with(' '))
}

/// A line for each subcommand of this command.
pub fn subcommands(command: &[u8]) -> impl Iterator<Item = &'static str> {
    let all = TEXT.lines().filter_map(|line| line.strip_prefix("  "));
    all.filter(move |line| word(line, 0).as_bytes().eq_ignore_ascii_case(command))
}

/// The names of the server's commands, in lower case.
pub fn names() -> impl Iterator<Item = &'static str> {
    static NAMES: LazyLock<Vec<String>> =
        LazyLock::new(|| commands().map(|line| word(line, 0).to_lowercase()).collect());
    NAMES.iter().map(String::as_str)
}

pub fn word(line: &str, index: usize) -> &str {
    line.split(' ').nth(index).unwrap_or_default()
}

/// The line for a name such as `get` or `client|list`.
pub fn find(name: &[u8]) -> Option<&'static str> {
    let is = |line, index, name| word(line, index).as_bytes().eq_ignore_ascii_case(name);
    let mut parts = name.splitn(2, |&byte| byte == b'|');
    match (parts.next()?, parts.next()) {
        (command, None) => commands().find(|line| is(line, 0, command)),
        (command, Some(own)) => subcommands(command).find(|line| is(line, 1, own)),
    }
}

/// The reply that the server would give to `help`, or `None` for any other command.
pub fn answer(words: &[Vec<u8>]) -> Option<Reply> {
    if !is_command(words, "help") {
        return None;
    }
    if words.len() == 1 {
        return Some(lines(commands()));
    }
    let name = words[1..words.len().min(3)].join(&b'|');
    Some(match find(&name) {
        Some(_) if subcommands(&name).next().is_some() => lines(subcommands(&name)),
        Some(line) => lines([line]),
        None => own_answer(words).unwrap_or_else(|| {
            let name = String::from_utf8_lossy(&name[..name.len().min(128)]).replace('|', " ");
            Reply::Error(format!("ERR unknown command '{name}'; HELP alone lists them all"))
        }),
    })
}

/// The reply to `help export` and the like, for a command that only this program has.
pub fn own_answer(words: &[Vec<u8>]) -> Option<Reply> {
    let name = words.get(1).filter(|name| is_command(words, "help") && find(name).is_none())?;
    let mut program = Args::definition();
    program.build();
    let own = program.find_subcommand_mut(str::from_utf8(name).ok()?.to_lowercase())?;
    Some(lines(own.render_help().to_string().lines()))
}

fn lines<'a>(lines: impl IntoIterator<Item = &'a str>) -> Reply {
    Reply::Array(lines.into_iter().map(|line| Reply::Bytes(line.to_owned().into())).collect())
}
