//! Cursors of the change feed through power cuts and a failing disk. Each is honoured exactly, or refused.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::faults::{fail_at, fail_if};
use super::simulated::{Cut, Room, Simulated, Step};
use super::{Connection, ONLY_WHEN_ASKED, Reply, eventually, serve};
use crate::Server;

/// All keys, as the feed has told of them.
#[derive(Clone, Debug)]
struct Mirror {
    cursor: String,
    keys: BTreeMap<String, String>,
}

fn pairs(listing: &Reply) -> BTreeMap<String, String> {
    listing.texts().chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect()
}

impl Mirror {
    fn of(server: &mut Connection) -> Mirror {
        let replies = server.ask_all(["MULTI", "RANGE - + WITHVALUES", "CHANGES - +", "EXEC"]);
        let [listing, start] = replies[3].items() else { panic!("{replies:?}") };
        Mirror { cursor: start.items()[0].to_string(), keys: pairs(listing) }
    }

    /// Applies one reply, and gives its changes without their revisions.
    fn poll(&mut self, server: &mut Connection, options: &str) -> Result<Vec<String>, String> {
        let reply = server.ask(&format!("CHANGES - + AFTER {} WITHVALUES {options}", self.cursor));
        let Reply::Array(reply) = reply else { return Err(reply.to_string()) };
        self.cursor = reply[0].to_string();
        let apply = |change: &Reply| {
            let change = change.texts();
            match &*change[1] {
                "set" => drop(self.keys.insert(change[2].clone(), change[3].clone())),
                "delrange" => self.keys.clear(),
                _ => assert!(self.keys.remove(&change[2]).is_some(), "{change:?}"),
            }
            change[1..3].join(" ")
        };
        Ok(reply[1].items().iter().map(apply).collect())
    }

    #[track_caller]
    fn catch_up(&mut self, server: &mut Connection) -> Result<Vec<String>, String> {
        let changes = self.poll(server, "")?;
        assert_eq!(self.keys, pairs(&server.ask("RANGE - + WITHVALUES")), "{changes:?}");
        Ok(changes)
    }
}

fn start(disk: &Simulated, fsync: &str) -> (Server, Connection) {
    let server = serve(disk, fsync, ONLY_WHEN_ASKED).unwrap();
    let connection = Connection::to(server.addr());
    (server, connection)
}

/// Each write leaves a key of its own, so that a gap shows. The snapshots come in between.
fn writes() -> impl Iterator<Item = String> {
    (0..9).map(|n| if n % 3 == 2 { "SAVE".into() } else { format!("MSET key{n} {n} last {n}") })
}

#[test]
fn a_power_cut_leaves_a_cursor_good_unless_it_takes_back_its_writes() {
    let mut random = SmallRng::seed_from_u64(15);
    for fsync in ["always", "never"] {
        let disk = Simulated::default();
        let (_running, mut server) = start(&disk, fsync);
        let first = Mirror::of(&mut server);
        let (latest, moments) = (Arc::new(Mutex::new(first.clone())), Arc::new(Mutex::new(vec![])));
        let seen = (latest.clone(), moments.clone());
        disk.before_each_step(move |disk, step| {
            seen.1
                .lock()
                .extend((step != Step::Read).then(|| (disk.state(), seen.0.lock().clone())));
            Ok(())
        });
        let mut mirror = first.clone();
        for write in writes() {
            server.check(&format!("{write} => OK"));
            mirror.catch_up(&mut server).unwrap();
            *latest.lock() = mirror.clone();
        }

        let (moments, mut refused) = (std::mem::take(&mut *moments.lock()), 0);
        assert!(moments.len() > 30, "{}", moments.len());
        for (state, latest) in moments {
            let disk = Simulated::holding(&state.after_power_cut(Cut::Dropped, &mut random));
            let (_running, mut server) = start(&disk, fsync);
            let has_lost_writes =
                pairs(&server.ask("RANGE - + WITHVALUES")).len() < latest.keys.len();
            let has_lost_start = server.ask("DBSIZE").integer() == 0 && fsync == "never";
            // The numbers of lost revisions are used again.
            Mirror::of(&mut server);
            (0..5).for_each(|n| server.check(&format!("SET later{n} {n} => OK")));
            for (mut mirror, is_lost) in [(first.clone(), false), (latest, has_lost_writes)] {
                match mirror.catch_up(&mut server) {
                    Ok(_) => assert!(!is_lost),
                    Err(error) => {
                        assert!(error.starts_with("-COMPACTED"), "{error}");
                        assert!(is_lost || has_lost_start, "{fsync}: {error}");
                        refused += usize::from(is_lost);
                    }
                }
            }
        }
        assert_eq!(refused > 0, fsync == "never");
    }
}

