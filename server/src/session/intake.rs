//! Parses the next batch of requests, finds their commands, checks the limits and encodes the keys.

use std::ops::Range;

use skipkv_protocol::{Form, Limit, Parser, RequestError};

use super::batch::{AfterRefusal, Batch, Parsed, Refusal};
use super::buffers::Buffers;
use crate::command::fail::{excerpt, too_large, wrong_arity};
use crate::command::{Command, ENDS_BATCH, GROWS, Keys, table};
use crate::config::{Config, Limits, size_text};
use crate::keyspace::LOCATED_AT_ONCE;

/// The largest request before authentication.
pub const UNAUTHENTICATED_LIMIT: usize = 16 << 10;

type Checked<T> = Result<T, Box<Refusal>>;

/// Fills the empty batch from the input. It stays empty if no whole request has arrived.
#[inline(never)] // As with `run_batch`: in one function, the two loops run short of registers.
pub fn take_batch(buffers: &mut Buffers, parser: &mut Parser, config: &Config, trusted: bool) {
    let Buffers { input, parsed, batch, input_ended, declared, .. } = buffers;
    *declared = 0;
    let limits = parser_limits(&config.limits, trusted);
    loop {
        let (first_word, first_key) = (batch.words.len(), batch.keys.len());
        let found = match parser.next(input, parsed, &limits, &mut batch.words) {
            Ok(None) if *input_ended => parser.finish(&input[*parsed..]).map(|()| None),
            found => found,
        };
        let (form, command) = match found {
            Ok(None) => {
                *declared = parser.declared(&input[*parsed..]);
                return;
            }
            Ok(Some(form)) => (form, admit(batch, first_word, input, config)),
            Err(error) => (Form::Line, Err(malformed(error, &config.limits, trusted))),
        };
        let last = !trusted || command.as_ref().map_or(true, |(command, _)| command.is(ENDS_BATCH));
        let (words, keys) = (first_word..batch.words.len(), first_key..batch.keys.len());
        batch.requests.push(Parsed { form, words, keys, command });
        if last || batch.requests.len().max(batch.keys.len()) >= LOCATED_AT_ONCE {
            return;
        }
    }
}

fn parser_limits(limits: &Limits, trusted: bool) -> skipkv_protocol::Limits {
    let most = if trusted { usize::MAX } else { UNAUTHENTICATED_LIMIT };
    skipkv_protocol::Limits {
        // A bound is a key and one byte more.
        argument: limits.value.max(limits.key + 1),
        line: limits.line.min(most),
        arguments: limits.arguments,
        request: limits.request.min(most),
    }
}

/// Finds the command of the batch's last request, and adds its keys to the batch.
#[inline]
fn admit(
    batch: &mut Batch,
    first_word: usize,
    input: &[u8],
    config: &Config,
) -> Checked<(&'static Command, u8)> {
    let (words, limits) = (&batch.words[first_word..], &config.limits);
    let word = |index: usize| &input[words[index].clone()];
    let (mut command, counter) = table::find_at_start(&input[words[0].start..], words[0].len())
        .ok_or_else(|| unknown(words, input))?;
    if !command.subcommands.is_empty() && words.len() > 1 {
        command =
            command.subcommand(word(1)).ok_or_else(|| unknown_subcommand(command, word(1)))?;
    }
    if !command.accepts(words.len()) {
        let then = AfterRefusal::of(command);
        return Err(Box::new(Refusal { message: wrong_arity(command.name), then }));
    }
    // The usual case has a branch, so that its key is encoded without waiting for the table.
    if command.keys == Keys::First {
        add_key(word(1), &mut batch.keys, &mut batch.key_bytes, config)?;
    } else {
        for key in command.keys.positions(words.len()).map(word) {
            add_key(key, &mut batch.keys, &mut batch.key_bytes, config)?;
        }
    }
    // The parser has checked the values already, unless keys may be the longer.
    if limits.value <= limits.key && command.is(GROWS) {
        let mut keys = command.keys.positions(words.len()).peekable();
        let mut values = (1..words.len()).filter(|index| keys.next_if_eq(index).is_none());
        if values.any(|index| words[index].len() > limits.value) {
            return Err(refuse(too_large("a value", limits.value, "--max-value-size")));
        }
    }
    Ok((command, counter))
}

#[inline(always)]
fn add_key(
    key: &[u8],
    keys: &mut Vec<Range<usize>>,
    key_bytes: &mut Vec<u8>,
    config: &Config,
) -> Checked<()> {
    if key.len() > config.limits.key {
        return Err(refuse(too_large("a key", config.limits.key, "--max-key-size")));
    }
    let start = key_bytes.len();
    config.key_order.encode_into(key, key_bytes);
    keys.push(start..key_bytes.len());
    Ok(())
}

#[cold]
fn refuse(message: String) -> Box<Refusal> {
    Box::new(Refusal { message, then: AfterRefusal::GoOn })
}

#[cold]
fn unknown(words: &[Range<usize>], input: &[u8]) -> Box<Refusal> {
    let mut quoted = Vec::new();
    for word in words[1..].iter().map(|word| &input[word.clone()]) {
        let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
        quoted.extend([b"'", &word[..word.len().min(room)], b"' "].concat());
    }
    let (name, quoted) = (excerpt(&input[words[0].clone()]), String::from_utf8_lossy(&quoted));
    refuse(format!("ERR unknown command '{name}', with args beginning with: {quoted}"))
}

#[cold]
fn unknown_subcommand(command: &Command, word: &[u8]) -> Box<Refusal> {
    let name = command.name.to_uppercase();
    refuse(format!("ERR unknown subcommand '{}'. Try {name} HELP.", excerpt(word)))
}

#[cold]
fn malformed(error: RequestError, limits: &Limits, trusted: bool) -> Box<Refusal> {
    let message = match error {
        RequestError::Over(_) if !trusted => {
            let limit = size_text(UNAUTHENTICATED_LIMIT);
            format!("ERR a request before authentication is limited to {limit}; send AUTH first")
        }
        RequestError::Over(Limit::Argument) if limits.value > limits.key => {
            too_large("a value", limits.value, "--max-value-size")
        }
        RequestError::Over(Limit::Argument) => format!(
            "ERR an argument is larger than the limits of {} on a value (--max-value-size) and {} \
             on a key (--max-key-size)",
            size_text(limits.value),
            size_text(limits.key)
        ),
        RequestError::Over(Limit::Line) => too_large("a line", limits.line, "--max-line-size"),
        RequestError::Over(Limit::Request) => {
            too_large("a request", limits.request, "--max-request-size")
        }
        RequestError::Over(Limit::Arguments) => {
            format!("ERR a request has more than {} arguments (--max-arguments)", limits.arguments)
        }
        _ => format!("ERR Protocol error: {error}"),
    };
    let goes_on = error.is_recoverable() && (trusted || !matches!(error, RequestError::Over(_)));
    Box::new(Refusal {
        message,
        then: if goes_on { AfterRefusal::GoOn } else { AfterRefusal::Close },
    })
}
