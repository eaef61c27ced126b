//! The name by which `EVALSHA` asks for a script.

use std::fmt;

use sha1::{Digest, Sha1};

/// A script's name: the SHA-1 of its text, in lower-case hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(text: &[u8]) -> Sha {
        let digest = Sha1::digest(text);
        let digit = |at: usize| digest[at / 2] >> (4 - at % 2 * 4) & 0xf;
        Sha(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digit(at))]))
    }

    /// Takes any word of the right length, in either case. If it is not hexadecimal, no script has it.
    #[inline]
    pub fn parse(word: &[u8]) -> Option<Sha> {
        let mut digits: [u8; 40] = word.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Sha(digits))
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}
