//! A script's strings, which are any bytes, where Redis or an error needs text.

/// The part before the first zero byte, which is all of the string that Redis's C code sees.
pub(super) fn until_zero(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

/// As much of a script's text as an error can hold.
pub(super) fn excerpt(text: &[u8]) -> String {
    const LONGEST: usize = 64 << 10;
    String::from_utf8_lossy(&text[..text.len().min(LONGEST)]).into_owned()
}
