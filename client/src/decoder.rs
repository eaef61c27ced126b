//! Replies and pushes, built from bytes as they arrive.

use bytes::{Buf, Bytes, BytesMut};
use skipkv_protocol::{Token, read_token};

use crate::{Error, Reply, Result};

/// Dropping a reply recurses, so its depth must not be the peer's to choose. A script's reply may
/// be 128 deep, and lie inside a transaction's.
const MAX_DEPTH: usize = 256;

/// One whole thing that the server sent.
#[derive(Debug, PartialEq)]
pub enum Frame {
    Reply(Reply),
    /// Sent without being asked for, in RESP3.
    Push(Vec<Reply>),
}

/// Reads each element once, however the bytes are split.
#[derive(Default)]
pub struct Decoder {
    /// The unfinished aggregates, outermost first.
    open: Vec<Aggregate>,
    /// The chunks so far of a streamed string.
    chunks: Option<Vec<u8>>,
}

/// An aggregate whose elements have not all arrived.
struct Aggregate {
    kind: AggregateKind,
    items: Vec<Reply>,
    /// `None` if it is streamed.
    len: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum AggregateKind {
    Array,
    Map,
    Push,
    Attribute,
}

impl Decoder {
    /// Takes what it can from `input`, up to the end of one frame.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Frame>> {
        while let Some((token, size)) = read_token(input).map_err(not_a_reply)? {
            let element = self.take(token)?;
            input.advance(size);
            if let Some(frame) = self.place(element) {
                return Ok(Some(frame));
            }
        }
        Ok(None)
    }

    /// Whether what `next` has left unfinished is a reply. Attributes may belong to a push.
    pub(crate) fn has_begun_reply(&self, input: &[u8]) -> bool {
        match self.open.first() {
            Some(outermost) => matches!(outermost.kind, AggregateKind::Array | AggregateKind::Map),
            None => self.chunks.is_some() || !matches!(input, [] | [b'>' | b'|', ..]),
        }
    }

    /// Returns the element if the token completes one that is not an aggregate.
    fn take(&mut self, token: Token) -> Result<Option<Reply>> {
        if let Some(chunks) = &mut self.chunks {
            let Token::Chunk(chunk) = token else {
                return Err(not_a_reply("a streamed string has no end"));
            };
            chunks.extend_from_slice(chunk);
            return Ok(self
                .chunks
                .take_if(|_| chunk.is_empty())
                .map(|all| Reply::Bytes(all.into())));
        }
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let (kind, len) = match token {
            Token::Null => return Ok(Some(Reply::Nil)),
            Token::Integer(number) => return Ok(Some(Reply::Integer(number))),
            Token::Simple(status) => return Ok(Some(Reply::Status(text(status)))),
            Token::Error(message) => return Ok(Some(Reply::Error(text(message)))),
            Token::Bulk(bytes) => return Ok(Some(Reply::Bytes(Bytes::copy_from_slice(bytes)))),
            Token::Double(number) => return Ok(Some(Reply::Double(number.into()))),
            Token::Boolean(truth) => return Ok(Some(Reply::Boolean(truth))),
            Token::BigNumber(digits) => return Ok(Some(Reply::BigNumber(digits.into()))),
            Token::StreamedBulk => {
                self.chunks = Some(Vec::new());
                return Ok(None);
            }
            Token::End => return self.end_stream().map(|()| None),
            Token::Array(len) => (AggregateKind::Array, Some(len)),
            Token::Map(pairs) => (AggregateKind::Map, Some(pairs.saturating_mul(2))),
            Token::Push(len) => (AggregateKind::Push, Some(len)),
            Token::Attribute(pairs) => (AggregateKind::Attribute, Some(pairs.saturating_mul(2))),
            Token::StreamedArray => (AggregateKind::Array, None),
            Token::StreamedMap => (AggregateKind::Map, None),
            _ => return Err(not_a_reply("an element is out of place")),
        };
        if self.open.len() == MAX_DEPTH {
            return Err(Error::Protocol(format!("arrays are nested more than {MAX_DEPTH} deep")));
        }
        // Memory follows the elements that arrive, not the length that was declared.
        self.open.push(Aggregate {
            kind,
            items: Vec::with_capacity(len.unwrap_or(0).min(1024)),
            len,
        });
        Ok(None)
    }

