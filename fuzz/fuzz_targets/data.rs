//! The reader of a data directory. Checksums would reject random bytes at once, so the input says
//! how to build files from good and bad parts. What they hold must load the same under both key
//! orders. One file is then harmed, and may only lose a suffix.
#![no_main]

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind::ReadOnlyFilesystem, Read};
use std::ops::ControlFlow::Continue;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use skipkv_engine::codec::{put_bytes, put_number};
use skipkv_engine::disk::device::{Disk, DiskFile};
use skipkv_engine::disk::format::{self, FileId, FrameHeader, MARK, Place, SECTOR, is_blank};
use skipkv_engine::disk::record::{self, Checkpoint, Record};
use skipkv_engine::disk::replay::{Contents, Findings};
use skipkv_engine::disk::{Ending, Error, load_history};
use skipkv_engine::{Cause, Cut, Db, Effect, KeyOrder, Keyspace, Op, Selection, Value};

const DATABASES: Db = 2;
/// A patch further out than this is valid, but too slow to fuzz with.
const FURTHEST_PATCH: usize = 1 << 20;

static KEYSPACES: LazyLock<[Keyspace; 2]> = LazyLock::new(|| {
    [KeyOrder::Numeric, KeyOrder::Bytes].map(|order| skipkv_fuzz::keyspace(order, DATABASES.into()))
});

fuzz_target!(|data: &[u8]| {
    let _ = run(&mut Unstructured::new(data));
});

