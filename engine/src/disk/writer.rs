//! Writes one file as a run of frames.

use std::io;
use std::mem;
use std::sync::Arc;

use super::device::{Disk, DiskFile};
use super::error::{During, Error};
use super::format::{
    FILE_HEADER_LEN, FIRST_GENERATION, FRAME_HEADER_LEN, FileId, FrameDigest, FrameHeader, MARK,
    Place, VERSION, frame_len,
};
use crate::commit::chunked::ChunkedBytes;
use crate::commit::record::Record;

/// A buffer that one huge command has grown past this is given back.
const KEPT_CAPACITY: usize = 4 << 20;

/// A large frame is written in chunks that end at multiples of this in the file. No sector is then in two
/// writes, so a power cut cannot leave half of one, which would look like damage.
const CHUNK_BYTES: u64 = 1 << 20;

/// A frame being filled, with room for its header so that it goes out in one write.
pub struct Frame(Vec<u8>);

impl Default for Frame {
    fn default() -> Self {
        Self(vec![0; FRAME_HEADER_LEN])
    }
}

impl Frame {
    #[inline(always)]
    pub fn push(&mut self, record: Record) {
        // With room for its head and the end mark, which would otherwise double a huge buffer.
        self.0.reserve(record.encoded_effects().len() + 32);
        record.encode(&mut self.0);
    }

    /// Adds bytes that need not be records.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// The buffer to encode more of the payload into.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }

    pub fn payload(&self) -> &[u8] {
        &self.0[FRAME_HEADER_LEN..]
    }

    pub fn is_empty(&self) -> bool {
        self.payload().is_empty()
    }

    /// The whole frame as it stands at a place in a file. Only [`clear`](Self::clear) may follow.
    pub fn close(&mut self, place: Place) -> &[u8] {
        let header = FrameHeader::of(self.payload(), place);
        self.0[..FRAME_HEADER_LEN].copy_from_slice(&header.encode(place));
        self.0.push(MARK);
        &self.0
    }

    pub fn clear(&mut self) {
        self.0.truncate(FRAME_HEADER_LEN);
        self.0.shrink_to(KEPT_CAPACITY);
    }
}

pub struct Writer {
    pub file: Arc<dyn DiskFile>,
    /// Where the next frame goes.
    pub end: Place,
    /// The file may hold zeros from `end` up to this offset.
    padded_to: u64,
}

impl Writer {
    /// Goes on with a file that ends at `end`.
    pub fn new(file: Arc<dyn DiskFile>, end: Place) -> Self {
        Self { file, end, padded_to: 0 }
    }

