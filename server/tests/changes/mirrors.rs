//! Mirrors of several ranges follow random writes, through lost connections and crashes.
//!
//! `MIRROR_SEEDS=100..200` runs other seeds than the usual one.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Mutex;
use std::thread;

use rand::RngExt;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rustix::process::Signal;
use skipkv_collections::BACKENDS;
use skipkv_testkit::{Change, Connection, Folder, Mirror, Page, effort, eventually, seeds, start};

use super::writes::Writes;

/// A database and a listing for each mirror.
const RANGES: [(u8, &str); 8] = [
    (0, "RANGE - +"),
    (0, "RANGE (4 [50"),
    (0, "RANGE [40 (user:10"),
    (0, "PREFIX 4"),
    (0, "PREFIX user:"),
    (1, "RANGE - +"),
    (1, "PREFIX -"),
    (1, r#"PREFIX "a\xff""#),
];

/// Little room for the data, and enough for all of the history.
const FLAGS: [&str; 4] =
    ["--threads=3", "--max-memory=64KiB", "--evict=all", "--history-size=1GiB"];

fn mirror_seeds() -> Range<u64> {
    seeds("MIRROR_SEEDS", 0..1)
}

/// One run of a server. It has an address until the clients are to stop.
struct Run(Mutex<Option<SocketAddr>>);

impl Run {
    /// Repeats `step` until the run is over, on a new connection whenever it fails.
    fn repeat(&self, db: u8, mut step: impl FnMut(&mut Connection) -> io::Result<()>) {
        // Connecting under the lock keeps a client from dialling a port that has been given up.
        let connect = || self.0.lock().unwrap().map(Connection::to);
        while let Some(mut client) = connect() {
            let mut outcome = client.try_ask_all([format!("SELECT {db}")]).map(drop);
            while outcome.is_ok() && self.0.lock().unwrap().is_some() {
                outcome = step(&mut client);
            }
            assert!(!outcome.is_err_and(|cause| cause.kind() == ErrorKind::WouldBlock), "no reply");
        }
    }
}

/// Ends a run when dropped, so also at a panic.
struct Ending<'a>(&'a Run);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.0.lock().map(|mut addr| addr.take()).ok();
    }
}

struct Follower {
    db: u8,
    listing: &'static str,
    numeric: bool,
    random: SmallRng,
    /// Writers flush, so it may have to list the keys again.
    expects_flushes: bool,
    /// With a cursor, and all that it has seen since.
    mirror: Option<(Mirror, String, Vec<Change>)>,
    kinds: BTreeSet<String>,
}

impl Follower {
    fn step(&mut self, client: &mut Connection) -> io::Result<()> {
        let Some((mirror, ..)) = &mut self.mirror else {
            let mirror = Mirror::start(client, self.listing, self.numeric)?;
            let first = mirror.cursor.clone();
            self.mirror = Some((mirror, first, Vec::new()));
            return Ok(());
        };
        let limit = *[1, 2, 7, 1000].choose(&mut self.random).unwrap();
        let request = mirror.request(&mirror.cursor, limit) + " BLOCK 10";
        let changes = match self.random.random_range(0..24) {
            0 => return client.send_all([request]).and(Err(ErrorKind::ConnectionAborted.into())),
            1..4 => mirror.audit_unless_compacted(client)?,
            _ => Page::unless_compacted(&client.try_ask_all([request])?[0]).map(|page| {
                let mut excess = page.changes.iter().skip(limit - 1).map(|change| change.revision);
                assert!(excess.next() >= excess.max(), "a revision past LIMIT {limit}");
                mirror.apply(&page);
                page.changes
            }),
        };
        self.note(changes);
        Ok(())
    }

    /// `None` stands for `COMPACTED`.
    fn note(&mut self, changes: Option<Vec<Change>>) {
        let Some(changes) = changes else {
            assert!(self.expects_flushes, "{} was compacted", self.listing);
            self.kinds.insert("compacted".into());
            self.mirror = None;
            return;
        };
        let (mirror, first, seen) = self.mirror.as_mut().unwrap();
        self.kinds.extend(changes.iter().map(|change| change.kind.clone()));
        if self.expects_flushes && changes.iter().any(|change| change.text() == "delrange - +") {
            (*first, *seen) = (mirror.cursor.clone(), Vec::new());
        } else {
            seen.extend(changes);
        }
    }

    /// Once the writers have stopped, the mirror becomes equal to the range. Reading everything
    /// again in the largest pages gives the same changes.
    fn finish(&mut self, client: &mut Connection) {
        client.run(&format!("SELECT {}", self.db));
        eventually(|| {
            while self.mirror.is_none() {
                self.step(client).unwrap();
            }
            let (mirror, ..) = self.mirror.as_mut().unwrap();
            let changes = mirror.audit_unless_compacted(client).unwrap();
            let is_settled = !mirror.entries.values().any(|entry| entry.expires_within(60_000));
            self.note(changes);
            is_settled && self.mirror.is_some()
        });
        let (mirror, first, seen) = self.mirror.as_ref().unwrap();
        let (mut again, mut cursor) = (Vec::new(), first.clone());
        while again.len() < seen.len() {
            let page = client.page(&mirror.request(&cursor, 1 << 30));
            assert_ne!(page.changes, [], "after change {} of {}", again.len(), self.listing);
            again.extend(page.changes);
            cursor = page.cursor;
        }
        for (at, change) in seen.iter().enumerate() {
            assert_eq!(again.get(at), Some(change), "change {at} of {}", self.listing);
        }
    }
}

