//! Values as strings of bits. Bit 0 is the highest bit of the first byte.

use crate::ToBytes;
use crate::args::{Words, command};
use crate::commands::commands;

/// The part of a value to look at. Both ends are included, and negative places count from the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BitRange {
    /// The whole value.
    All,
    /// From one byte to another.
    Bytes(i64, i64),
    /// From one bit to another.
    Bits(i64, i64),
}

impl BitRange {
    fn after(self, words: Words) -> Words {
        match self {
            Self::All => words,
            Self::Bytes(first, last) => words.arg(first).arg(last),
            Self::Bits(first, last) => words.arg(first).arg(last).arg("BIT"),
        }
    }
}

/// How [`Client::bit_op`](crate::Client::bit_op) combines values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BitOp {
    /// The bits that are set in all of them.
    And,
    /// The bits that are set in any of them.
    Or,
    /// The bits that are set in an odd number of them.
    Xor,
    /// The bits that are clear in the one value.
    Not,
}

impl BitOp {
    fn word(self) -> &'static str {
        match self {
            Self::And => "AND",
            Self::Or => "OR",
            Self::Xor => "XOR",
            Self::Not => "NOT",
        }
    }
}

commands! {
    "Bits. Bit 0 is the highest bit of a value's first byte."

    /// Sets or clears one bit, padding the value with zero bytes up to it. Returns the old bit.
    fn set_bit(key: impl ToBytes, offset: u64, bit: bool) -> bool {
        command("SETBIT").arg(key).arg(offset).arg(u32::from(bit))
    }

    /// One bit of a value; `false` past its end.
    fn get_bit(key: impl ToBytes, offset: u64) -> bool { command("GETBIT").arg(key).arg(offset) }

    /// How many bits are set.
    fn bit_count(key: impl ToBytes, range: BitRange) -> u64 {
        range.after(command("BITCOUNT").arg(key))
    }

    /// The offset of the first bit that equals `bit`, or -1. With [`BitRange::All`], the bits past
    /// the end of the value count as clear.
    fn bit_pos(key: impl ToBytes, bit: bool, range: BitRange) -> i64 {
        range.after(command("BITPOS").arg(key).arg(u32::from(bit)))
    }

    /// Combines the values of `keys` and stores the result under `to`. Returns its length in bytes.
    fn bit_op(op: BitOp, to: impl ToBytes, keys: impl IntoIterator<Item = impl ToBytes>) -> u64 {
        command("BITOP").arg(op.word()).arg(to).args(keys)
    }
}
