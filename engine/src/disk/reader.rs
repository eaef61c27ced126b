//! Reads one file frame by frame, and tells a write that a crash interrupted from damage.

use std::io::{self, BufReader, Read};

use super::device::DiskFile;
use super::format::{FRAME_HEADER_LEN, FrameHeader, MARK, Place, SECTOR, frame_len, is_blank};

const BUFFER_LEN: usize = 64 << 10;

/// What stands after the last good frame of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Nothing, or only zeros: more frames may be added.
    Open,
    /// The empty frame that ends a finished file.
    Sealed,
    /// Part of a frame, and no frame after it.
    Torn,
    Damaged(&'static str),
}

pub(super) struct Reader<'a> {
    file: &'a dyn DiskFile,
    input: BufReader<Stream<'a>>,
    size: u64,
    next: Place,
    buffer: Vec<u8>,
}

impl<'a> Reader<'a> {
    /// Reads the frames from `start` on, as if the file had `size` bytes.
    pub fn new(file: &'a dyn DiskFile, start: Place, size: u64) -> Self {
        let input = BufReader::with_capacity(BUFFER_LEN, Stream { file, offset: start.offset });
        Self { file, input, size, next: start, buffer: Vec::new() }
    }

    /// The end of the last good frame.
    pub fn offset(&self) -> u64 {
        self.next.offset
    }

    /// The next frame's payload, or how the file ends, after which it must not be asked again.
    pub fn next_frame(&mut self) -> io::Result<Result<&[u8], Ending>> {
        let left = self.size.saturating_sub(self.next.offset);
        if left < FRAME_HEADER_LEN as u64 {
            return Ok(Err(if self.rest_is_blank()? { Ending::Open } else { Ending::Torn }));
        }
        let mut bytes = [0; FRAME_HEADER_LEN];
        self.input.read_exact(&mut bytes)?;
        // The length is trusted only under the header's own checksum. Otherwise a flipped bit
        // could make it point past the end, and all that follows would pass for a torn tail.
        let Some(header) = FrameHeader::decode(&bytes, self.next) else {
            if self.rest_is_blank()? {
                return Ok(Err(Ending::Open));
            }
            let unwritten = self.blank_to_sector_end(self.next.offset)?
                || self.blank_to_sector_end(self.next.offset + FRAME_HEADER_LEN as u64 - 1)?;
            return self.judge(unwritten, "a frame header fails its checksum").map(Err);
        };
        if frame_len(header.payload_len) > left {
            return Ok(Err(Ending::Torn));
        }

        let len = usize::try_from(header.payload_len).map_err(io::Error::other)?;
        self.buffer.try_reserve_exact((len + 1).saturating_sub(self.buffer.len()))?;
        self.buffer.resize(len + 1, 0);
        self.input.read_exact(&mut self.buffer)?;
        let (found, end_mark) = (FrameHeader::of(&self.buffer[..len], self.next), self.buffer[len]);
        if found != header || end_mark != MARK {
            let unwritten = found.blank_sectors > header.blank_sectors
                || self
                    .blank_to_sector_end(self.next.offset + frame_len(header.payload_len) - 1)?;
            return self.judge(unwritten, "a frame fails its checksum").map(Err);
        }

        self.next.offset += frame_len(header.payload_len);
        Ok(match len {
            0 if self.next.offset == self.size => Err(Ending::Sealed),
            0 => Err(Ending::Damaged("there is more after the closing frame")),
            _ => Ok(&self.buffer[..len]),
        })
    }

    /// A bad frame is torn only if part of it was never written and it is the last one.
    fn judge(&self, unwritten: bool, fault: &'static str) -> io::Result<Ending> {
        Ok(if unwritten && !self.frame_follows()? { Ending::Torn } else { Ending::Damaged(fault) })
    }

    fn blank_to_sector_end(&self, offset: u64) -> io::Result<bool> {
        self.is_blank(offset, (offset + 1).next_multiple_of(SECTOR).min(self.size))
    }

    fn rest_is_blank(&self) -> io::Result<bool> {
        self.is_blank(self.next.offset, self.size)
    }

    fn is_blank(&self, start: u64, end: u64) -> io::Result<bool> {
        for offset in (start..end).step_by(BUFFER_LEN) {
            let mut bytes = vec![0; (end - offset).min(BUFFER_LEN as u64) as usize];
            Stream { file: self.file, offset }.read_exact(&mut bytes)?;
            if !is_blank(&bytes) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn frame_follows(&self) -> io::Result<bool> {
        let mut offset = self.next.offset + 1;
        let mut input = Stream { file: self.file, offset };
        let mut window = Vec::new();
        while (&mut input).take(BUFFER_LEN as u64).read_to_end(&mut window)? > 0 {
            let is_header = |at: usize| {
                let place = Place { offset: offset + at as u64, ..self.next };
                let bytes = window[at..].first_chunk();
                bytes.is_some_and(|bytes| FrameHeader::decode(bytes, place).is_some())
            };
            if memchr::memchr_iter(MARK, &window).any(is_header) {
                return Ok(true);
            }
            // A header may straddle two chunks.
            let searched = window.len().saturating_sub(FRAME_HEADER_LEN - 1);
            window.drain(..searched);
            offset += searched as u64;
        }
        Ok(false)
    }
}

/// A file, read onward from an offset.
pub(super) struct Stream<'a> {
    pub file: &'a dyn DiskFile,
    pub offset: u64,
}

impl Read for Stream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer, self.offset)?;
        self.offset += len as u64;
        Ok(len)
    }
}