/// The clients of one server, which outlive its runs.
struct Clients {
    followers: [Follower; RANGES.len()],
    writers: [Writes; 2],
    operator: Writes,
}

impl Clients {
    fn new(seed: u64, order: &str, flushes: bool) -> Clients {
        let mut random = SmallRng::seed_from_u64(seed);
        let followers = RANGES.map(|(db, listing)| {
            let (numeric, random) = (order == "numeric", SmallRng::from_rng(&mut random));
            Follower {
                db,
                listing,
                numeric,
                random,
                expects_flushes: flushes,
                mirror: None,
                kinds: BTreeSet::new(),
            }
        });
        let [writers @ .., operator] = [(); 3].map(|()| Writes::new(random.random(), flushes));
        Clients { followers, writers, operator }
    }

    /// Writes and follows while the operator writes too, kills clients and sends `chore`. Calls
    /// `last` while requests are still under way.
    fn work(&mut self, addr: SocketAddr, chore: &str, last: impl FnOnce()) {
        let (run, mut operator) = (&Run(Mutex::new(Some(addr))), Connection::to(addr));
        thread::scope(|scope| {
            let ending = Ending(run);
            for writes in &mut self.writers {
                scope.spawn(|| {
                    run.repeat(0, |client| client.try_ask_all(writes.pipeline()).map(drop))
                });
            }
            // The first listings are taken among writes.
            for _ in 0..10 {
                operator.ask_all(self.operator.pipeline());
            }
            for follower in &mut self.followers {
                scope.spawn(|| run.repeat(follower.db, |client| follower.step(client)));
            }
            for round in 0..34 * effort() {
                operator.ask_all(self.operator.pipeline());
                match round % 34 {
                    14 => operator.run("CLIENT KILL TYPE normal"),
                    32 => operator.run(chore),
                    _ => {}
                }
            }
            drop(ending);
            last();
        });
    }

    /// Gives the kinds of change that the mirrors met.
    fn finish(mut self, client: &mut Connection) -> BTreeSet<String> {
        client.run("CLIENT KILL TYPE normal");
        eventually(|| client.stat("connections") == 1);
        self.followers.iter_mut().for_each(|follower| follower.finish(client));
        self.followers.into_iter().flat_map(|follower| follower.kinds).collect()
    }
}

#[track_caller]
fn assert_every_kind(kinds: BTreeSet<String>) {
    let all = ["del", "delrange", "evicted", "expired", "patch", "set", "ttl"];
    assert_eq!(Vec::from_iter(kinds), all);
}

#[test]
fn mirrors_stay_equal_on_every_backend() {
    let mut kinds = BTreeSet::new();
    for seed in mirror_seeds() {
        for (backend, number) in BACKENDS.iter().zip(seed * BACKENDS.len() as u64..) {
            let order = ["bytes", "numeric"][(seed + number) as usize % 2];
            println!("seed {seed}, {}, {order} order", backend.name);
            let server =
                start(&[FLAGS, ["--backend", backend.name, "--key-order", order]].concat());
            let mut clients = Clients::new(number, order, false);
            clients.work(server.addr(), "DBSIZE", || ());
            kinds.extend(clients.finish(&mut Connection::to(server.addr())));
        }
    }
    assert_every_kind(kinds);
}

#[test]
fn mirrors_stay_equal_through_snapshots_and_kills() {
    assert_every_kind(mirror_through_snapshots_and_kills(false));
}

#[test]
fn mirrors_that_list_again_when_a_flush_has_taken_their_values_stay_equal() {
    let mut kinds = mirror_through_snapshots_and_kills(true);
    for seed in mirror_seeds() {
        let server = start(&[&FLAGS[..], &["--key-order=numeric"]].concat());
        let mut clients = Clients::new(seed, "numeric", true);
        clients.work(server.addr(), "DBSIZE", || ());
        kinds.extend(clients.finish(&mut Connection::to(server.addr())));
    }
    assert!(["compacted", "delrange", "set"].iter().all(|kind| kinds.contains(*kind)), "{kinds:?}");
}

fn mirror_through_snapshots_and_kills(flushes: bool) -> BTreeSet<String> {
    let mut kinds = BTreeSet::new();
    for seed in mirror_seeds() {
        for (order, number) in ["numeric", "bytes"].into_iter().zip(2 * seed..) {
            let (folder, mut clients) = (Folder::new(), Clients::new(!number, order, flushes));
            let spawn =
                |fsync| folder.spawn(&[FLAGS, ["--fsync", fsync, "--key-order", order]].concat());
            for (fsync, chore) in
                [("everysec", "DBSIZE"), ("always", "SAVE"), ("never", "BGSAVE SCHEDULE")]
            {
                println!("seed {seed}, {order} order, --fsync {fsync}");
                let (process, _) = spawn(fsync);
                clients.work(process.addr, chore, || process.signal(Signal::KILL));
                let (_, logs) = process.wait();
                assert!(!logs.contains("panicked"), "{logs}");
            }
            kinds.extend(clients.finish(&mut spawn("never").1));
        }
    }
    kinds
}
