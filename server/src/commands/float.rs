//! The numbers of `INCRBYFLOAT`.
//!
//! On x86, Redis reads them with `strtold`, adds them as 80-bit floats and prints 17 decimal places.
//! Each step here works out the exact result in integers and then rounds it once, to nearest and
//! ties to even, so it gives the same digits on any processor.

use num_bigint::{BigInt, BigUint, Sign};

/// The bits of a significand.
const PRECISION: i64 = 64;
/// The least subnormal number is 2 to this power, and every finite one is below 2 to that.
const LEAST_EXPONENT: i64 = -16_445;
const OVERFLOW_EXPONENT: i64 = 16_384;
/// Every number but zero lies well between 10 to this power and its reciprocal.
const BEYOND_ANY_POWER_OF_TEN: i64 = 5000;
const DECIMAL_PLACES: usize = 17;

/// `significand` × 2^`exponent`, where that is an x87 extended-precision number.
pub struct Finite {
    significand: BigInt,
    exponent: i64,
}

pub enum Float {
    Finite(Finite),
    /// Its sign does not matter, since no sum with it is stored.
    Infinite,
}

impl Float {
    pub const ZERO: Float = Float::Finite(Finite { significand: BigInt::ZERO, exponent: 0 });
    /// Redis's limit. It also bounds the time that a number takes.
    pub const LONGEST_TEXT: usize = 5 * 1024 - 1;

    /// Reads a decimal or hexadecimal number, or an infinity. It refuses spaces, NaN, and numbers
    /// that would round to infinity or, without being zero, to zero.
    pub fn parse(text: &[u8]) -> Option<Float> {
        let (sign, text) = split_sign(Some(text).filter(|text| text.len() <= Self::LONGEST_TEXT)?);
        if text.eq_ignore_ascii_case(b"inf") || text.eq_ignore_ascii_case(b"infinity") {
            return Some(Float::Infinite);
        }
        let (text, radix, marker) = match text {
            [b'0', b'x' | b'X', rest @ ..] => (rest, 16, b'p'),
            _ => (text, 10, b'e'),
        };
        let (text, exponent) = match text.iter().position(|b| b.eq_ignore_ascii_case(&marker)) {
            Some(at) => (&text[..at], parse_exponent(&text[at + 1..])?),
            None => (text, 0),
        };
        let (digits, places) = parse_digits(text, radix)?;
        if digits == BigUint::ZERO {
            return Some(Float::ZERO);
        }
        let (magnitude, exponent) = match radix {
            16 => (digits, exponent - 4 * places),
            _ => to_binary(digits, exponent - places)?,
        };
        let number = Finite::round(sign, magnitude, exponent)?;
        (number.significand != BigInt::ZERO).then_some(Float::Finite(number))
    }

    /// `None` unless the sum is finite.
    pub fn checked_add(&self, other: &Float) -> Option<Finite> {
        let (Float::Finite(a), Float::Finite(b)) = (self, other) else { return None };
        let exponent = a.exponent.min(b.exponent);
        let aligned = |number: &Finite| &number.significand << (number.exponent - exponent);
        let (sign, magnitude) = (aligned(a) + aligned(b)).into_parts();
        Finite::round(sign, magnitude, exponent)
    }
}

impl Finite {
    /// The number nearest to `magnitude` × 2^`exponent`, unless that is too large.
    fn round(sign: Sign, magnitude: BigUint, exponent: i64) -> Option<Finite> {
        let excess = (magnitude.bits() as i64 - PRECISION).max(LEAST_EXPONENT - exponent).max(0);
        let (magnitude, exponent) = (scale(magnitude, -excess), exponent + excess);
        (magnitude.bits() as i64 + exponent <= OVERFLOW_EXPONENT)
            .then(|| Finite { significand: BigInt::from_biguint(sign, magnitude), exponent })
    }

    /// In decimal, with no exponent, no zeros at the end of the fraction, and no sign on zero.
    pub fn text(&self) -> String {
        let unit = 10u64.pow(DECIMAL_PLACES as u32);
        let units = scale(self.significand.magnitude() * unit, self.exponent);
        let is_negative = self.significand.sign() == Sign::Minus && units != BigUint::ZERO;
        let sign = if is_negative { "-" } else { "" };
        let mut text = format!("{sign}{units:0width$}", width = DECIMAL_PLACES + 1);
        text.insert(text.len() - DECIMAL_PLACES, '.');
        text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
        text
    }
}

/// The integer nearest to `number` × 2^`exponent`.
fn scale(number: BigUint, exponent: i64) -> BigUint {
    let dropped = exponent.unsigned_abs();
    if exponent >= 0 {
        return number << dropped;
    }
    let is_tie = number.trailing_zeros() == Some(dropped - 1);
    let rounds_up = number.bit(dropped - 1) && (!is_tie || number.bit(dropped));
    (number >> dropped) + u8::from(rounds_up)
}

/// A magnitude and a power of two that round as `digits` × 10^`power` does. `None` if that is far
/// out of range.
fn to_binary(digits: BigUint, power: i64) -> Option<(BigUint, i64)> {
    // A bit is worth about 0.3 decimal digits.
    if (digits.bits() as i64 * 3 / 10 + power).abs() > BEYOND_ANY_POWER_OF_TEN {
        return None;
    }
    let fives = BigUint::from(5u8).pow(power.unsigned_abs() as u32);
    if power >= 0 {
        return Some((digits * fives, power));
    }
    // The quotient gets spare bits, and the last of them stands for the remainder.
    let shift = (PRECISION + 3 + fives.bits() as i64 - digits.bits() as i64).max(0);
    let dividend = digits << shift;
    let mut quotient = &dividend / &fives;
    if &quotient * fives != dividend {
        quotient.set_bit(0, true);
    }
    Some((quotient, power - shift))
}

fn split_sign(text: &[u8]) -> (Sign, &[u8]) {
    match text {
        [b'-', rest @ ..] => (Sign::Minus, rest),
        [b'+', rest @ ..] | rest => (Sign::Plus, rest),
    }
}

/// The digits as an integer, and how many of them follow the point.
fn parse_digits(text: &[u8], radix: u32) -> Option<(BigUint, i64)> {
    let mut parts = text.splitn(2, |&byte| byte == b'.');
    let (whole, fraction) = (parts.next()?, parts.next().unwrap_or_default());
    let digit = |&byte: &u8| char::from(byte).to_digit(radix).map(|digit| digit as u8);
    let digits: Vec<u8> = whole.iter().chain(fraction).map(digit).collect::<Option<_>>()?;
    let number = BigUint::from_radix_be(&digits, radix).filter(|_| !digits.is_empty())?;
    Some((number, fraction.len() as i64))
}

/// It stops at a size that no run of digits could make up for.
fn parse_exponent(text: &[u8]) -> Option<i64> {
    const FAR: i64 = 1_000_000;
    let (sign, digits) = split_sign(text);
    let push = |sum: i64, &byte: &u8| {
        byte.is_ascii_digit().then(|| FAR.min(10 * sum + i64::from(byte - b'0')))
    };
    let size = digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())?;
    Some(if sign == Sign::Minus { -size } else { size })
}
