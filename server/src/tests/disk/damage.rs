//! Files cut, flipped, zeroed and missing: what is a torn tail, and what stops the start.

use std::ops::ControlFlow;
use std::sync::Arc;

use skipkv_engine::disk::check::salvage;
use skipkv_engine::disk::device::Disk;
use skipkv_engine::disk::error::Error;
use skipkv_engine::disk::format::{FILE_HEADER_LEN, FRAME_HEADER_LEN, FileId, SECTOR};
use skipkv_engine::disk::record::{Checkpoint, Record};
use skipkv_engine::disk::replay::Contents;
use skipkv_engine::disk::writer::{Frame, Writer};
use skipkv_engine::disk::{Fsync, Store};
use skipkv_engine::{Cause, Cut, Effect, KeyOrder, Op, Selection, Value};

use super::simulated::{Image, Simulated};
use super::{Data, ONLY_WHEN_ASKED, apply, bare_keyspace, read, salvaged};

const SNAPSHOT: &str = "snapshot-00000002.skv";
const SEALED_LOG: &str = "log-00000002.skv";
const LAST_LOG: &str = "log-00000003.skv";

/// A snapshot, a sealed log and an open one, as after a snapshot that did not finish.
struct Sample {
    image: Image,
    /// After each file header and frame: the file, the offset, and the data up to there.
    stages: Vec<(String, usize, Data)>,
}

fn set<'a>(key: &'a [u8], value: &'a [u8], expires: Option<u64>) -> Op<'a> {
    Op::Set { key, value: Value::Flat(value), expires }
}

fn encode<'a>(effects: impl IntoIterator<Item = (u16, Op<'a>)>) -> Vec<u8> {
    let mut encoded = Vec::new();
    effects.into_iter().for_each(|(db, op)| Effect { db, op }.encode(&mut encoded));
    encoded
}

/// The effects of a sample's frames, which between them have every kind.
fn effects_of(stage: usize, value: &[u8]) -> Vec<u8> {
    let [key, old] = [stage, stage / 2].map(|number| format!("k{number}").into_bytes());
    let (key, old) = (&key[..], &old[..]);
    let cause = [Cause::Deleted, Cause::Expired, Cause::Evicted][stage % 3];
    let other = match stage % 5 {
        0 => (1, Op::Flush),
        1 => (1, Op::Patch { key, offset: 3, bytes: b"patch" }),
        2 => (1, Op::Expire { key, expires: Some(1 << 51) }),
        3 => (1, Op::RemoveRange(Selection::Prefix(b"k1"))),
        _ => {
            (0, Op::RemoveRange(Selection::Between(KeyOrder::Bytes, Cut::Lowest, Cut::After(old))))
        }
    };
    let last = set(key, value, value.is_empty().then_some(1 << 50));
    encode([(0, Op::Remove { key: old, cause }), (1, set(key, b"1", None)), other, (0, last)])
}

impl Sample {
    fn new() -> Self {
        let (disk, mut data, mut stages) = (Simulated::default(), Data::new(), Vec::new());
        for id in [FileId::snapshot(2), FileId::log(2), FileId::log(3)] {
            let fill = |writer: &mut Writer| {
                stages.push((id.name(), FILE_HEADER_LEN, data.clone()));
                // Zeros in the very last frame must not make damage there look like a torn write.
                let last = if id.name() == LAST_LOG { vec![0; 1100] } else { vec![7; 130] };
                for value in [&b""[..], b"\xA5\x00\xA5", &last] {
                    let (mut frame, revision) = (Frame::default(), stages.len() as u64);
                    let effects = effects_of(stages.len(), value);
                    if value.is_empty() {
                        frame.push(Record::Checkpoint(Checkpoint::start(
                            Some(7),
                            revision - 1,
                            KeyOrder::Numeric,
                        )));
                    }
                    frame.push(match id.name().as_str() {
                        SNAPSHOT => Record::Keys(&effects),
                        _ => Record::Revision(revision, &effects),
                    });
                    writer.write(&mut frame)?;
                    apply(&mut data, frame.payload());
                    stages.push((id.name(), writer.end.offset as usize, data.clone()));
                }
                if id.name() == LAST_LOG { Ok(()) } else { writer.seal() }
            };
            Writer::create(&disk, id, fill).unwrap();
        }
        Self { image: disk.image(), stages }
    }

