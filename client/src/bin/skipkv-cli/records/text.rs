//! Bytes in any encoding to text, of which the reader may look ahead as far as it needs.

use std::io::{self, ErrorKind, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

use super::{Parsed, Result, bad_file};

const CHUNK: usize = 16 << 10;

pub type Input<'a> = Box<dyn Read + 'a>;

/// The first `len` bytes, and an input that still starts with them.
pub fn peek(mut input: Input<'_>, len: u64) -> Result<(Vec<u8>, Input<'_>)> {
    let mut head = Vec::new();
    match input.by_ref().take(len).read_to_end(&mut head) {
        Ok(_) => Ok((head.clone(), Box::new(io::Cursor::new(head).chain(input)))),
        Err(error) => bad_file(unreadable(&error)),
    }
}

pub fn unreadable(error: &io::Error) -> String {
    format!("cannot read the input: {error}")
}

/// What comes after the text decoded so far.
enum Next {
    More,
    End,
    Malformed,
    Unreadable(io::Error),
}

pub struct Text<'a> {
    input: Input<'a>,
    decoder: Decoder,
    decoded: String,
    position: usize,
    next: Next,
    /// Whether all the text taken so far was ASCII, which says nothing about the encoding.
    only_ascii: bool,
}

impl<'a> Text<'a> {
    pub fn new(input: Input<'a>, encoding: Option<&'static Encoding>) -> Self {
        Self {
            input,
            // This decoder follows a byte-order mark, whatever encoding it starts with.
            decoder: encoding.unwrap_or(UTF_8).new_decoder(),
            decoded: String::new(),
            position: 0,
            next: Next::More,
            only_ascii: true,
        }
    }

    /// The text that is decoded and not yet taken.
    pub fn rest(&self) -> &str {
        &self.decoded[self.position..]
    }

    /// Decodes until `rest` has at least `len` bytes, or there is no more.
    pub fn fill(&mut self, len: usize) -> &str {
        while self.rest().len() < len && self.has_more() {
            self.decode_more();
        }
        self.rest()
    }

    /// The next `len` bytes or so, which do not depend on how the input arrives.
    pub fn head(&mut self, len: usize) -> &str {
        let rest = self.fill(len);
        &rest[..rest.floor_char_boundary(len)]
    }

    pub fn take(&mut self, len: usize) -> &str {
        let taken = &self.decoded[self.position..][..len];
        self.position += len;
        self.only_ascii = self.only_ascii && taken.is_ascii();
        taken
    }

    /// Whether `rest` can still grow.
    pub fn has_more(&self) -> bool {
        matches!(self.next, Next::More)
    }

    /// Fails if `rest` ends at a fault, and not at the end of the file.
    pub fn check_end(&self) -> Parsed<()> {
        let encoding = self.decoder.encoding();
        match &self.next {
            Next::More | Next::End => Ok(()),
            Next::Unreadable(error) => Err(unreadable(error)),
            // Another encoding would garble the earlier text.
            Next::Malformed if encoding == UTF_8 && !self.only_ascii => Err(
                "the text is not valid UTF-8, though the text before it is; the file is damaged or \
                 mixes two encodings, so mend it here"
                    .into(),
            ),
            Next::Malformed => Err(format!(
                "the text is not valid {}; if the file is in a legacy code page, name it with \
                 --encoding, such as --encoding windows-1252",
                encoding.name()
            )),
        }
    }

    fn decode_more(&mut self) {
        let mut chunk = [0; CHUNK];
        let len = match self.input.read(&mut chunk) {
            Ok(len) => len,
            Err(error) if error.kind() == ErrorKind::Interrupted => return,
            Err(error) => return self.next = Next::Unreadable(error),
        };
        self.decoded.drain(..self.position);
        self.position = 0;
        // The decoder touches all the spare room of its output, so it gets a small one.
        let room = self.decoder.max_utf8_buffer_length_without_replacement(len);
        let mut piece = String::with_capacity(room.expect("a chunk is too small to overflow"));
        let (outcome, _) =
            self.decoder.decode_to_string_without_replacement(&chunk[..len], &mut piece, len == 0);
        self.decoded.push_str(&piece);
        if outcome != DecoderResult::InputEmpty {
            self.next = Next::Malformed;
        } else if len == 0 {
            self.next = Next::End;
        }
    }
}
