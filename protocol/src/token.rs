//! Replies as a client reads them: one RESP2 or RESP3 element at a time, without allocating.

use crate::request::length;

/// One element of a reply. The elements of an array or map follow its token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Token<'a> {
    /// A status such as `OK`, or printable text in the reply to a line.
    Simple(&'a [u8]),
    /// An error message, starting with its code.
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
}

/// Reads the element at the start of `input`, and says how many bytes it took. Returns `None` if it
/// has not all arrived.
#[inline]
pub fn read_token(input: &[u8]) -> Result<Option<(Token<'_>, usize)>, ReplyError> {
    match input.first() {
        None => Ok(None),
        Some(&kind @ (b'+' | b'-' | b'_')) => read_text(kind, input),
        Some(&kind @ (b':' | b'$' | b'=' | b'*' | b'~' | b'%')) => read_numbered(kind, input),
        Some(&other) => Err(ReplyError::UnknownType(other)),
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
    let Some((number, header)) = length(input, ReplyError::Number)? else { return Ok(None) };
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