    fn with(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) -> Image {
        let mut image = self.image.clone();
        change(image.get_mut(name).unwrap());
        image
    }

    /// Where the frame that holds this byte starts, and the data before that frame.
    fn before(&self, name: &str, offset: usize) -> (usize, &Data) {
        let mut stages = self.stages.iter().filter(|stage| stage.0 == name);
        let first = stages.next().unwrap();
        stages
            .rfind(|stage| stage.1 <= offset)
            .map_or((if offset < first.1 { 0 } else { first.1 }, &first.2), |(_, start, data)| {
                (*start, data)
            })
    }

    /// The start is refused with the right place, and salvage gives just what precedes it.
    #[track_caller]
    fn assert_damaged(&self, image: &Image, name: &str, at: usize) {
        let (start, intact) = self.before(name, at);
        match read(image) {
            Err(Error::Damaged { path, offset, .. }) if path.ends_with(name) => {
                assert_eq!(offset, start as u64, "byte {at} of {name}");
            }
            other => panic!("byte {at} of {name}: {other:?}"),
        }
        assert_eq!(&salvaged(image), intact, "byte {at} of {name}");
    }
}

/// Opens the directory as a server does, and gives the data that it then has in memory.
fn recover(disk: &Simulated) -> Result<Data, Error> {
    let keyspace = bare_keyspace(2);
    Store::open_on(Arc::new(disk.clone()), Fsync::Always, ONLY_WHEN_ASKED, &keyspace)?;
    let mut encoded = Vec::new();
    keyspace.snapshot(
        || Some(0),
        |effects| {
            Record::Keys(effects).encode(&mut encoded);
            ControlFlow::Continue(())
        },
    );
    let mut data = Data::new();
    apply(&mut data, &encoded);
    Ok(data)
}

#[test]
fn the_last_log_cut_at_any_byte_keeps_every_whole_frame() {
    let sample = Sample::new();
    for len in FILE_HEADER_LEN..=sample.image[LAST_LOG].len() {
        let disk = Simulated::holding(&sample.with(LAST_LOG, |log| log.truncate(len)));
        let (whole, data) = sample.before(LAST_LOG, len);
        assert_eq!(&recover(&disk).unwrap(), data, "cut at {len}");
        assert_eq!(disk.image(), sample.with(LAST_LOG, |log| log.truncate(whole)));
    }
}

#[test]
fn any_other_cut_is_damage() {
    let sample = Sample::new();
    for (name, bytes) in &sample.image {
        for len in 0..if name == LAST_LOG { FILE_HEADER_LEN } else { bytes.len() } {
            sample.assert_damaged(&sample.with(name, |file| file.truncate(len)), name, len);
        }
    }
}

#[test]
fn a_flipped_bit_in_any_byte_is_damage_and_never_a_torn_tail() {
    let sample = Sample::new();
    for (name, bytes) in &sample.image {
        for at in 0..bytes.len() {
            let mut image = sample.with(name, |file| file[at] ^= 1 << (at % 8));
            sample.assert_damaged(&image, name, at);
            if name == LAST_LOG {
                image.get_mut(name).unwrap().extend([0; 700]);
                sample.assert_damaged(&image, name, at);
            }
        }
    }
}

#[test]
fn a_flipped_bit_in_the_padding_loses_nothing() {
    let sample = Sample::new();
    let len = sample.image[LAST_LOG].len();
    for (padding, at) in [2, 700].into_iter().flat_map(|n| (0..n).map(move |at| (n, at))) {
        let image = sample.with(LAST_LOG, |log| {
            log.resize(len + padding, 0);
            log[len + at] ^= 1 << (at % 8);
        });
        // A bit here keeps both marks of a would-be header from reading as never written.
        let sector_end = (len + 1).next_multiple_of(SECTOR as usize);
        if (len + FRAME_HEADER_LEN - 1..sector_end).contains(&(len + at)) {
            sample.assert_damaged(&image, LAST_LOG, len + at);
        } else {
            let disk = Simulated::holding(&image);
            assert_eq!(&recover(&disk).unwrap(), sample.before(LAST_LOG, len).1, "byte {at}");
            assert_eq!(disk.image(), sample.image, "byte {at}");
        }
    }
}

