//! Numbers as C's `printf` writes them, and as its casts cut them.

use std::io::Write;
use std::iter::repeat_n;

use mlua::Value;
use smallvec::SmallVec;

/// The significant digits that `tostring` gives.
pub const SHOWN_DIGITS: usize = 14;
/// The significant digits that keep any number exact.
pub const EXACT_DIGITS: usize = 17;

/// Lua 5.1 has one type of number, which mlua shows as two.
#[inline]
pub fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(integer) => Some(integer as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// What `tostring` gives, if the value is a number.
pub fn number_text(value: &Value) -> Option<Vec<u8>> {
    let mut text = Vec::new();
    format_number(as_number(value)?, SHOWN_DIGITS, &mut text);
    Some(text)
}

/// Drops the fraction. A number that does not fit becomes the lowest integer, as in Redis on x86-64.
pub fn truncate(number: f64) -> i64 {
    if number.abs() < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}

/// Appends what `%.{precision}g` gives.
pub fn format_number(number: f64, precision: usize, out: &mut Vec<u8>) {
    if number.is_sign_negative() {
        out.push(b'-');
    }
    let (number, precision) = (number.abs(), precision.max(1));
    let whole = number as u64;
    if whole as f64 == number && whole < 10u64.pow(precision.min(19) as u32) {
        out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
    } else if number.is_finite() {
        format_rounded(number, precision, out);
    } else {
        out.extend_from_slice(if number.is_nan() { b"nan" } else { b"inf" });
    }
}

/// `number` is finite and above zero.
fn format_rounded(number: f64, precision: usize, out: &mut Vec<u8>) {
    // Rust rounds as C does, and only lays the digits out differently.
    let start = out.len();
    // The shortest digits that give the number back are far quicker to find. Up to 15 of them are
    // also the rounded ones.
    write!(out, "{number:e}").expect("a Vec takes any write");
    let shortest =
        out[start..].iter().take_while(|&&byte| byte != b'e').filter(|&&byte| byte != b'.');
    if shortest.count() > precision || precision > f64::DIGITS as usize || number.is_subnormal() {
        out.truncate(start);
        write!(out, "{number:.*e}", precision - 1).expect("a Vec takes any write");
    }
    let text = str::from_utf8(&out[start..]).expect("a number is ASCII");
    let (mantissa, exponent) = text.split_once('e').expect("the format has an exponent");
    let exponent: isize = exponent.parse().expect("the exponent is an integer");
    let digits: SmallVec<[u8; 24]> =
        mantissa.trim_end_matches(['0', '.']).bytes().filter(u8::is_ascii_digit).collect();
    out.truncate(start);

    if exponent < -4 || exponent >= precision as isize {
        place_point(&digits, 1, out);
        write!(out, "e{exponent:+03}").expect("a Vec takes any write");
    } else if exponent < 0 {
        out.extend_from_slice(b"0.");
        out.extend(repeat_n(b'0', exponent.unsigned_abs() - 1));
        out.extend_from_slice(&digits);
    } else {
        place_point(&digits, exponent as usize + 1, out);
    }
}

/// Writes `whole` digits, padded with zeros, and any others after a point.
fn place_point(digits: &[u8], whole: usize, out: &mut Vec<u8>) {
    let (before, after) = digits.split_at(whole.min(digits.len()));
    out.extend_from_slice(before);
    out.extend(repeat_n(b'0', whole - before.len()));
    if !after.is_empty() {
        out.push(b'.');
        out.extend_from_slice(after);
    }
}
