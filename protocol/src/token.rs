//! Replies as a client reads them: one RESP2 or RESP3 element at a time, without allocating.

use crate::request::length;

/// One element of a reply. The elements of an array or map follow its token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Token<'a> {
    /// A status such as `OK`, or printable text in the reply to a line.
    Simple(&'a [u8]),
    /// An error message, starting with its code. RESP3's blob errors arrive as this too.
    Error(&'a [u8]),
    /// A number.
    Integer(i64),
    /// Any bytes. RESP3's verbatim text arrives as this too.
    Bulk(&'a [u8]),
    /// Nothing, in any of its three spellings.
    Null,
    /// This many elements follow. RESP3's sets arrive as this too.
    Array(usize),
    /// This many pairs of elements follow.
    Map(usize),
    /// A floating-point number as it was spelt, which `str::parse::<f64>` accepts. It may be `inf`,
    /// `-inf` or `nan`.
    Double(&'a str),
    /// True or false.
    Boolean(bool),
    /// An integer of any size: decimal digits, perhaps after a sign.
    BigNumber(&'a str),
    /// This many elements follow. They are not the reply to any request.
    Push(usize),
    /// This many pairs follow, and then the element that they describe.
    Attribute(usize),
    /// A string follows as [`Chunk`](Self::Chunk)s, up to an empty one.
    StreamedBulk,
    /// A part of a streamed string.
    Chunk(&'a [u8]),
    /// The elements of an array or set follow, up to an [`End`](Self::End).
    StreamedArray,
    /// Pairs of elements follow, up to an [`End`](Self::End).
    StreamedMap,
    /// The end of a streamed array, set or map.
    End,
}

/// The bytes are not a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum ReplyError {
    #[error("a reply starts with '{}', which is no known reply type", .0.escape_ascii())]
    UnknownType(u8),
    #[error("a reply holds an invalid number or length")]
    Number,
    #[error("a reply element does not end with CRLF")]
    Unterminated,
    #[error("a reply holds a boolean that is neither t nor f")]
    Boolean,
}

/// Reads the element at the start of `input`, and says how many bytes it took. Returns `None` if it
/// has not all arrived.
#[inline]
pub fn read_token(input: &[u8]) -> Result<Option<(Token<'_>, usize)>, ReplyError> {
    match input.first() {
        None => Ok(None),
        Some(&kind @ (b'+' | b'-' | b'_')) => read_text(kind, input),
        Some(&kind @ (b':' | b'$' | b'=' | b'*' | b'~' | b'%')) => read_numbered(kind, input),
        Some(&kind) => read_rare(kind, input),
    }
}

#[inline]
fn read_text(kind: u8, input: &[u8]) -> Result<Option<(Token<'_>, usize)>, ReplyError> {
    if input.starts_with(b"+OK\r\n") {
        return Ok(Some((Token::Simple(b"OK"), 5)));
    }
    let Some(feed) = memchr::memchr(b'\n', input) else { return Ok(None) };
    let token = match (kind, input[1..feed].strip_suffix(b"\r")) {
        (b'+', Some(text)) => Token::Simple(text),
        (b'-', Some(text)) => Token::Error(text),
        (_, Some([])) => Token::Null,
        _ => return Err(ReplyError::Unterminated),
    };
    Ok(Some((token, feed + 1)))
}

#[inline]
fn read_numbered(kind: u8, input: &[u8]) -> Result<Option<(Token<'_>, usize)>, ReplyError> {
    let (number, header) = match length(input, ReplyError::Number) {
        Ok(Some(found)) => found,
        Ok(None) => return Ok(None),
        Err(_) => return read_streamed(kind, input),
    };
    let token = match (kind, usize::try_from(number)) {
        (b':', _) => Token::Integer(number),
        (b'$' | b'*', _) if number == -1 => Token::Null,
        (_, Err(_)) => return Err(ReplyError::Number),
        (b'*' | b'~', Ok(count)) => Token::Array(count),
        (b'%', Ok(count)) => Token::Map(count),
        (_, Ok(len)) => {
            let Some(body) = input[header..].get(..len.saturating_add(2)) else { return Ok(None) };
            let bytes = body.strip_suffix(b"\r\n").ok_or(ReplyError::Unterminated)?;
            let format = if kind == b'=' { "txt:".len() } else { 0 };
            let bytes = bytes.get(format..).ok_or(ReplyError::Number)?;
            return Ok(Some((Token::Bulk(bytes), header + body.len())));
        }
    };
    Ok(Some((token, header)))
}

/// A header that has `?` in place of its length.
#[cold]
fn read_streamed(kind: u8, input: &[u8]) -> Result<Option<(Token<'_>, usize)>, ReplyError> {
    let token = match kind {
        b'$' => Token::StreamedBulk,
        b'*' | b'~' => Token::StreamedArray,
        b'%' => Token::StreamedMap,
        _ => return Err(ReplyError::Number),
    };
    match input[1..] {
        [b'?', b'\r', b'\n', ..] => Ok(Some((token, 4))),
        [b'?'] | [b'?', b'\r'] => Ok(None),
        _ => Err(ReplyError::Number),
    }
}

/// The types that everyday commands do not reply with, kept out of their way.
#[inline(never)]
fn read_rare(kind: u8, input: &[u8]) -> Result<Option<(Token<'_>, usize)>, ReplyError> {
    match kind {
        b',' | b'#' | b'(' | b'.' => read_rare_text(kind, input),
        b'>' | b'|' | b'!' | b';' => read_rare_numbered(kind, input),
        _ => Err(ReplyError::UnknownType(kind)),
    }
}

fn read_rare_text(kind: u8, input: &[u8]) -> Result<Option<(Token<'_>, usize)>, ReplyError> {
    let Some(feed) = memchr::memchr(b'\n', input) else { return Ok(None) };
    let text = input[1..feed].strip_suffix(b"\r").ok_or(ReplyError::Unterminated)?;
    let is_integer = |text: &str| {
        let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
        !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
    };
    let token = match (kind, str::from_utf8(text)) {
        (b',', Ok(text)) if text.parse::<f64>().is_ok() => Token::Double(text),
        (b'(', Ok(text)) if is_integer(text) => Token::BigNumber(text),
        (b'#', Ok(text @ ("t" | "f"))) => Token::Boolean(text == "t"),
        (b'.', Ok("")) => Token::End,
        (b'#', _) => return Err(ReplyError::Boolean),
        (b'.', _) => return Err(ReplyError::Unterminated),
        _ => return Err(ReplyError::Number),
    };
    Ok(Some((token, feed + 1)))
}

fn read_rare_numbered(kind: u8, input: &[u8]) -> Result<Option<(Token<'_>, usize)>, ReplyError> {
    let Some((number, header)) = length(input, ReplyError::Number)? else { return Ok(None) };
    let token = match (kind, usize::try_from(number).or(Err(ReplyError::Number))?) {
        (b'>', count) => Token::Push(count),
        (b'|', pairs) => Token::Attribute(pairs),
        // The last chunk has no body, not even a line end.
        (b';', 0) => Token::Chunk(b""),
        (_, len) => {
            let Some(body) = input[header..].get(..len.saturating_add(2)) else { return Ok(None) };
            let bytes = body.strip_suffix(b"\r\n").ok_or(ReplyError::Unterminated)?;
            let token = if kind == b'!' { Token::Error(bytes) } else { Token::Chunk(bytes) };
            return Ok(Some((token, header + body.len())));
        }
    };
    Ok(Some((token, header)))
}
