//! Unpacks gzip, which is known by its first bytes and not by the file's name.

use std::io::{self, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use super::fault::{Result, bad_file};
use super::text::{Input, peek, unreadable};

pub const MAGIC: &[u8] = b"\x1f\x8b";

/// If the input is gzip, gives what is inside it, and changes `name` to the name of that.
pub(super) fn unpack<'a>(input: Input<'a>, name: &mut String) -> Result<Input<'a>> {
    // A browser may unpack a download and leave its name as it was.
    if let Some(inner) = name.strip_suffix(".gz") {
        name.truncate(inner.len());
    }
    let (head, input) = peek(input, MAGIC.len())?;
    if head != MAGIC {
        return Ok(input);
    }
    let decoder = MultiGzDecoder::new(input);
    if !name.contains('.')
        && let Some(stored) = decoder.header().and_then(|header| header.filename())
    {
        *name = String::from_utf8_lossy(stored).to_lowercase();
    }
    Ok(Box::new(Unpacked(decoder)))
}

/// Reads gzip to its end, where the checksum is.
pub fn verify(input: impl Read) -> Result<()> {
    let mut unpacked = Unpacked(MultiGzDecoder::new(Box::new(input)));
    io::copy(&mut unpacked, &mut io::sink()).map(drop).or_else(|error| bad_file(unreadable(&error)))
}

struct Unpacked<'a>(MultiGzDecoder<Input<'a>>);

impl Read for Unpacked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => io::Error::other("the gzip data is cut short"),
            ErrorKind::InvalidInput | ErrorKind::InvalidData => {
                io::Error::other(format!("the gzip data is damaged ({error})"))
            }
            _ => error,
        })
    }
}
