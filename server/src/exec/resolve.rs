//! Finds the command that some words name, checks them against the limits, and encodes their keys.

use std::ops::Range;

use skipkv_protocol::parse_integer;

use super::command::Command;
use super::encoded_keys::EncodedKeys;
use super::fail::too_large;
use super::flags::{GROWS, RUNS_SCRIPT};
use super::shared::Shared;
use super::spec::Keys;
use super::table;
use crate::config::Config;

/// A command, and the place of its counters.
pub type Resolved = (&'static Command, u8);

/// Why some words are no request.
pub enum Unresolved {
    Unknown,
    UnknownSubcommand(&'static Command),
    WrongArity(Resolved),
    /// With the error to give.
    TooLarge(Resolved, String),
}

/// `words` says where each word lies in `input`, and has at least one.
#[inline(always)]
pub fn resolve(
    input: &[u8],
    words: &[Range<usize>],
    config: &Config,
    keys: &mut EncodedKeys,
) -> Result<Resolved, Unresolved> {
    let (word, limits) = (|index: usize| &input[words[index].clone()], &config.limits);
    let found = table::find_at_start(&input[words[0].start..], words[0].len());
    let (mut command, counter) = found.ok_or(Unresolved::Unknown)?;
    if !command.subcommands.is_empty() && words.len() > 1 {
        command = command.subcommand(word(1)).ok_or(Unresolved::UnknownSubcommand(command))?;
    }
    if !command.accepts(words.len()) {
        return Err(Unresolved::WrongArity((command, counter)));
    }
    // The usual case has a branch, so that its key is encoded without waiting for the table.
    let keys_fit = if command.keys == Keys::First {
        keys.add(word(1), config)
    } else if command.is(RUNS_SCRIPT) {
        declared_keys(word(2), words.len()).all(|index| keys.add(word(index), config))
    } else {
        command.keys.positions(words.len()).all(|index| keys.add(word(index), config))
    };
    let over = |what, limit, flag| {
        Err(Unresolved::TooLarge((command, counter), too_large(what, limit, flag)))
    };
    if !keys_fit {
        return over("a key", limits.key, "--max-key-size");
    }
    // No word is longer than both limits, so the values fit unless keys may be the longer.
    if limits.value <= limits.key && command.is(GROWS) {
        let mut keys = command.keys.positions(words.len()).peekable();
        let mut values = (1..words.len()).filter(|index| keys.next_if_eq(index).is_none());
        if values.any(|index| words[index].len() > limits.value) {
            return over("a value", limits.value, "--max-value-size");
        }
    }
    Ok((command, counter))
}

/// The place of the word after the script and the number of keys.
pub const FIRST_DECLARED_KEY: usize = 3;

/// Where the keys are among the words of an `EVAL`. There are none if their count is wrong.
pub fn declared_keys(count: &[u8], words: usize) -> Range<usize> {
    let count = parse_integer(count).and_then(|count| usize::try_from(count).ok());
    let count = count.filter(|&count| count <= words - FIRST_DECLARED_KEY).unwrap_or(0);
    FIRST_DECLARED_KEY..FIRST_DECLARED_KEY + count
}

impl Unresolved {
    /// Warns if some words name a command or a subcommand that skipkv lacks.
    #[cold]
    pub fn note_if_unknown(&self, shared: &Shared, words: &[Range<usize>], input: &[u8]) {
        let (parent, word) = match self {
            Unresolved::Unknown => (None, &input[words[0].clone()]),
            Unresolved::UnknownSubcommand(parent) => (Some(parent.name), &input[words[1].clone()]),
            Unresolved::WrongArity(_) | Unresolved::TooLarge(..) => return,
        };
        if !shared.password.as_ref().is_some_and(|password| password.matches(word)) {
            shared.unknown_commands.note(parent, word);
        }
    }
}
