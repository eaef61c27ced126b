//! Replies as the server writes them.

/// The spelling of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// RESP2 with printable text on a line of its own, for people.
    Line,
    /// RESP2.
    Resp2,
    /// RESP3.
    Resp3,
}

/// Appends replies to a buffer.
#[derive(Debug)]
pub struct ReplyWriter<'a> {
    out: &'a mut Vec<u8>,
    dialect: Dialect,
}

/// An array whose length is not known yet. [`ReplyWriter::close_array`] gives it one.
#[derive(Debug)]
#[must_use]
pub struct OpenArray(usize);

impl<'a> ReplyWriter<'a> {
    /// Writes at the end of `out`.
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, dialect: Dialect) -> Self {
        ReplyWriter { out, dialect }
    }

    /// Spells what follows in another dialect.
    #[inline]
    pub fn set_dialect(&mut self, dialect: Dialect) {
        self.dialect = dialect;
    }

    /// The buffer's length, which [`rewind`](Self::rewind) can go back to.
    #[inline]
    pub fn position(&self) -> usize {
        self.out.len()
    }

    /// Takes back everything written since `position`.
    #[inline]
    pub fn rewind(&mut self, position: usize) {
        self.out.truncate(position);
    }

    /// The buffer itself, to read replies back or to add some that are encoded already.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        self.out
    }

    /// The status `OK`.
    #[inline]
    pub fn ok(&mut self) {
        self.status("OK");
    }

    /// A fixed status such as `PONG`.
    #[inline]
    pub fn status(&mut self, text: &'static str) {
        push_line(self.out, b'+', text.as_bytes());
    }

    /// A status with any text. Control characters become spaces.
    pub fn status_text(&mut self, text: &str) {
        push_text(self.out, b'+', text);
    }

    /// An error, which starts with its code. Control characters become spaces, since the message
    /// may quote a client's bytes.
    #[cold]
    pub fn error(&mut self, message: &str) {
        push_text(self.out, b'-', message);
    }

    /// A number.
    #[inline(always)]
    pub fn integer(&mut self, number: i64) {
        match usize::try_from(number) {
            Ok(number) => push_header(self.out, b':', number),
            Err(_) => push_long_header(self.out, b':', number),
        }
    }

    /// True or false; 1 or 0 before RESP3.
    pub fn boolean(&mut self, truth: bool) {
        if self.is_resp3() {
            push_line(self.out, b'#', if truth { b"t" } else { b"f" });
        } else {
            self.integer(truth.into());
        }
    }

    /// A floating-point number, given as text; a string before RESP3.
    pub fn double(&mut self, text: &[u8]) {
        self.number_as(b',', text);
    }

    /// An integer of any size, given as text; a string before RESP3.
    pub fn big_number(&mut self, text: &[u8]) {
        self.number_as(b'(', text);
    }

    fn number_as(&mut self, kind: u8, text: &[u8]) {
        let on_one_line = |&byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
        let text: Vec<u8> = text.iter().map(on_one_line).collect();
        if self.is_resp3() { push_line(self.out, kind, &text) } else { self.bulk(&text) }
    }

    /// A key, a value or any other bytes.
    #[inline(always)]
    pub fn bulk(&mut self, bytes: &[u8]) {
        if self.dialect == Dialect::Line && is_printable(bytes) {
            push_line(self.out, b'+', bytes);
        } else {
            push_bulk(self.out, bytes);
        }
    }

    /// [`bulk`](Self::bulk) for a number's digits.
    #[inline(always)]
    pub fn bulk_integer(&mut self, number: i64) {
        match number {
            1..100_000_000 if self.dialect != Dialect::Line => push_digits(self.out, number as u64),
            _ => self.bulk_any_integer(number),
        }
    }

    #[inline(never)]
    fn bulk_any_integer(&mut self, number: i64) {
        self.bulk(itoa::Buffer::new().format(number).as_bytes());
    }

    /// [`bulk`](Self::bulk) for `len` bytes that are given as chunks to be joined.
    pub fn bulk_from<'p>(&mut self, len: usize, chunks: impl Iterator<Item = &'p [u8]>) {
        if self.dialect == Dialect::Line {
            return self.bulk(&chunks.collect::<Vec<_>>().concat());
        }
        push_header(self.out, b'$', len);
        self.out.reserve(len + 2);
        chunks.for_each(|chunk| self.out.extend_from_slice(chunk));
        self.out.extend_from_slice(b"\r\n");
    }

    /// Text of several lines, which RESP3 marks as meant for people.
    pub fn text(&mut self, text: &str) {
        self.verbatim(*b"txt", text.as_bytes());
    }

    /// Text that RESP3 marks as being of a format such as `txt`.
    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if self.is_resp3() {
            push_bulk_as(self.out, b'=', &[&format, b":".as_slice(), text].concat());
        } else {
            self.bulk(text);
        }
    }

    /// No value.
    #[inline]
    pub fn null(&mut self) {
        self.out.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    /// No array, as from an aborted transaction.
    pub fn null_array(&mut self) {
        self.out.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    /// The start of an array of `len` elements.
    #[inline]
    pub fn array(&mut self, len: usize) {
        push_header(self.out, b'*', len);
    }

    /// The start of a set of `len` elements; an array before RESP3.
    pub fn set(&mut self, len: usize) {
        push_header(self.out, if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    /// The start of a push of `len` elements, which answers no request; an array before RESP3.
    pub fn push(&mut self, len: usize) {
        push_header(self.out, if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    /// The start of a map of `pairs` pairs; a flat array before RESP3.
    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { push_header(self.out, b'%', pairs) } else { self.array(2 * pairs) }
    }

    /// The start of an array whose elements are yet to be counted.
    #[inline]
    pub fn open_array(&mut self) -> OpenArray {
        OpenArray(self.out.len())
    }

    /// Ends an array of the `len` elements written since it was opened.
    pub fn close_array(&mut self, array: OpenArray, len: usize) {
        let end = self.out.len();
        self.array(len);
        let header = self.out.len() - end;
        self.out[array.0..].rotate_right(header);
    }

    #[inline]
    fn is_resp3(&self) -> bool {
        self.dialect == Dialect::Resp3
    }
}

fn is_printable(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_ok_and(|text| !text.contains(char::is_control))
}

fn push_text(out: &mut Vec<u8>, kind: u8, text: &str) {
    push_line(out, kind, text.replace(char::is_control, " ").as_bytes());
}

#[inline]
fn push_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

#[inline(always)]
pub(crate) fn push_header(out: &mut Vec<u8>, kind: u8, number: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match number {
        0..10 => out.extend_from_slice(&[kind, digit(number), b'\r', b'\n']),
        10..100 => {
            out.extend_from_slice(&[kind, digit(number / 10), digit(number % 10), b'\r', b'\n']);
        }
        _ => push_long_header(out, kind, number),
    }
}

#[inline(never)]
fn push_long_header(out: &mut Vec<u8>, kind: u8, number: impl itoa::Integer) {
    push_line(out, kind, itoa::Buffer::new().format(number).as_bytes());
}

/// A bulk string of one to eight digits. They are worked out side by side in one word, and written
/// with a copy of fixed length, which is a few moves where any other would be a call.
#[inline(always)]
fn push_digits(out: &mut Vec<u8>, number: u64) {
    // Each step halves the lanes. The multiplications divide by 100 and by 10.
    let fours = (number / 10_000) | (number % 10_000) << 32;
    let hundreds = (fours * 10_486) >> 20 & 0x0000_007f_0000_007f;
    let twos = hundreds | (fours - 100 * hundreds) << 16;
    let tens = (twos * 103) >> 10 & 0x000f_000f_000f_000f;
    let digits = tens | (twos - 10 * tens) << 8;

    // The digits are counted with well-predicted branches, so the code after this need not wait for
    // their values.
    let (mut len, mut least) = (8, 10_000_000);
    while number < least {
        (len, least) = (len - 1, least / 10);
    }
    let text = (digits | u64::from_le_bytes([b'0'; 8])) >> (8 * (8 - len));
    let start = out.len();
    out.extend_from_slice(&[
        b'$',
        b'0' + len as u8,
        b'\r',
        b'\n',
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
        0,
    ]);
    let rest = &mut out[start + 4..][..12];
    rest[..8].copy_from_slice(&text.to_le_bytes());
    rest[len..][..2].copy_from_slice(b"\r\n");
    out.truncate(start + len + 6);
}

#[inline(always)]
pub(crate) fn push_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    push_bulk_as(out, b'$', bytes);
}

#[inline(always)]
fn push_bulk_as(out: &mut Vec<u8>, kind: u8, bytes: &[u8]) {
    push_header(out, kind, bytes.len());
    // Without this, the two bytes after a large value would double the buffer.
    out.reserve(bytes.len() + 2);
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}
