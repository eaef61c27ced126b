//! The pattern matcher, against one that follows every way of matching at once.
#![no_main]

use std::ops::RangeInclusive;

use libfuzzer_sys::fuzz_target;
use skipkv_server::fuzzing::Pattern;

fuzz_target!(|data: &[u8]| {
    let &[len, ref rest @ ..] = data else { return };
    let Some((pattern, text)) = rest.split_at_checked(len.into()) else { return };
    assert_eq!(Pattern::new(pattern).matches(text), matches(pattern, text));

    let escaped: Vec<u8> = text.iter().flat_map(|&byte| [b'\\', byte]).collect();
    let literal = Pattern::new(&escaped);
    assert!(literal.matches(text) && literal.prefix == text);
});

fn matches(mut pattern: &[u8], text: &[u8]) -> bool {
    // Whether the pattern so far can match exactly the first n bytes of the text.
    let mut reached = vec![false; text.len() + 1];
    reached[0] = true;
    while let Some(&first) = pattern.split_off_first() {
        let (members, negated) = match first {
            b'*' => {
                (1..reached.len()).for_each(|n| reached[n] |= reached[n - 1]);
                continue;
            }
            b'?' => (Vec::new(), true),
            b'[' => take_class(&mut pattern),
            b'\\' => (vec![only(*pattern.split_off_first().unwrap_or(&first))], false),
            _ => (vec![only(first)], false),
        };
        for (n, byte) in text.iter().enumerate().rev() {
            reached[n + 1] = reached[n] && members.iter().any(|run| run.contains(byte)) != negated;
        }
        reached[0] = false;
    }
    reached[text.len()]
}

fn take_class(pattern: &mut &[u8]) -> (Vec<RangeInclusive<u8>>, bool) {
    let negated = pattern.starts_with(b"^");
    *pattern = &pattern[usize::from(negated)..];
    let mut members = Vec::new();
    while let Some(&first) = pattern.split_off_first().filter(|&&byte| byte != b']') {
        let (run, taken) = match (first, *pattern) {
            (b'\\', &[escaped, ..]) => (only(escaped), 1),
            (_, &[b'-', last, ..]) => (first.min(last)..=first.max(last), 2),
            _ => (only(first), 0),
        };
        members.push(run);
        *pattern = &pattern[taken..];
    }
    (members, negated)
}

fn only(byte: u8) -> RangeInclusive<u8> {
    byte..=byte
}