    fn end_stream(&mut self) -> Result<()> {
        match self.open.last_mut() {
            Some(Aggregate { kind, items, len: len @ None })
                if *kind == AggregateKind::Array || items.len() % 2 == 0 =>
            {
                *len = Some(items.len());
                Ok(())
            }
            _ => Err(not_a_reply("the end of a streamed aggregate is out of place")),
        }
    }

    /// Adds the element to the innermost aggregate, and closes those that are complete.
    fn place(&mut self, mut element: Option<Reply>) -> Option<Frame> {
        loop {
            let Some(innermost) = self.open.last_mut() else { return element.map(Frame::Reply) };
            innermost.items.extend(element);
            let complete = self.open.pop_if(|open| open.len == Some(open.items.len()))?;
            // Neither a push nor an attribute counts as an element of what is around it.
            element = match complete.kind {
                AggregateKind::Array | AggregateKind::Map => Some(Reply::Array(complete.items)),
                AggregateKind::Push => return Some(Frame::Push(complete.items)),
                AggregateKind::Attribute => None,
            };
        }
    }
}

fn not_a_reply(cause: impl std::fmt::Display) -> Error {
    Error::Protocol(format!("{cause}; is this a skipkv server, and does it expect TLS?"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8], chunk_size: usize) -> Result<Vec<Frame>> {
        let (mut decoder, mut input) = (Decoder::default(), BytesMut::new());
        let mut frames = Vec::new();
        for chunk in bytes.chunks(chunk_size) {
            input.extend_from_slice(chunk);
            while let Some(frame) = decoder.next(&mut input)? {
                frames.push(frame);
            }
        }
        Ok(frames)
    }

    /// Each space stands for a line end.
    fn wire(text: &str) -> Vec<u8> {
        format!("{text} ").replace(' ', "\r\n").into_bytes()
    }

    #[track_caller]
    fn check(bytes: &[u8], expected: &[Frame]) {
        for chunk_size in 1..=bytes.len() {
            assert_eq!(decode(bytes, chunk_size).unwrap(), expected);
        }
    }

    fn array<const N: usize>(items: [Reply; N]) -> Reply {
        Reply::Array(items.into())
    }

    #[test]
    fn replies_are_the_same_however_the_bytes_are_split() {
        let bytes = b"*3\r\n*0\r\n%1\r\n$2\r\n\r\n\r\n_\r\n-ERR no\r\n:-7\r\n";
        let map = array([Reply::Bytes("\r\n".into()), Reply::Nil]);
        let nested = array([array([]), map, Reply::Error("ERR no".into())]);
        check(bytes, &[nested, Reply::Integer(-7)].map(Frame::Reply));
    }

    #[test]
    fn resp3_has_more_kinds_of_element() {
        let expected = array([
            Reply::Double("-inf".into()),
            Reply::Boolean(false),
            Reply::BigNumber("18446744073709551616".into()),
            Reply::Error("ERR".into()),
            Reply::Bytes("text".into()),
        ]);
        check(
            &wire("~5 ,-inf #f (18446744073709551616 !3 ERR =8 txt:text"),
            &[Frame::Reply(expected)],
        );
    }

    #[test]
    fn attributes_and_pushes_are_not_elements() {
        let [one, two, nine] = [1, 2, 9].map(Reply::Integer);
        check(
            &wire("|1 +a *1 :0 *2 |0 :1 >1 :9 |1 +b |1 +c :0 :0 :2 >0"),
            &[Frame::Push(vec![nine]), Frame::Reply(array([one, two])), Frame::Push(vec![])],
        );
    }

    #[test]
    fn streams_come_as_ordinary_strings_and_arrays() {
        let map = array([Reply::Bytes("abc".into()), array([])]);
        let expected = array([map, Reply::Bytes("".into())]);
        check(&wire("*? %? $? ;2 ab ;1 c ;0 ~? . . $? ;0 ."), &[Frame::Reply(expected)]);
        for bad in [".", "*2 :1 .", "%? :1 .", ";1 a", "$? :1"] {
            assert!(matches!(decode(&wire(bad), 64), Err(Error::Protocol(_))), "{bad}");
        }
    }

    #[test]
    fn a_peer_chooses_neither_depth_nor_memory() {
        assert_eq!(decode(&wire(&("*1 ".repeat(129) + ":1")), 64).unwrap().len(), 1);
        for opening in ["*1", "*?", ">1", "|1"] {
            assert!(matches!(
                decode(&wire(opening).repeat(100_000), 4096),
                Err(Error::Protocol(_))
            ));
        }
        assert_eq!(decode(b"%9223372036854775807\r\n:1\r\n", 64).unwrap(), []);
    }
}
