//! The words of a line, quoted as in redis-cli.

use std::ops::Range;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// A quote was left open, or its closing quote ran into the next word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes in request")]
pub struct UnbalancedQuotes;

/// Splits a line into words and undoes their quoting. A blank line has no words.
///
/// ```
/// let words = skipkv_protocol::split_line(br#"set "a b" "\x00\n""#).unwrap();
/// assert_eq!(words, [&b"set"[..], b"a b", b"\0\n"]);
/// ```
pub fn split_line(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut line = line.to_vec();
    let mut words = Vec::new();
    split_in_place(&mut line, 0, &mut words)?;
    Ok(words.into_iter().map(|word| line[word].to_vec()).collect())
}

pub(crate) fn is_blank(line: &[u8]) -> bool {
    line[text_start(line, 0)..].iter().copied().all(is_space)
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

fn text_start(input: &[u8], start: usize) -> usize {
    if input[start..].starts_with(BYTE_ORDER_MARK) { start + BYTE_ORDER_MARK.len() } else { start }
}

/// Finds the words of `input[start..]`. Unquoting only shortens a word, so it is done in place.
pub(crate) fn split_in_place(
    input: &mut [u8],
    start: usize,
    words: &mut Vec<Range<usize>>,
) -> Result<(), UnbalancedQuotes> {
    let mut at = text_start(input, start);
    while let Some(spaces) = input[at..].iter().position(|&byte| !is_space(byte)) {
        let word = at + spaces;
        let bare = input[word..].iter().position(|&b| is_space(b) || b == b'"' || b == b'\'');
        at = bare.map_or(input.len(), |len| word + len);
        let mut end = at;
        if input.get(at).is_some_and(|&byte| !is_space(byte)) {
            (end, at) = unquote(input, at)?;
        }
        words.push(word..end);
    }
    Ok(())
}

/// Writes the text quoted at `open` over its opening quote. Returns where that text now ends and
/// where the line goes on.
fn unquote(input: &mut [u8], open: usize) -> Result<(usize, usize), UnbalancedQuotes> {
    let quote = input[open];
    let (mut read, mut written) = (open + 1, open);
    loop {
        let (byte, len) = match (quote, &input[read..]) {
            (_, []) => return Err(UnbalancedQuotes),
            (b'"', [b'\\', escape @ ..]) => unescape(escape)?,
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, after @ ..]) if *byte == quote => {
                let word_ends = after.first().is_none_or(|&next| is_space(next));
                return if word_ends { Ok((written, read + 1)) } else { Err(UnbalancedQuotes) };
            }
            (_, [byte, ..]) => (*byte, 1),
        };
        input[written] = byte;
        written += 1;
        read += len;
    }
}

/// The byte meant by what follows a backslash, and the escape's length with the backslash.
fn unescape(escape: &[u8]) -> Result<(u8, usize), UnbalancedQuotes> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    if let [b'x', high, low, ..] = escape
        && let (Some(high), Some(low)) = (hex(high), hex(low))
    {
        return Ok(((high * 16 + low) as u8, 4));
    }
    let byte = match escape.first().ok_or(UnbalancedQuotes)? {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => *other,
    };
    Ok((byte, 2))
}

/// Whether a line opens an HTTP request or is its `Host` header. It looks at the raw line, since a
/// page chooses its URL and could put a stray quote in it.
pub(crate) fn is_http(line: &[u8]) -> bool {
    let line = line.trim_ascii_end();
    let starts_with = |word: &str| {
        line.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
    };
    let ends_with_version =
        matches!(line, [.., b' ', b'H', b'T', b'T', b'P', b'/', b'0'..=b'9', b'.', b'0'..=b'9']);
    const METHODS: [&str; 9] =
        ["GET ", "PUT ", "HEAD ", "OPTIONS ", "DELETE ", "PATCH ", "CONNECT ", "TRACE ", "PRI "];
    starts_with("POST ")
        || starts_with("Host:")
        || (ends_with_version && METHODS.into_iter().any(starts_with))
}
