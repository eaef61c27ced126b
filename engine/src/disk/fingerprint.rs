//! Recognises a file by its size and the bytes at its two ends.
//!
//! The first frame's header has a checksum of the history and the revision, so other data does not
//! match. Inode numbers and times would not do: the numbers are reused, and `touch` is harmless.

use std::io::{self, Read};
use std::time::Duration;

use super::device::DiskFile;
use super::format::{FILE_HEADER_LEN, FRAME_HEADER_LEN, FileId, Kind, Place, is_blank};
use super::log::LiveFile;
use super::reader::{Ending, Reader, Stream};
use super::writer::Writer;

/// How often a running server compares its files with their fingerprints.
pub(super) const CHECK_INTERVAL: Duration = Duration::from_secs(1);

const SAMPLE_LEN: u64 = 64;

/// If a log has grown by no more than this since the last check, all of the new frames are read.
const LONGEST_REREAD: u64 = 256 << 10;

pub(super) struct Fingerprint {
    /// How much of the file it covers.
    pub len: u64,
    /// The file will not grow.
    is_final: bool,
    head: Vec<u8>,
    tail: Vec<u8>,
}

/// What stands under the name of a file that the server wrote.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    Same,
    /// A file with no header, which is of no use to anyone.
    Emptied,
    /// Perhaps a restored backup. A file that was cut short looks just like an older copy of it.
    Other,
}

impl Fingerprint {
    /// Of what the server has just written as the file `id`.
    pub fn of(writer: &Writer, id: FileId) -> io::Result<Self> {
        let is_final = id.kind == Kind::Snapshot;
        Ok(Self { is_final, ..Self::growing(&*writer.file, writer.end.offset)? })
    }

    /// Of a log that has `len` bytes so far.
    pub fn growing(file: &dyn DiskFile, len: u64) -> io::Result<Self> {
        let sample = len.min(SAMPLE_LEN);
        let (head, tail) = (read(file, 0, sample)?, read(file, len - sample, sample)?);
        Ok(Self { len, is_final: false, head, tail })
    }

    pub fn whole(file: &dyn DiskFile) -> io::Result<Self> {
        Ok(Self { is_final: true, ..Self::growing(file, file.size()?)? })
    }

    pub fn compare(&self, file: &dyn DiskFile) -> io::Result<Found> {
        let (now, size) = (Self::growing(file, self.len)?, file.size()?);
        let has_size = size == self.len || size > self.len && !self.is_final;
        Ok(if is_blank(&read(file, 0, FILE_HEADER_LEN as u64)?) {
            Found::Emptied
        } else if has_size && now.head == self.head && now.tail.ends_with(&self.tail) {
            Found::Same
        } else {
            Found::Other
        })
    }

    /// Compares a file that is no longer written to, and covers all of it from now on.
    pub fn finish(&mut self, file: &dyn DiskFile) -> io::Result<Found> {
        let found = self.compare(file)?;
        if found == Found::Same && !self.is_final {
            *self = Self::whole(file)?;
        }
        Ok(found)
    }

    /// Compares the file that has the live log's name, and covers the frames written since.
    /// `has_moved_on` says whether the log has been written to since `live` was taken.
    pub fn follow(
        &mut self,
        file: &dyn DiskFile,
        live: &LiveFile,
        has_moved_on: impl FnOnce() -> bool,
    ) -> io::Result<Found> {
        // Taken first, so that a truncation in between cannot become part of it unseen.
        let mut next = Self::growing(file, live.end.offset)?;
        if live.has_failed {
            // After a failed sync, the system may have dropped any page.
            (self.tail, next.tail) = Default::default();
        }
        let found = self.compare(file)?;
        if found != Found::Same {
            return Ok(found);
        }
        let is_same = file.identity()? == live.file.identity()?
            && file.size()? >= next.len
            && (live.has_failed
                || self.has_frames_to(file, live.end)?
                    && (ends_at(file, live.end)? || has_moved_on()));
        if !is_same {
            return Ok(Found::Other);
        }
        *self = next;
        Ok(Found::Same)
    }

    /// A write after a truncation leaves a hole, and the file has its full size again.
    fn has_frames_to(&self, file: &dyn DiskFile, end: Place) -> io::Result<bool> {
        if end.offset == self.len || end.offset - self.len > LONGEST_REREAD {
            return Ok(true);
        }
        let mut reader = Reader::new(file, Place { offset: self.len, ..end }, end.offset);
        loop {
            if let Err(ending) = reader.next_frame()? {
                return Ok(ending == Ending::Open && reader.offset() == end.offset);
            }
        }
    }
}

/// Whether nothing but padding follows a log's frames.
fn ends_at(file: &dyn DiskFile, end: Place) -> io::Result<bool> {
    Ok(is_blank(&read(file, end.offset, FRAME_HEADER_LEN as u64)?))
}

/// Gives fewer bytes if the file ends first.
fn read(file: &dyn DiskFile, offset: u64, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len as usize);
    Stream { file, offset }.take(len).read_to_end(&mut bytes)?;
    Ok(bytes)
}