fn run(input: &mut Unstructured) -> Result<()> {
    let (harm, victim, place): (u8, u8, u16) = input.arbitrary()?;
    let (mut folder, mut revision) = (Folder::default(), 0);
    for _ in 0..input.int_in_range(1..=4)? {
        let id = input.choose(&[FileId::log, FileId::snapshot])?(input.int_in_range(1..=3)?);
        folder.0.insert(id.name(), build_file(id, &mut revision, input)?);
    }
    let (whole, files) = load(&folder);
    assert_eq!(apply(&whole, &KEYSPACES[0]), apply(&whole, &KEYSPACES[1]));
    let Some(files) = files else { return Ok(()) };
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

fn build_file(id: FileId, revision: &mut u64, input: &mut Unstructured) -> Result<Vec<u8>> {
    let version = if input.ratio(1, 4)? { 1 } else { format::VERSION };
    let mut file = if input.ratio(1, 16)? { Vec::new() } else { id.header(version).to_vec() };
    for _ in 0..input.int_in_range(0..=6)? {
        let (part, len) = (input.int_in_range(0..=4)?, input.int_in_range(0..=40)?);
        let (bytes, mut payload) = (input.bytes(len)?, Vec::new());
        match part {
            0 | 1 => {
                let value = [bytes, &vec![0; input.int_in_range(0..=1500)?], bytes].concat();
                match version {
                    1 => build_version_1_change(&value, input, &mut payload)?,
                    _ => build_record(&value, revision, input, &mut payload)?,
                }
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

/// A removal, a value, or a value with an expiry time.
fn build_version_1_change(value: &[u8], input: &mut Unstructured, out: &mut Vec<u8>) -> Result<()> {
    let (key, kind) = (build_key(input)?, input.int_in_range(1..=3)?);
    put_number((key.len() as u64) << 2 | kind, out);
    out.extend(key);
    if kind > 1 {
        put_bytes(value, out);
    }
    if kind > 2 {
        out.extend(input.arbitrary::<[u8; 8]>()?);
    }
    Ok(())
}

fn build_record(
    value: &[u8],
    revision: &mut u64,
    input: &mut Unstructured,
    out: &mut Vec<u8>,
) -> Result<()> {
    let mut effects = Vec::new();
    for _ in 0..input.int_in_range(1..=6)? {
        let (key, other) = (&build_key(input)?[..], &build_key(input)?[..]);
        let cuts = |key| [Cut::Lowest, Cut::Before(key), Cut::After(key), Cut::Highest];
        let op = match input.int_in_range(0..=7)? {
            0 | 1 => Op::Set { key, value: Value::Flat(value), expires: input.arbitrary()? },
            2 => Op::Patch { key, offset: input.int_in_range(0..=1 << 18)?, bytes: value },
            3 => Op::Expire { key, expires: input.arbitrary()? },
            4 => {
                let cause = *input.choose(&[Cause::Deleted, Cause::Expired, Cause::Evicted])?;
                Op::Remove { key, cause }
            }
            5 => Op::RemoveRange(Selection::Prefix(key)),
            6 => Op::RemoveRange(Selection::Between(
                *input.choose(&[KeyOrder::Numeric, KeyOrder::Bytes])?,
                *input.choose(&cuts(key))?,
                *input.choose(&cuts(other))?,
            )),
            _ => Op::Flush,
        };
        Effect { db: input.int_in_range(0..=DATABASES - 1)?, op }.encode(&mut effects);
    }
    *revision += 1;
    let checkpoint =
        Checkpoint { run: 1, ..Checkpoint::start(Some(1), *revision, KeyOrder::Bytes) };
    match input.int_in_range(0..=10)? {
        0 => Record::Checkpoint(checkpoint).encode(out),
        1 => Record::Keys(&effects).encode(out),
        2 => Record::History(input.int_in_range(0..=*revision)?, value).encode(out),
        3 => Record::Past(input.int_in_range(0..=*revision)?, &effects).encode(out),
        4 => Record::Time(input.int_in_range(0..=1 << 62)?).encode(out),
        5 => Record::Flushed(input.int_in_range(0..=*revision)?, input.arbitrary()?).encode(out),
        6 => Record::HistoryEnd.encode(out),
        _ => Record::Revision(*revision, &effects).encode(out),
    }
    Ok(())
}

/// Few letters, so that effects meet on one key, and the two key orders differ.
fn build_key(input: &mut Unstructured) -> Result<Vec<u8>> {
    (0..input.int_in_range(0..=3)?).map(|_| input.choose(b"-0129a").copied()).collect()
}

/// The frames that were read, and the files they came from if a server would start on them.
fn load(folder: &Folder) -> (Vec<Vec<u8>>, Option<Vec<Findings>>) {
    let (mut payloads, mut files) = (Vec::new(), Vec::new());
    let outcome = Contents::list(folder).unwrap().replay(folder, &mut files, |payload| {
        let (mut records, mut effects) = (Vec::new(), Vec::new());
        Record::decode(payload).for_each(|record| record.encode(&mut records));
        assert!(Record::decode(payload).eq(Record::decode(&records)));
        record::effects(payload).for_each(|effect| effect.encode(&mut effects));
        assert!(record::effects(payload).eq(Effect::decode(&effects)));
        payloads.push(payload.to_vec());
        Ok(())
    });
    assert!(!matches!(outcome, Err(Error::Io { .. })), "{outcome:?}");
    assert!(files.iter().all(|file| file.good_size <= file.size));
    (payloads, outcome.ok().map(|()| files))
}

/// Each key that the payloads leave, as an encoded effect.
fn apply(payloads: &[Vec<u8>], keyspace: &Keyspace) -> BTreeSet<Vec<u8>> {
    let is_quick =
        |effect: &Effect| !matches!(effect.op, Op::Patch { offset, .. } if offset > FURTHEST_PATCH);
    keyspace.load((0..DATABASES).map(|db| Effect { db, op: Op::Flush })).unwrap();
    let effects = payloads.iter().flat_map(|payload| record::effects(payload));
    keyspace.load(effects.filter(|effect| effect.db < DATABASES).filter(is_quick)).unwrap();

    let feed = keyspace.feed();
    feed.stop();
    for payload in payloads {
        load_history(keyspace, payload);
    }
    let chunks = feed.save().map_or(Vec::new(), |history| history.chunks);
    assert!(chunks.iter().flat_map(|chunk| chunk.revisions()).is_sorted_by(|a, b| a.0 < b.0));

    let mut keys = BTreeSet::new();
    let keep = |effects: &[u8]| {
        for effect in Effect::decode(effects) {
            let mut encoded = Vec::new();
            effect.encode(&mut encoded);
            keys.insert(encoded);
        }
        Continue(())
    };
    keyspace.snapshot(|| Some(0), keep);
    assert_eq!(keys.len() as u64, keyspace.totals().keys);
    keys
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
    fn reclaim(&self) -> io::Result<bool> {
        read_only()
    }
    fn free_bytes(&self) -> Option<u64> {
        None
    }
    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.0.keys().cloned().collect())
    }
    fn open_to_read(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(File(self.0[name].clone())))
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

struct File(Vec<u8>);

impl DiskFile for File {
    fn drop_cache(&self) {}

    fn identity(&self) -> io::Result<(u64, u64)> {
        Ok((0, self.0.as_ptr() as u64))
    }
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        Read::read(&mut self.0.get(offset as usize..).unwrap_or_default(), buffer)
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
