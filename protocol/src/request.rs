//! Requests: lines and RESP arrays, found in place in whatever bytes have arrived.

use std::ops::Range;

use crate::line::{self, UnbalancedQuotes};
use crate::parse_integer;
use crate::writer::{push_bulk, push_header};

/// Appends a request as a RESP array.
pub fn encode_request(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    push_header(out, b'*', args.len());
    for arg in args {
        push_bulk(out, arg.as_ref());
    }
}

/// The most that one request may hold.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Bytes in one argument.
    pub argument: usize,
    /// Bytes in a line, without its line ending.
    pub line: usize,
    /// Number of arguments.
    pub arguments: usize,
    /// Bytes in a whole RESP array.
    pub request: usize,
}

/// Names a field of [`Limits`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// [`Limits::argument`]
    Argument,
    /// [`Limits::line`]
    Line,
    /// [`Limits::arguments`]
    Arguments,
    /// [`Limits::request`]
    Request,
}

/// How a request was written, which decides how it is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Words on a line.
    Line,
    /// A RESP array.
    Array,
}

/// Why a request was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum RequestError {
    #[error(transparent)]
    Quotes(#[from] UnbalancedQuotes),
    #[error("invalid multibulk length")]
    ArrayLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    ExpectedBulk(u8),
    #[error("an argument is not as long as it was declared to be")]
    Unterminated,
    #[error("this port does not speak HTTP")]
    Http,
    #[error("the input ended in the middle of a request, which was not run")]
    Unfinished,
    #[error("a request is over a limit ({0:?})")]
    Over(Limit),
}

impl RequestError {
    /// Whether the parser can still find the next request.
    pub fn is_recoverable(self) -> bool {
        matches!(self, Self::Quotes(_) | Self::Over(Limit::Argument | Limit::Request))
    }
}

/// Finds requests in a stream that may be split at any byte.
///
/// It keeps no bytes itself, only how far it has looked into an unfinished request, so that a
/// large one costs time in proportion to its size however slowly it arrives.
#[derive(Debug, Default)]
pub struct Parser {
    state: ParseState,
}

#[derive(Clone, Copy, Debug, Default)]
enum ParseState {
    #[default]
    Between,
    /// The first `checked` bytes of a line hold no line feed.
    InLine { checked: usize },
    /// The first `checked` bytes of an array are sound, and `missing` arguments follow them.
    InArray { checked: usize, missing: usize },
    /// Dropping the rest of a refused array: `bytes` bytes, then `missing` arguments.
    Skipping { bytes: usize, missing: usize },
}

type Found = Result<Option<Form>, RequestError>;

impl Parser {
    /// Looks for the next request in `input[*at..]` and appends where its arguments lie to `args`.
    /// Returns `None` when more input is needed.
    ///
    /// `at` moves past every byte that is finished with. The rest must be given again, unchanged
    /// though perhaps moved, with what arrives next. Quoted words are rewritten in place.
    #[inline]
    pub fn next(
        &mut self,
        input: &mut [u8],
        at: &mut usize,
        limits: &Limits,
        args: &mut Vec<Range<usize>>,
    ) -> Found {
        let first_arg = args.len();
        if matches!(self.state, ParseState::Between)
            && let Some(end) = small_array(input, *at, limits, args)
        {
            *at = end;
            return Ok(Some(Form::Array));
        }
        args.truncate(first_arg);
        self.next_of_any_kind(input, at, limits, args)
    }

    /// Checks what is left when the input has ended.
    pub fn finish(&self, rest: &[u8]) -> Result<(), RequestError> {
        let already_refused = matches!(self.state, ParseState::Skipping { .. });
        if already_refused || line::is_blank(rest) { Ok(()) } else { Err(RequestError::Unfinished) }
    }

    /// How many more bytes the argument under way has declared, given the input from `at` on.
    #[doc(hidden)]
    pub fn declared(&self, rest: &[u8]) -> usize {
        let ParseState::InArray { checked, .. } = self.state else { return 0 };
        let argument = rest.get(checked..).unwrap_or_default();
        let Ok(Some((len, header))) = bulk_length(argument) else { return 0 };
        len.saturating_add(header).saturating_sub(argument.len())
    }

