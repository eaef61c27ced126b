//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]`, and `\` before a byte meant as itself.

/// A pattern, split into the bytes every match starts with and what must match after them.
pub struct Pattern<'a> {
    pub prefix: Vec<u8>,
    pub rest: &'a [u8],
}

impl<'a> Pattern<'a> {
    pub fn new(mut rest: &'a [u8]) -> Pattern<'a> {
        let mut prefix = Vec::new();
        loop {
            match *rest {
                [] | [b'*' | b'?' | b'[', ..] => return Pattern { prefix, rest },
                [b'\\', byte, ref after @ ..] | [byte, ref after @ ..] => {
                    prefix.push(byte);
                    rest = after;
                }
            }
        }
    }

    /// Only the latest star is ever tried again, so this takes at most the product of the lengths.
    pub fn matches(&self, text: &[u8]) -> bool {
        let Some(mut text) = text.strip_prefix(&self.prefix[..]) else { return false };
        let mut pattern = self.rest;
        let mut retry: Option<(&[u8], &[u8])> = None;
        loop {
            match (pattern, text) {
                ([b'*'], _) | ([], []) => return true,
                ([b'*', after @ ..], _) => (pattern, retry) = (after, Some((after, text))),
                (_, []) => return false,
                (_, [byte, later @ ..]) => match (step(pattern, *byte), retry) {
                    (Some(after), _) => (pattern, text) = (after, later),
                    (None, Some((after_star, [_, later @ ..]))) => {
                        (pattern, text, retry) = (after_star, later, Some((after_star, later)));
                    }
                    (None, _) => return false,
                },
            }
        }
    }
}

/// What follows the pattern's first element, if that matches `byte`.
fn step(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (matched, after) = match *pattern {
        [] => return None,
        [b'?', ref after @ ..] => (true, after),
        [b'[', b'^', ref class @ ..] => {
            let (found, after) = in_class(class, byte);
            (!found, after)
        }
        [b'[', ref class @ ..] => in_class(class, byte),
        [b'\\', literal, ref after @ ..] | [literal, ref after @ ..] => (literal == byte, after),
    };
    matched.then_some(after)
}

/// Whether the class holds `byte`, and what follows it. One left open runs to the pattern's end.
fn in_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, after) = match *class {
            [] => return (found, class),
            [b']', ref after @ ..] => return (found, after),
            [b'\\', member, ref after @ ..] => (member, member, after),
            [from, b'-', to, ref after @ ..] => (from.min(to), from.max(to), after),
            [member, ref after @ ..] => (member, member, after),
        };
        found |= (low..=high).contains(&byte);
        class = after;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, matching, other) in [
            ("", "", "a"),
            ("user:*", "user:", "user"),
            ("h?llo", "hello", "hllo"),
            ("*a*b", "xaxbab", "xaxba"),
            ("h[ae]llo", "hallo", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[z-a]", "m", "M"),
            (r"a\*", "a*", "ab"),
            (r"[\]]", "]", r"\"),
            ("a[bc", "ac", "a["),
            (r"a\", r"a\", "a"),
        ] {
            let compiled = Pattern::new(pattern.as_bytes());
            assert!(compiled.matches(matching.as_bytes()), "{pattern} against {matching}");
            assert!(!compiled.matches(other.as_bytes()), "{pattern} against {other}");
        }
    }

    #[test]
    fn many_stars_do_not_multiply() {
        let pattern = "a*".repeat(200) + "b";
        assert!(!Pattern::new(pattern.as_bytes()).matches(&[b'a'; 5000]));
    }
}
