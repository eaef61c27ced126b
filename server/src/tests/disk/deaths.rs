//! A thread that panics leaves nobody waiting, and nothing acknowledged falsely.

use std::thread;

use super::simulated::{Simulated, Step};
use super::{Connection, ONLY_WHEN_ASKED, Stall, eventually, read, serve, texts};
use crate::Server;

fn panic_at(disk: &Simulated, name: &'static str, fatal: Step) {
    disk.before_each_step(move |_, step| {
        assert!(step != fatal || thread::current().name() != Some(name), "the test ends {name}");
        Ok(())
    });
}

#[track_caller]
fn assert_halted(running: Server, cause: &str) {
    let refusal = format!(
        "-MISCONF cannot write to the data directory: {cause}. Writes are refused until a restart"
    );
    Connection::to(running.addr()).check(&format!(
        "SAVE => -ERR no snapshot was saved: {cause}
         SET later 1 => {refusal}
         FLUSHALL => {refusal}
         PING => PONG"
    ));
    running.shared.stop.notify_one();
    assert!(running.wait().unwrap_err().ends_with(cause));
}

const WRITER_DIED: &str = "the thread that wrote the log has died";

#[test]
fn writers_that_wait_for_a_dead_log_thread_get_errors() {
    for fatal in [Step::Write, Step::Sync] {
        let disk = Simulated::default();
        let running = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
        let send = |key| {
            let mut connection = Connection::to(running.addr());
            connection.send_bytes(format!("SET {key} 1\n").as_bytes());
            connection
        };
        let stall = Stall::at(&disk, Step::Sync);
        let mut first = send(0);
        stall.await_step();
        let waiting: Vec<_> = (1..10).map(send).collect();
        let mut bystander = Connection::to(running.addr());
        eventually(|| bystander.stat("keys") == 10);
        panic_at(&disk, "log", fatal);
        drop(stall);

        assert_eq!(first.read().unwrap().to_string(), "OK");
        for mut writer in waiting {
            assert!(writer.read().unwrap().to_string().contains(WRITER_DIED));
        }
        bystander.check("GET 1 => -MISCONF...");
        assert_halted(running, WRITER_DIED);
        assert_eq!(texts(read(&disk.image()).unwrap())["0"], "1");
    }
}

#[test]
fn reads_go_on_if_the_log_thread_died_with_no_write_under_way() {
    let disk = Simulated::default();
    let running = serve(&disk, "everysec", ONLY_WHEN_ASKED).unwrap();
    let (mut server, stall) = (Connection::to(running.addr()), Stall::at(&disk, Step::Sync));
    server.check("SET a 1 => OK");
    stall.await_step();
    server.check("SET b 2 => OK");
    panic_at(&disk, "log", Step::Sync);
    drop(stall);
    eventually(|| running.shared.keyspace.write_refusal().is_some());
    server.check("MGET a b => [1, 2]");
    assert_halted(running, WRITER_DIED);
}

#[test]
fn a_dead_snapshot_thread_answers_save_and_stops_writes() {
    for fatal in [Step::Create, Step::Write, Step::Rename, Step::Remove] {
        let disk = Simulated::default();
        let running = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
        let mut server = Connection::to(running.addr());
        server.check("SET a 1 => OK");
        panic_at(&disk, "snapshot", fatal);
        server.check("SAVE => -ERR no snapshot was saved: the snapshot thread has died");
        server.check("GET a => 1");
        assert!(server.ask("INFO").to_string().contains("rdb_bgsave_in_progress:0"));
        assert_halted(running, "the snapshot thread has died");
        assert_eq!(texts(read(&disk.image()).unwrap()).len(), 1);
    }
}