    #[inline(never)]
    fn next_of_any_kind(
        &mut self,
        input: &mut [u8],
        at: &mut usize,
        limits: &Limits,
        args: &mut Vec<Range<usize>>,
    ) -> Found {
        let first_arg = args.len();
        while *at < input.len() {
            let start = *at;
            let found = self.step(input, at, limits, args);
            if matches!(found, Ok(Some(_))) && args.len() > first_arg {
                return found;
            }
            args.truncate(first_arg);
            // Blank lines, empty arrays and skipped bytes move `at` and yield nothing.
            if found.is_err() || *at == start {
                return found;
            }
        }
        Ok(None)
    }

    fn step(
        &mut self,
        input: &mut [u8],
        at: &mut usize,
        limits: &Limits,
        args: &mut Vec<Range<usize>>,
    ) -> Found {
        let start = *at;
        match self.state {
            ParseState::Between if input[start] == b'*' => self.array(input, at, limits, args),
            ParseState::Between => self.line(input, at, 0, limits, args),
            ParseState::InLine { checked } => self.line(input, at, checked, limits, args),
            ParseState::InArray { checked, missing } => {
                match self.arguments(input, at, checked, missing, limits, |_| {}) {
                    Ok(Some(_)) => {
                        *at = start;
                        self.array(input, at, limits, args)
                    }
                    unfinished => unfinished,
                }
            }
            ParseState::Skipping { bytes, missing } => self.skip(input, at, bytes, missing),
        }
    }

    fn array(
        &mut self,
        input: &[u8],
        at: &mut usize,
        limits: &Limits,
        args: &mut Vec<Range<usize>>,
    ) -> Found {
        let Some((count, header)) = length(&input[*at..], RequestError::ArrayLength)? else {
            return Ok(None);
        };
        // Redis passes over an array of negative length as it does an empty one.
        let count = usize::try_from(count).unwrap_or(0);
        if count > limits.arguments {
            return Err(RequestError::Over(Limit::Arguments));
        }
        self.arguments(input, at, header, count, limits, |arg| args.push(arg))
    }

    /// Reads `missing` arguments, which begin `checked` bytes into the array at `at`.
    #[inline]
    fn arguments(
        &mut self,
        input: &[u8],
        at: &mut usize,
        checked: usize,
        mut missing: usize,
        limits: &Limits,
        mut found: impl FnMut(Range<usize>),
    ) -> Found {
        let mut next = *at + checked;
        while missing > 0 {
            let Some((len, header)) = bulk_length(&input[next..])? else { break };
            let start = next + header;
            let end = start.saturating_add(len);
            if len > limits.argument || (end - *at).saturating_add(2) > limits.request {
                let limit = if len > limits.argument { Limit::Argument } else { Limit::Request };
                self.state =
                    ParseState::Skipping { bytes: len.saturating_add(2), missing: missing - 1 };
                *at = start;
                return Err(RequestError::Over(limit));
            }
            match input.get(end..end + 2) {
                Some(b"\r\n") => found(start..end),
                Some(_) => return Err(RequestError::Unterminated),
                None => break,
            }
            next = end + 2;
            missing -= 1;
        }
        if missing > 0 {
            self.state = ParseState::InArray { checked: next - *at, missing };
            return Ok(None);
        }
        self.state = ParseState::Between;
        *at = next;
        Ok(Some(Form::Array))
    }

    #[cold]
    fn skip(&mut self, input: &[u8], at: &mut usize, bytes: usize, missing: usize) -> Found {
        if bytes > 0 {
            let dropped = bytes.min(input.len() - *at);
            *at += dropped;
            self.state = match (bytes - dropped, missing) {
                (0, 0) => ParseState::Between,
                (bytes, missing) => ParseState::Skipping { bytes, missing },
            };
        } else if let Some((len, header)) = bulk_length(&input[*at..])? {
            *at += header;
            self.state =
                ParseState::Skipping { bytes: len.saturating_add(2), missing: missing - 1 };
        }
        Ok(None)
    }

