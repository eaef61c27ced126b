//! A revision that is written in several chunks is in the log whole or not at all.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::faults::fail_if;
use super::simulated::{CUTS, Simulated, Step};
use super::{Connection, ONLY_WHEN_ASKED, read, serve};

/// It writes a little over 2 MiB. A value with a gap has sectors that are blank.
const COPIES: &str = "MULTI;COPY text a;COPY gap b;SET c 1;EXEC";

fn fill(server: &mut Connection) {
    server.ask_words(&["SET", "text", &"0123456789".repeat(110_000)]);
    server.check("SETRANGE gap 1100000 x => :1100001");
}

#[test]
fn a_power_cut_between_any_two_chunks_leaves_all_or_nothing() {
    let (disk, mut random) = (Simulated::default(), SmallRng::seed_from_u64(7));
    let running = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
    let mut server = Connection::to(running.addr());
    fill(&mut server);
    let before = read(&disk.image()).unwrap();
    let states = Arc::new(Mutex::new(Vec::new()));
    let recorded = states.clone();
    disk.before_each_step(move |disk, step| {
        recorded.lock().extend((step != Step::Read).then(|| disk.state()));
        Ok(())
    });
    server.ask_all(COPIES.split(';'));
    let after = read(&disk.image()).unwrap();
    let value = |key: &str| &after[&(0, key.into())];
    assert!(after.len() == 5 && value("a") == value("text") && value("b") == value("gap"));

    let states = std::mem::take(&mut *states.lock());
    assert!(states.len() >= 4, "three writes and a sync were expected");
    for (state, cut) in states[1..].iter().flat_map(|state| CUTS.map(|cut| (state, cut))) {
        let found = read(&state.after_power_cut(cut, &mut random)).unwrap();
        assert!(found == before || found == after, "{cut:?}");
    }
}

#[test]
fn a_chunk_that_the_disk_refuses_undoes_the_whole_revision() {
    let disk = Simulated::default();
    let running = serve(&disk, "never", ONLY_WHEN_ASKED).unwrap();
    let mut server = Connection::to(running.addr());
    fill(&mut server);
    let (before, writes) = (disk.image(), AtomicUsize::new(0));
    disk.before_each_step(move |_, step| {
        fail_if(step == Step::Write && writes.fetch_add(1, SeqCst) == 1)
    });
    let reply = server.ask_all(COPIES.split(';')).pop().unwrap().to_string();
    assert!(reply.starts_with("-MISCONF"), "{reply}");
    server.check("DBSIZE => :2");
    assert!(disk.image() == before);
}
