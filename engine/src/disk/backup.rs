//! A backup's bytes. It is a snapshot file that holds only its key order, its time and the live keys.

use super::format::{FILE_HEADER_LEN, FIRST_GENERATION, FileId, Place, VERSION};
use super::writer::Frame;
use crate::commit::record::{Checkpoint, Record};
use crate::key::order::KeyOrder;

/// Gives a backup a frame at a time.
pub struct BackupEncoder {
    frame: Frame,
    end: Place,
}

impl BackupEncoder {
    /// The encoder, and the file's first bytes. `time` is in Unix milliseconds.
    pub fn begin(time: u64, order: KeyOrder) -> (BackupEncoder, Vec<u8>) {
        let end = Place { generation: FIRST_GENERATION, offset: FILE_HEADER_LEN as u64 };
        let mut encoder = BackupEncoder { frame: Frame::default(), end };
        let header = FileId::snapshot(FIRST_GENERATION).header(VERSION);
        let first = [Record::Checkpoint(Checkpoint::start(None, 0, order)), Record::Time(time)];
        let start = [&header, encoder.next_frame(&first)].concat();
        (encoder, start)
    }

    pub fn keys(&mut self, effects: &[u8]) -> &[u8] {
        self.next_frame(&[Record::Keys(effects)])
    }

    /// The closing frame, without which no reader takes the file for whole.
    pub fn seal(&mut self) -> &[u8] {
        self.next_frame(&[])
    }

    fn next_frame(&mut self, records: &[Record]) -> &[u8] {
        self.frame.clear();
        for &record in records {
            self.frame.push(record);
        }
        let bytes = self.frame.close(self.end);
        self.end.offset += bytes.len() as u64;
        bytes
    }
}
