//! Decimal numbers, written without the cost of formatting.

/// How many digits a number has.
#[inline]
pub fn count(number: u64) -> usize {
    number.checked_ilog10().unwrap_or(0) as usize + 1
}

#[inline]
pub fn append(output: &mut Vec<u8>, number: u64) {
    let start = output.len();
    output.resize(start + count(number), 0);
    write(&mut output[start..], number);
}

/// Fills `digits` with `number` in decimal, padded with zeros.
#[inline]
pub fn write(digits: &mut [u8], mut number: u64) {
    let mut pairs = digits.rchunks_exact_mut(2);
    for pair in &mut pairs {
        let low = (number % 100) as u8;
        pair.copy_from_slice(&[b'0' + low / 10, b'0' + low % 10]);
        number /= 100;
    }
    if let [first] = pairs.into_remainder() {
        *first = b'0' + (number % 10) as u8;
    }
}