    /// Writes a file aside, and gives it its name only once it is whole and on disk.
    pub fn create(
        disk: &dyn Disk,
        id: FileId,
        fill: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> io::Result<Self> {
        let draft = id.draft_name();
        let created = disk.create(&draft).and_then(|file| {
            let mut writer = Self::begin(file, id)?;
            fill(&mut writer)?;
            writer.publish(disk, &draft, id).map(|()| writer)
        });
        if created.is_err() {
            // The space may be badly needed. If this fails too, the next start removes it.
            let _ = disk.remove(&draft);
        }
        created
    }

    /// Gives an empty file its header.
    pub fn begin(file: Arc<dyn DiskFile>, id: FileId) -> io::Result<Self> {
        file.write(&id.header(VERSION), 0)?;
        Ok(Self::new(file, Place { generation: id.generation, offset: FILE_HEADER_LEN as u64 }))
    }

    /// Puts the file on disk, and then gives it its name in place of `draft`.
    pub fn publish(&self, disk: &dyn Disk, draft: &str, id: FileId) -> io::Result<()> {
        self.file.sync()?;
        disk.rename(draft, &id.name())?;
        disk.sync()
    }

    pub fn create_log(disk: &dyn Disk, generation: u64) -> io::Result<Self> {
        Self::create(disk, FileId::log(generation), |_| Ok(()))
    }

    /// Writes the frame unless it is empty. It keeps its records, whatever happens.
    pub fn write(&mut self, frame: &mut Frame) -> io::Result<()> {
        if frame.is_empty() { Ok(()) } else { self.put(frame) }
    }

    /// Writes one frame, with what `frame` holds and then `records`. Only [`Frame::clear`] may follow.
    pub fn write_with(&mut self, frame: &mut Frame, records: &ChunkedBytes) -> io::Result<()> {
        const QUICK_TO_COPY: usize = 4 << 10;
        let in_place = records.as_slice().filter(|bytes| bytes.len() > QUICK_TO_COPY);
        if let Some(payload) = in_place.filter(|_| frame.is_empty()) {
            let header = FrameHeader::of(payload, self.end).encode(self.end);
            self.file.write_parts([&header, payload, &[MARK]], self.end.offset)?;
            self.end.offset += frame_len(payload.len() as u64);
            return Ok(());
        }
        if records.len() as u64 > 2 * CHUNK_BYTES {
            return self.write_in_chunks(frame, records);
        }
        frame.0.reserve(records.len() + 1);
        records.copy_into(0..records.len(), &mut frame.0);
        self.write(frame)
    }

    /// The header goes out first, as in any frame, so the records are read twice: once for its checksum.
    fn write_in_chunks(&mut self, frame: &mut Frame, records: &ChunkedBytes) -> io::Result<()> {
        let records_offset = self.end.offset + frame.0.len() as u64;
        let first_len = (CHUNK_BYTES - records_offset % CHUNK_BYTES) as usize;
        records.copy_into(0..first_len, &mut frame.0);
        let later = (first_len..records.len()).step_by(CHUNK_BYTES as usize);
        let later = later.map(|start| start..records.len().min(start + CHUNK_BYTES as usize));

        let mut chunk = Vec::with_capacity(CHUNK_BYTES as usize + 1);
        let mut digest = FrameDigest::new(self.end);
        digest.add(frame.payload());
        for range in later.clone() {
            chunk.clear();
            records.copy_into(range, &mut chunk);
            digest.add(&chunk);
        }
        let header = digest.finish();
        frame.0[..FRAME_HEADER_LEN].copy_from_slice(&header.encode(self.end));

        self.file.write(&frame.0, self.end.offset)?;
        for range in later {
            chunk.clear();
            records.copy_into(range.clone(), &mut chunk);
            chunk.extend((range.end == records.len()).then_some(MARK));
            self.file.write(&chunk, records_offset + range.start as u64)?;
        }
        self.end.offset += frame_len(header.payload_len);
        Ok(())
    }

    /// Makes room for many frames with a payload of this length, if none is left. Syncing a file that
    /// has grown takes a second trip to the disk, to record its size. For a large frame, writing zeros
    /// first would cost more than that trip.
    pub fn pad_after(&mut self, payload_len: usize) {
        const FRAMES: usize = 16;
        let least = self.file.padding();
        if self.end.offset >= self.padded_to && payload_len < least {
            let padding = least.max(FRAMES * payload_len);
            self.padded_to = self.end.offset + padding as u64;
            // The frames themselves may still fit.
            let _ = self.file.write(&vec![0; padding], self.end.offset);
        }
    }

    /// Takes off what is left of the padding.
    pub fn trim(&mut self) -> io::Result<()> {
        if mem::take(&mut self.padded_to) > self.end.offset {
            self.file.truncate(self.end.offset)?;
        }
        Ok(())
    }

    /// Runs `write` and syncs. If either fails, what was written is cut off again, since a later
    /// start could not tell it from bytes that are on the disk.
    pub fn write_synced(
        &mut self,
        write: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        let start = self.end;
        let written = write(self).and_then(|()| self.file.sync());
        if written.is_err() {
            self.end = start;
            self.padded_to = 0;
            if let Err(cause) = self.file.truncate(start.offset).and_then(|()| self.file.sync()) {
                tracing::warn!(
                    "cannot make sure that the failed write is cut off the log: {cause}"
                );
            }
        }
        written
    }

    /// Ends the file with an empty frame, by which a reader knows that it has seen all of it.
    pub fn seal(&mut self) -> io::Result<()> {
        self.put(&mut Frame::default())
    }

    fn put(&mut self, frame: &mut Frame) -> io::Result<()> {
        let written = self.file.write(frame.close(self.end), self.end.offset);
        frame.0.pop();
        written?;
        self.end.offset += frame_len(frame.payload().len() as u64);
        Ok(())
    }
}

/// Has `fill` write the log of a new data directory. If that fails, no log is left.
pub fn write_first_log<T>(
    target: &dyn Disk,
    fill: impl FnOnce(&mut Writer) -> Result<T, Error>,
) -> Result<T, Error> {
    let mut result = None;
    let written = Writer::create(target, FileId::log(FIRST_GENERATION), |log| {
        result = Some(fill(log).map_err(io::Error::other)?);
        Ok(())
    });
    match written.map_err(io::Error::downcast) {
        Ok(_) => Ok(result.expect("a log that was created was filled")),
        Err(Ok(error)) => Err(error),
        Err(Err(cause)) => Err(cause).during("write to", target.path()),
    }
}
