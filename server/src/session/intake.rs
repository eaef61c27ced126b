//! Parses the next batch of requests, and words the refusals of those that cannot run.

use std::ops::Range;

use skipkv_engine::LOCATED_AT_ONCE;
use skipkv_protocol::{Form, Limit, Parser, RequestError};

use super::batch::{AfterRefusal, Parsed, Refusal};
use super::buffers::Buffers;
use crate::config::{Limits, size_text};
use crate::exec::fail::{excerpt, too_large, wrong_arity};
use crate::exec::{ENDS_BATCH, Shared, Unresolved, resolve};

/// The largest request before authentication.
pub const UNAUTHENTICATED_LIMIT: usize = 16 << 10;

/// Half of the requests of a short transaction have no key.
const MOST_REQUESTS: usize = 2 * LOCATED_AT_ONCE;

/// Fills the empty batch from the input. It stays empty if no whole request has arrived.
#[inline(never)] // Inlined beside `run_batch`, the two loops would run short of registers.
pub fn take_batch(buffers: &mut Buffers, parser: &mut Parser, shared: &Shared, trusted: bool) {
    let config = &shared.config;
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
            Ok(Some(form)) => {
                let words = &batch.words[first_word..];
                let resolved = resolve(input, words, config, &mut batch.keys);
                let refuse =
                    |unresolved| refusal(unresolved, words, input, trusted.then_some(shared));
                (form, resolved.map_err(refuse))
            }
            Err(error) => (Form::Line, Err(malformed(error, &config.limits, trusted))),
        };
        let last = !trusted || command.as_ref().map_or(true, |(command, _)| command.is(ENDS_BATCH));
        let (words, keys) = (first_word..batch.words.len(), first_key..batch.keys.len());
        batch.requests.push(Parsed { form, words, keys, command });
        if last || batch.keys.len() >= LOCATED_AT_ONCE || batch.requests.len() >= MOST_REQUESTS {
            return;
        }
    }
}

fn parser_limits(limits: &Limits, trusted: bool) -> skipkv_protocol::Limits {
    let most = if trusted { usize::MAX } else { UNAUTHENTICATED_LIMIT };
    skipkv_protocol::Limits {
        argument: limits.longest_argument(),
        line: limits.line.min(most),
        arguments: limits.arguments,
        request: limits.request.min(most),
    }
}

/// Words a refusal, and logs an unknown command. `server` is `None` for a client that has not given the
/// password, who must not be able to fill the log.
#[cold]
fn refusal(
    unresolved: Unresolved,
    words: &[Range<usize>],
    input: &[u8],
    server: Option<&Shared>,
) -> Box<Refusal> {
    if let Some(server) = server {
        unresolved.note_if_unknown(server, words, input);
    }
    let mut then = AfterRefusal::GoOn;
    let (message, counter) = match unresolved {
        Unresolved::Unknown => (unknown(words, input), None),
        Unresolved::UnknownSubcommand(command) => {
            let (name, word) = (command.name.to_uppercase(), excerpt(&input[words[1].clone()]));
            (format!("ERR unknown subcommand '{word}'. Try {name} HELP."), None)
        }
        Unresolved::WrongArity((command, counter)) => {
            then = AfterRefusal::of(command);
            (wrong_arity(command.name), Some(counter))
        }
        Unresolved::TooLarge((_, counter), message) => (message, Some(counter)),
    };
    Box::new(Refusal { message, then, counter })
}

fn unknown(words: &[Range<usize>], input: &[u8]) -> String {
    let mut quoted = Vec::new();
    for word in words[1..].iter().map(|word| &input[word.clone()]) {
        let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
        quoted.extend([b"'", &word[..word.len().min(room)], b"' "].concat());
    }
    let (name, quoted) = (excerpt(&input[words[0].clone()]), String::from_utf8_lossy(&quoted));
    format!("ERR unknown command '{name}', with args beginning with: {quoted}")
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
        counter: None,
    })
}