    fn line(
        &mut self,
        input: &mut [u8],
        at: &mut usize,
        checked: usize,
        limits: &Limits,
        args: &mut Vec<Range<usize>>,
    ) -> Found {
        let start = *at;
        let feed = memchr::memchr(b'\n', &input[start + checked..]).map(|n| start + checked + n);
        let text = &input[start..feed.unwrap_or(input.len())];
        if text.strip_suffix(b"\r").unwrap_or(text).len() > limits.line {
            return Err(RequestError::Over(Limit::Line));
        }
        let Some(feed) = feed else {
            self.state = ParseState::InLine { checked: text.len() };
            return Ok(None);
        };
        if line::is_http(text) {
            return Err(RequestError::Http);
        }
        self.state = ParseState::Between;
        *at = feed + 1;
        let first_word = args.len();
        line::split_in_place(&mut input[..feed], start, args)?;
        let words = &args[first_word..];
        if words.len() > limits.arguments {
            Err(RequestError::Over(Limit::Arguments))
        } else if words.iter().any(|word| word.len() > limits.argument) {
            Err(RequestError::Over(Limit::Argument))
        } else {
            Ok(Some(Form::Line))
        }
    }
}

/// A short cut for the usual request: a whole, sound array of at most nine arguments. Returns where
/// it ends, or `None` for anything else, perhaps having added to `args`.
#[inline(always)]
fn small_array(
    input: &[u8],
    start: usize,
    limits: &Limits,
    args: &mut Vec<Range<usize>>,
) -> Option<usize> {
    let [b'*', digit @ b'1'..=b'9', b'\r', b'\n', ..] = *input.get(start..)? else { return None };
    let (count, mut next) = (usize::from(digit - b'0'), start + 4);
    for _ in 0..count {
        let (len, header) = bulk_length(&input[next..]).ok()??;
        let (first, end) = (next + header, (next + header).checked_add(len)?);
        if len > limits.argument || !input.get(end..)?.starts_with(b"\r\n") {
            return None;
        }
        args.push(first..end);
        next = end + 2;
    }
    (count <= limits.arguments && next - start <= limits.request).then_some(next)
}

/// The length that a `$` header declares, and the header's own.
#[inline(always)]
fn bulk_length(input: &[u8]) -> Result<Option<(usize, usize)>, RequestError> {
    match input.first() {
        Some(b'$') => {}
        Some(&other) => return Err(RequestError::ExpectedBulk(other)),
        None => return Ok(None),
    }
    let Some((len, header)) = length(input, RequestError::BulkLength)? else { return Ok(None) };
    Ok(Some((usize::try_from(len).map_err(|_| RequestError::BulkLength)?, header)))
}

/// The number in a header such as `*3\r\n`, and the header's length.
#[inline(always)]
pub(crate) fn length<E>(input: &[u8], invalid: E) -> Result<Option<(i64, usize)>, E> {
    match *input {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((i64::from(ones - b'0'), 4))),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((i64::from((tens - b'0') * 10 + (ones - b'0')), 5)))
        }
        [_, ref rest @ ..] => any_length(rest, invalid),
        [] => Ok(None),
    }
}

/// [`length`] without its shortcuts, given what follows the type byte.
#[inline(never)]
fn any_length<E>(rest: &[u8], invalid: E) -> Result<Option<(i64, usize)>, E> {
    const LONGEST_NUMBER: usize = "-9223372036854775808".len();
    let numeric = |byte: &&u8| byte.is_ascii_digit() || **byte == b'-';
    let len = rest.iter().take(LONGEST_NUMBER).take_while(numeric).count();
    match (&rest[len..], parse_integer(&rest[..len])) {
        ([b'\r', b'\n', ..], Some(number)) => Ok(Some((number, len + 3))),
        ([] | [b'\r'], _) => Ok(None),
        _ => Err(invalid),
    }
}