/// Fails one step under a writer and a blocked reader. Says if it came to that.
fn follows_through_a_failure(fsync: &str, failing: usize) -> bool {
    let disk = Simulated::default();
    let (running, mut server) = start(&disk, fsync);
    let (mut mirror, steps) = (Mirror::of(&mut server), Arc::new(AtomicUsize::new(0)));
    let counted = steps.clone();
    disk.before_each_step(move |_, step| match step {
        Step::Read | Step::Truncate => Ok(()),
        _ => fail_if(counted.fetch_add(1, SeqCst) == failing),
    });
    let mut reader = Connection::to(running.addr());
    thread::scope(|scope| {
        let writer = scope.spawn(|| writes().for_each(|write| drop(server.ask(&write))));
        while !writer.is_finished() {
            if let Err(error) = mirror.poll(&mut reader, "BLOCK 5") {
                assert!(error.starts_with("-MISCONF"), "{error}");
            }
        }
    });
    fail_at(&disk, &[]);
    server.check("SAVE => OK");
    mirror.catch_up(&mut reader).unwrap();

    server.check("SET after 1 => OK");
    mirror.catch_up(&mut start(&Simulated::holding(&disk.image()), fsync).1).unwrap();
    steps.load(SeqCst) > failing
}

#[test]
fn a_write_that_the_disk_refuses_is_never_shown() {
    for fsync in ["always", "everysec"] {
        let reached = (0..).take_while(|&step| follows_through_a_failure(fsync, step)).count();
        assert!(reached > 20, "{reached}");
    }
}

/// A server that refuses writes, and has since seen the key `brief` expire.
fn expire_during_failure(disk: &Simulated) -> (Server, Connection, Mirror) {
    let (running, mut server) = start(disk, "always");
    server.check("SET brief 1 EX 1000 => OK\n SET kept 1 => OK");
    let mirror = Mirror::of(&mut server);
    fail_at(disk, &[Step::Write]);
    server.check("DEL kept => -MISCONF...");
    running.shared.keyspace.skew_clock(2_000_000);
    eventually(|| server.ask("GET brief") == Reply::Nil);
    (running, server, mirror)
}

#[test]
fn keys_that_expire_while_writes_are_refused_are_reported_afterwards() {
    let disk = Simulated::default();
    let (_running, mut server, mut mirror) = expire_during_failure(&disk);
    server.check("SAVE => -ERR no snapshot...");
    fail_at(&disk, &[]);
    server.check("SAVE => OK");

    let mut retried = mirror.clone();
    assert_eq!(mirror.catch_up(&mut server).unwrap(), ["expired brief"]);
    let (_running, mut restarted) = start(&Simulated::holding(&disk.image()), "always");
    assert_eq!(retried.catch_up(&mut restarted).unwrap(), ["expired brief"]);
}

#[test]
fn readers_are_told_if_those_reports_are_lost_in_another_failure() {
    let disk = Simulated::default();
    let (running, mut server, mut mirror) = expire_during_failure(&disk);
    let keyspace = running.shared.keyspace.clone();
    disk.before_each_step(move |_, step| {
        fail_if(step == Step::Write && keyspace.write_refusal().is_none())
    });
    server.check("SAVE => OK");
    eventually(|| running.shared.store.as_ref().unwrap().status().log_failures == 2);
    fail_at(&disk, &[]);
    eventually(|| server.ask("SAVE").to_string() == "OK");
    assert!(mirror.catch_up(&mut server).unwrap_err().starts_with("-COMPACTED"));
}

#[test]
fn a_flush_of_a_full_disk_is_a_change_like_any_other() {
    let disk = Simulated::default();
    let (_running, mut server) = start(&disk, "always");
    let mut mirror = Mirror::of(&mut server);
    disk.set_capacity(Room { blocks: 12, ..disk.used() });
    let set = |key| format!("SET {key} {}", "v".repeat(3000));
    assert!((0..100).any(|key| matches!(server.ask(&set(key)), Reply::Error(_))));
    disk.set_capacity(disk.used());
    mirror.catch_up(&mut server).unwrap();
    server.check("FLUSHALL => OK");
    assert_eq!(mirror.catch_up(&mut server).unwrap(), ["delrange -"]);

    server.check("SET after 1 => OK");
    let (_running, mut restarted) = start(&Simulated::holding(&disk.image()), "always");
    assert_eq!(mirror.catch_up(&mut restarted).unwrap(), ["set after"]);
}

#[test]
fn a_waiter_is_woken_for_the_job_that_a_refused_pop_puts_back() {
    let disk = Simulated::default();
    let (running, mut server) = start(&disk, "always");
    server.check("MSET job 1 other 1 => OK");
    let (mut waiter, shared) = (Connection::to(running.addr()), running.shared.clone());
    disk.before_each_step(move |_, step| {
        eventually(|| step != Step::Sync || shared.clients.blocked() == 1);
        fail_if(step == Step::Sync)
    });
    server.send_bytes(b"POP j k\n");
    eventually(|| running.shared.keyspace.totals().keys == 1);
    waiter.send_bytes(b"POP j k BLOCK 0\n");
    eventually(|| running.shared.store.as_ref().unwrap().status().log_failure.is_some());
    fail_at(&disk, &[]);
    // It is told why it cannot have the job yet.
    for connection in [&mut server, &mut waiter] {
        let reply = connection.read().unwrap().to_string();
        assert!(reply.starts_with("-MISCONF"), "{reply}");
    }
    waiter.check("SAVE => OK\n POP j k BLOCK 0 => [job]");
}
