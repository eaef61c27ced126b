//! The `BLOCK` option, for which a time-out has to allow.

use std::time::Duration;

use skipkv_protocol::parse_integer;

use crate::args::{Words, millis};
use crate::query::limit;

/// The commands that take `BLOCK`, and how many words come before their options.
const COMMANDS: [(&str, usize); 3] = [("pop", 3), ("changes", 3), ("prefixchanges", 2)];

/// Adds the option. `BLOCK 0` waits for ever, so a wait of zero leaves it out.
pub(crate) fn block(words: Words, wait: Option<Duration>) -> Words {
    match wait {
        Some(Duration::ZERO) => words,
        _ => words.arg("BLOCK").arg(wait.map_or(0, |wait| limit(millis(wait)))),
    }
}

/// How long the server may keep this request waiting, if at all. For ever is [`Duration::MAX`].
pub fn block_time(words: &[Vec<u8>]) -> Option<Duration> {
    let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    let first = words.first()?;
    let &(_, operands) = COMMANDS.iter().find(|(name, _)| is(first, name))?;
    let [_, ms] = words.get(operands..)?.array_windows().rfind(|[name, _]| is(name, "block"))?;
    match parse_integer(ms)?.try_into().ok()? {
        0 => Some(Duration::MAX),
        ms => Some(Duration::from_millis(ms)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_option_counts_and_not_a_key_of_that_name() {
        let of = |line: &str| block_time(&line.split(' ').map(Vec::from).collect::<Vec<_>>());
        assert_eq!(of("Pop a z limit 2 Block 1500"), Some(Duration::from_millis(1500)));
        assert_eq!(of("prefixchanges a block 0 withvalues"), Some(Duration::MAX));
        for line in ["pop block 0", "pop", "set block 0", "changes a z block -1", "pop a z block"] {
            assert_eq!(of(line), None, "{line}");
        }
    }
}
