//! Who waits for a slow disk and who does not, and snapshots that nobody asked for.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::simulated::{Simulated, Step};
use super::{Connection, ONLY_WHEN_ASKED, Policy, Stall, eventually, read, serve, texts};
use crate::tests::assert_silent;

#[test]
fn no_reply_shows_a_write_before_its_sync_and_writers_share_the_next() {
    let disk = Simulated::default();
    let server = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
    let send = |request: &str| {
        let mut connection = Connection::to(server.addr());
        connection.send_bytes(format!("{request}\n").as_bytes());
        connection
    };
    let stall = Stall::at(&disk, Step::Sync);
    let mut waiting = vec![(send("SET a 1"), "OK")];
    stall.await_step();
    let reads = [("GET a", "1"), ("MGET a z", "[1, nil]"), ("COUNT a a", ":1"), ("ADD a", ":0")];
    waiting.extend(reads.map(|(request, reply)| (send(request), reply)));
    waiting.extend((0..10).map(|key| (send(&format!("SET {key} 1")), "OK")));

    let mut bystander = Connection::to(server.addr());
    eventually(|| bystander.stat("keys") == 11);
    // Waits for the writes under way, whose keys are counted before their records are queued.
    waiting.push((send("DBSIZE"), ":11"));
    eventually(|| bystander.ask("STATS").to_string().contains("cmd_dbsize"));
    waiting.iter().for_each(|(connection, _)| assert_silent(connection));
    let syncs = stall.steps.clone();
    drop(stall);
    for (mut connection, reply) in waiting {
        assert_eq!(connection.read().unwrap().to_string(), reply);
    }
    assert_eq!(syncs.load(SeqCst), 2);
}

#[test]
fn writes_go_on_during_a_snapshot_and_are_not_in_it() {
    let disk = Simulated::default();
    let server = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
    let (mut saver, mut writer) = (Connection::to(server.addr()), Connection::to(server.addr()));
    writer.check("SET a before => OK");
    let stall = Stall::at(&disk, Step::Remove);
    saver.send_bytes(b"SAVE\n");
    stall.await_step();
    writer.check(
        "SET a after => OK
         BGSAVE => -ERR Background save already in progress",
    );
    assert_silent(&saver);
    let mut image = disk.image();
    image.remove("log-00000002.skv");
    assert_eq!(texts(super::salvaged(&image))["a"], "before");

    writer.check("BGSAVE SCHEDULE => Background saving scheduled");
    drop(stall);
    assert_eq!(saver.read().unwrap().to_string(), "OK");
    eventually(|| writer.ask("INFO").to_string().contains("rdb_saves:2"));
}

#[test]
fn a_snapshot_of_many_frames_shows_the_instant_of_its_log() {
    let disk = Simulated::default();
    let server = serve(&disk, "never", ONLY_WHEN_ASKED).unwrap();
    let mut writer = Connection::to(server.addr());
    writer.ask_all((0..3000).map(|key| format!("SET {key} {}", "x".repeat(500))));
    writer.check("SELECT 2 => OK\n SET flushed 1 => OK");
    let before = read(&disk.image()).unwrap();

    // Once the first frame is in the file, change keys on both sides of where the snapshot is.
    let (addr, changes) = (server.addr(), Arc::new(AtomicUsize::new(0)));
    let made = changes.clone();
    disk.before_each_step(move |disk, _| {
        let is_snapshot = std::thread::current().name() == Some("snapshot");
        let begun =
            || disk.image().get("snapshot-00000002.skv.tmp").is_some_and(|file| file.len() > 100);
        if is_snapshot && made.load(SeqCst) == 0 && begun() {
            made.fetch_add(1, SeqCst);
            Connection::to(addr).check(
                "MSET 0 new 2999 new 5000 new => OK
                 DELRANGE 2500 2509 => :10
                 APPEND 2600 more => :504
                 EXPIRE 2601 1000 => :1
                 MOVE 2602 1 => :1
                 SELECT 2 => OK
                 FLUSHDB => OK
                 SET late 1 => OK",
            );
        }
        Ok(())
    });
    writer.check("SAVE => OK");
    assert_eq!(changes.load(SeqCst), 1);
    let mut image = disk.image();
    let after = texts(read(&image).unwrap());
    assert_eq!((after.len(), after["2600"].len(), &*after["2/late"]), (2992, 504, "1"));
    image.remove("log-00000002.skv");
    assert!(super::salvaged(&image) == before);
}

#[test]
fn the_folder_follows_the_data_and_not_its_history() {
    let disk = Simulated::default();
    let server = serve(&disk, "never", Policy { slack: 10_000, ..ONLY_WHEN_ASKED }).unwrap();
    let mut writer = Connection::to(server.addr());
    let size = || disk.image().values().map(Vec::len).sum::<usize>();
    let value = "x".repeat(1000);
    writer.ask_all((0..300).map(|_| format!("SET rewritten {value}")));
    eventually(|| size() < 13_000);
    writer.ask_all((0..300).map(|key| format!("SET {key} {value}")));
    assert!(size() > 300_000);
    writer.check("FLUSHALL => OK");
    eventually(|| size() < 10_000);
}

#[test]
fn writes_and_messages_that_wait_for_the_disk_count_as_clients_memory() {
    const LEN: usize = 2 << 20;
    let disk = Simulated::default();
    let server = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
    let [mut writer, mut script, mut observer] = [(); 3].map(|()| Connection::to(server.addr()));
    let mut counted = || observer.info("used_memory_clients").parse::<usize>().unwrap() / LEN;
    let stall = Stall::at(&disk, Step::Sync);
    writer.send(&format!(r#"EVAL "redis.call('SET','k',('x'):rep({LEN}))" 0"#));
    stall.await_step();
    eventually(|| counted() == 1);
    script.send(&format!(r#"EVAL "redis.call('PUBLISH','c',('x'):rep({LEN}))" 0"#));
    eventually(|| counted() == 2);
    drop(stall);
    assert_eq!([writer.next_reply(), script.next_reply()], ["nil", "nil"]);
    eventually(|| counted() == 0);
}
