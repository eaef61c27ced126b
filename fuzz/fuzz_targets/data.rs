//! The reader of a data folder. Checksums would stop random bytes at the door, so the input says
//! how to build files from good and bad parts. One is then harmed, and may only lose a suffix.
#![no_main]
#![allow(dead_code)]

#[path = "../../server/src/persist/disk.rs"]
mod disk;
#[path = "../../server/src/persist/effects.rs"]
mod effects;
#[path = "../../server/src/persist/error.rs"]
mod error;
#[path = "../../server/src/persist/format.rs"]
mod format;
#[path = "../../server/src/persist/reader.rs"]
mod reader;
#[path = "../../server/src/persist/replay.rs"]
mod replay;

/// All that those modules need of the keyspace.
mod keyspace {
    #[derive(Clone, Copy, PartialEq)]
    pub struct Effect<'a> {
        pub key: &'a [u8],
        pub value: Option<&'a [u8]>,
        pub deadline: Option<u64>,
    }
}

use std::collections::BTreeMap;
use std::io::{self, ErrorKind::ReadOnlyFilesystem, Read};
use std::path::Path;
use std::sync::Arc;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;

use disk::{Disk, DiskFile};
use error::Error;
use format::{FileId, FrameHeader, MARK, Place, SECTOR, is_blank};
use keyspace::Effect;
use reader::Ending;
use replay::{Contents, Findings};

fuzz_target!(|data: &[u8]| {
    let _ = run(&mut Unstructured::new(data));
});

fn run(input: &mut Unstructured) -> Result<()> {
    let (harm, victim, place): (u8, u8, u16) = input.arbitrary()?;
    let mut folder = Folder::default();
    for _ in 0..input.int_in_range(1..=4)? {
        let id = input.choose(&[FileId::log, FileId::snapshot])?(input.int_in_range(1..=3)?);
        folder.0.insert(id.name(), build_file(id, input)?);
    }
    let (whole, Some(files)) = load(&folder) else { return Ok(()) };
    if files.iter().any(|file| file.ending == Ending::Torn) {
        return Ok(());
    }

    let victim = &files[usize::from(victim) % files.len()];
    let file = folder.0.get_mut(&victim.id.name()).unwrap();
    let (at, sector) = (usize::from(place) % file.len(), SECTOR as usize);
    let sector_end = (at + 1).next_multiple_of(sector).min(file.len());
    let mut must_be_reported = false;
    match harm {
        0..8 => {
            file[at] ^= 1 << harm;
            // Losing a sector's only set bit looks just like never having written it.
            must_be_reported = !is_blank(&file[at / sector * sector..sector_end]);
        }
        8..128 => file[at..sector_end].fill(0),
        _ => file.truncate(at),
    }
    let (kept, files) = load(&folder);
    assert!(whole.starts_with(&kept));
    let in_padding = at as u64 >= victim.good_size;
    assert!(!in_padding || kept == whole, "harm to the padding lost a frame");
    // A bit in the padding may pass for the start of a torn write.
    let reported = files
        .is_none_or(|files| in_padding && files.iter().any(|file| file.ending == Ending::Torn));
    assert!(!must_be_reported || reported, "a flipped bit went unnoticed");
    Ok(())
}

fn build_file(id: FileId, input: &mut Unstructured) -> Result<Vec<u8>> {
    let mut file = if input.ratio(1, 16)? { Vec::new() } else { id.header().to_vec() };
    for _ in 0..input.int_in_range(0..=6)? {
        let (part, len) = (input.int_in_range(0..=4)?, input.int_in_range(0..=40)?);
        let (bytes, mut payload) = (input.bytes(len)?, Vec::new());
        match part {
            0 | 1 => {
                let value = [bytes, &vec![0; input.int_in_range(0..=1500)?], bytes].concat();
                let (value, deadline) = ((part == 0).then_some(&value[..]), input.arbitrary()?);
                effects::encode(Effect { key: bytes, value, deadline }, &mut payload);
            }
            2 => payload.extend(bytes),
            // An empty frame closes the file.
            3 => {}
            _ => {
                file.extend(bytes);
                continue;
            }
        }
        let place = Place { generation: id.generation, offset: file.len() as u64 };
        file.extend(FrameHeader::of(&payload, place).encode(place));
        file.extend(payload);
        file.push(MARK);
    }
    Ok(file)
}

/// The frames that were read, and the files they came from if a server would start on them.
fn load(folder: &Folder) -> (Vec<Vec<u8>>, Option<Vec<Findings>>) {
    let (mut payloads, mut files) = (Vec::new(), Vec::new());
    let outcome = Contents::list(folder).unwrap().replay(folder, &mut files, |payload| {
        let mut again = Vec::new();
        effects::decode(payload).for_each(|effect| effects::encode(effect, &mut again));
        assert!(effects::decode(payload).eq(effects::decode(&again)));
        payloads.push(payload.to_vec());
        Ok(())
    });
    assert!(!matches!(outcome, Err(Error::Io { .. })), "{outcome:?}");
    assert!(files.iter().all(|file| file.good_size <= file.size));
    (payloads, outcome.ok().map(|()| files))
}

/// A folder in memory that can only be read.
#[derive(Default)]
struct Folder(BTreeMap<String, Vec<u8>>);

fn read_only<T>() -> io::Result<T> {
    Err(ReadOnlyFilesystem.into())
}

impl Disk for Folder {
    fn path(&self) -> &Path {
        Path::new("")
    }
    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.0.keys().cloned().collect())
    }
    fn open_to_read(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(self.0[name].clone()))
    }
    fn open_to_write(&self, _: &str) -> io::Result<Arc<dyn DiskFile>> {
        read_only()
    }
    fn create(&self, _: &str) -> io::Result<Arc<dyn DiskFile>> {
        read_only()
    }
    fn make_private(&self, _: &str) -> io::Result<()> {
        read_only()
    }
    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        read_only()
    }
    fn remove(&self, _: &str) -> io::Result<()> {
        read_only()
    }
    fn sync(&self) -> io::Result<()> {
        read_only()
    }
}

impl DiskFile for Vec<u8> {
    fn size(&self) -> io::Result<u64> {
        Ok(self.len() as u64)
    }
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        Read::read(&mut self.get(offset as usize..).unwrap_or_default(), buffer)
    }
    fn write(&self, _: &[u8], _: u64) -> io::Result<()> {
        read_only()
    }
    fn truncate(&self, _: u64) -> io::Result<()> {
        read_only()
    }
    fn sync(&self) -> io::Result<()> {
        read_only()
    }
}
