//! What a frame may hold, and the numbering of revisions.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use skipkv_engine::disk::format::FileId;
use skipkv_engine::disk::record::{Checkpoint, Position, Record};
use skipkv_engine::disk::replay::Contents;
use skipkv_engine::disk::writer::{Frame, Writer};
use skipkv_engine::{Cause, Cut, Effect, KeyOrder, Op, Selection, Value};

use super::simulated::{Image, Simulated};
use super::{Connection, ONLY_WHEN_ASKED, read, serve};

/// The history of each checkpoint, and the number of each revision.
fn history(image: &Image) -> (Vec<u128>, Vec<u64>) {
    let (disk, mut found) = (Simulated::holding(image), (Vec::new(), Vec::new()));
    let visit = |payload: &[u8]| {
        Record::decode(payload).for_each(|record| match record {
            Record::Checkpoint(checkpoint) => found.0.push(checkpoint.history),
            Record::Revision(number, _) => found.1.push(number),
            _ => {}
        });
        Ok(())
    };
    Contents::list(&disk).unwrap().replay(&disk, &mut Vec::new(), visit).unwrap();
    found
}

#[test]
fn revisions_count_on_over_restarts_and_snapshots_in_one_history() {
    let (disk, other) = (Simulated::default(), Simulated::default());
    let run = |disk: &Simulated, script: &str| {
        let server = serve(disk, "always", ONLY_WHEN_ASKED).unwrap();
        Connection::to(server.addr()).ask_all(script.split(';'));
        history(&disk.image())
    };
    let (first, revisions) = run(&disk, "SET a 1;DEL none;MULTI;SET b 1;SET c 1;EXEC;GET a");
    assert_eq!(revisions, [1, 2]);
    assert_eq!(run(&disk, "DELPREFIX b").1, [1, 2, 3]);
    assert_eq!(run(&disk, "SAVE"), (first.clone(), vec![]));
    assert_eq!(run(&disk, "INCR a"), (first.repeat(2), vec![4]));
    assert_ne!(run(&other, "SET a 1").0, first);
}

#[test]
fn another_history_or_a_revision_out_of_order_is_damage() {
    let start = |history| Record::Checkpoint(Checkpoint::start(Some(history), 5, KeyOrder::Bytes));
    for (next, fault) in [
        (start(2), "another server's data"),
        (Record::Revision(5, b""), "out of order"),
        (Record::Revision(u64::MAX >> 1, b""), "out of order"),
    ] {
        let (disk, mut frame) = (Simulated::default(), Frame::default());
        [start(1), next].into_iter().for_each(|record| frame.push(record));
        Writer::create(&disk, FileId::log(1), |log| log.write(&mut frame)).unwrap();
        let error = read(&disk.image()).unwrap_err().to_string();
        assert!(error.contains(fault), "{error}");
    }
}

type Parts = (u16, u8, Vec<u8>, Vec<u8>, u32);

fn effect((db, kind, key, bytes, number): &Parts) -> Effect<'_> {
    let expires = Some(u64::from(*number) << 20).filter(|_| number % 4 > 0);
    let cuts = [Cut::Lowest, Cut::Before(key), Cut::After(bytes), Cut::Highest];
    let [from, to] = [number % 4, number / 4 % 4].map(|which| cuts[which as usize]);
    let op = match kind % 10 {
        0 => Op::Set { key, value: Value::Flat(bytes), expires },
        1 => Op::Patch { key, offset: *number as usize >> 3, bytes },
        2 => Op::Expire { key, expires },
        3 => Op::Remove { key, cause: Cause::Deleted },
        4 => Op::Remove { key, cause: Cause::Expired },
        5 => Op::Remove { key, cause: Cause::Evicted },
        6 => Op::RemoveRange(Selection::Prefix(key)),
        7 => Op::RemoveRange(Selection::Between(KeyOrder::Bytes, from, to)),
        8 => Op::RemoveRange(Selection::Between(KeyOrder::Numeric, from, to)),
        _ => Op::Flush,
    };
    Effect { db: *db, op }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn effects_round_trip(parts: Vec<Parts>) {
        let (effects, mut bytes): (Vec<_>, _) = (parts.iter().map(effect).collect(), Vec::new());
        effects.iter().for_each(|effect| effect.encode(&mut bytes));
        prop_assert_eq!(Effect::count(&bytes), Some(effects.len() as u64));
        prop_assert_eq!(Effect::decode(&bytes).collect::<Vec<_>>(), effects);
    }

    #[test]
    fn any_bytes_under_a_good_checksum_are_read_whole_or_refused(payload: Vec<u8>) {
        let (disk, mut frame) = (Simulated::default(), Frame::default());
        frame.extend(&payload);
        Writer::create(&disk, FileId::log(1), |log| log.write(&mut frame)).unwrap();
        prop_assert_eq!(read(&disk.image()).is_ok(), Position::default().advance(&payload).is_ok());
    }
}
