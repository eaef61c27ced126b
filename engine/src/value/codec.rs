//! The numbers and byte strings that stored changes are made of. Numbers are LEB128.

/// No stored key or value is longer, whatever the limits of the server that wrote it.
pub const LONGEST: usize = (1 << 30) + 1;

/// A random id that [`put_number`] can store.
pub fn random_number() -> u64 {
    rand::random::<u64>() >> 1
}

/// The number must be below 2^63, or [`take_number`] could not read it.
#[inline]
pub fn put_number(mut number: u64, out: &mut Vec<u8>) {
    debug_assert!(number < 1 << 63, "{number} could not be read back");
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// How many bytes [`put_number`] writes.
#[inline]
pub fn number_len(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

/// A length, and then the bytes.
#[inline]
pub fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    put_number(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

/// A number below 2^63.
#[inline(always)]
pub fn take_number(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..63).step_by(7) {
        let byte = *input.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[inline]
pub fn take<'a>(input: &mut &'a [u8], len: u64) -> Option<&'a [u8]> {
    input.split_off(..usize::try_from(len).ok()?)
}

/// A key or a value, as [`put_bytes`] writes it.
#[inline]
pub fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_number(input).filter(|&len| len <= LONGEST as u64)?;
    take(input, len)
}