#[test]
fn zeros_from_any_byte_to_the_end_are_padding_or_a_torn_tail() {
    let sample = Sample::new();
    let len = sample.image[LAST_LOG].len();
    for (from, extra) in (FILE_HEADER_LEN..=len).flat_map(|from| [(from, 0), (from, 700)]) {
        let image = sample.with(LAST_LOG, |log| {
            log.truncate(from);
            log.resize(len + extra, 0);
        });
        assert_eq!(&read(&image).unwrap(), sample.before(LAST_LOG, from).1, "zeros from {from}");
    }
}

#[test]
fn a_blank_sector_is_torn_in_the_last_frame_and_damage_before_it() {
    let disk = Simulated::default();
    let mut log = Writer::create_log(&disk, 1).unwrap();
    let mut frame = Frame::default();
    // Long enough that the search for a later frame takes several reads.
    frame.push(Record::Keys(&encode([(0, set(b"key", &vec![0xA5; 200_000], None))])));
    let sector = SECTOR as usize;
    let blanked = |range: std::ops::Range<usize>| {
        let mut image = disk.image();
        image.values_mut().for_each(|log| log[range.clone()].fill(0));
        read(&image)
    };
    let holes = [FILE_HEADER_LEN..sector, 3 * sector..4 * sector];
    log.write(&mut frame).unwrap();
    for hole in holes.clone() {
        assert_eq!(blanked(hole).unwrap(), Data::new());
    }
    log.write(&mut frame).unwrap();
    for hole in holes {
        assert!(matches!(blanked(hole), Err(Error::Damaged { offset: 24, .. })));
    }
}

#[test]
fn a_refused_start_changes_nothing() {
    let mut image = Sample::new().with(LAST_LOG, |log| log[FILE_HEADER_LEN + 30] ^= 1);
    image.insert("snapshot-00000003.skv.tmp".into(), b"draft".into());
    image.insert("log-00000001.skv".into(), b"superseded".into());
    let disk = Simulated::holding(&image);
    let error = recover(&disk).unwrap_err().with_remedy();
    assert!(error.contains(LAST_LOG) && error.contains("offset 24"), "{error}");
    assert!(error.contains("--salvage"), "{error}");
    assert_eq!(disk.image(), image);
}

#[test]
fn a_start_removes_leftovers_and_nothing_else() {
    let mut kept = Sample::new().image;
    for name in ["notes.tmp", "log-1.skv", "log-00000001.skv.bak", "log-00000000.skv"] {
        kept.insert(name.into(), b"not ours".into());
    }
    let mut image = kept.clone();
    image.insert("snapshot-00000003.skv.tmp".into(), b"draft".into());
    image.insert("log-00000001.skv".into(), b"superseded".into());
    let disk = Simulated::holding(&image);
    recover(&disk).unwrap();
    assert_eq!(disk.image(), kept);
}

#[test]
fn a_missing_file_is_named() {
    let sample = Sample::new();
    for name in [SNAPSHOT, SEALED_LOG, LAST_LOG] {
        let mut image = sample.image.clone();
        image.remove(name);
        assert!(matches!(read(&image), Err(Error::Missing(path)) if path.ends_with(name)));
        assert_eq!(&salvaged(&image), sample.before(name, 0).1);
    }
}

#[test]
fn a_file_under_another_name_or_a_repeated_frame_is_damage() {
    let sample = Sample::new();
    let renamed = sample.with(LAST_LOG, |log| log.clone_from(&sample.image[SEALED_LOG]));
    sample.assert_damaged(&renamed, LAST_LOG, 0);
    let repeated = sample.with(LAST_LOG, |log| log.extend_from_within(FILE_HEADER_LEN..));
    sample.assert_damaged(&repeated, LAST_LOG, sample.image[LAST_LOG].len());
}

#[test]
fn a_newer_format_is_refused_by_its_version() {
    let image = Sample::new().with(SEALED_LOG, |log| {
        log[8] = 4;
        let checksum = crc32fast::hash(&log[..20]);
        log[20..24].copy_from_slice(&checksum.to_le_bytes());
    });
    let error = read(&image).unwrap_err().with_remedy();
    assert!(error.contains(SEALED_LOG) && error.contains("format version 4"), "{error}");

    let (source, target) = (Simulated::holding(&image), Simulated::default());
    let salvaged = salvage(&source, &Contents::list(&source).unwrap(), &target);
    assert!(matches!(salvaged, Err(Error::Newer { version: 4, .. })));
    assert!(target.names().unwrap().is_empty());
}
