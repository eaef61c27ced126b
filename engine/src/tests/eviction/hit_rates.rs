//! Seeded traces, played to a cache and to a model of exact LRU with as much room.

use std::collections::{BinaryHeap, VecDeque};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

const LIMIT: u64 = 4 << 20;
const VALUE: &[u8] = &[7; 980];
/// About how many such values fit.
const FIT: u64 = 3950;

/// The keys below this are kept for the popular ones.
const FIRST_NEW_KEY: u64 = 1 << 30;

#[derive(Default)]
struct Lru {
    /// The keys of the latest uses, oldest first. A key is held while it is among them.
    uses: VecDeque<u64>,
    /// How often each popular key is in `uses`, and each new one.
    counts: [Vec<u32>; 2],
    held: u64,
}

impl Lru {
    fn count(&mut self, key: u64) -> &mut u32 {
        let counts = &mut self.counts[usize::from(key >= FIRST_NEW_KEY)];
        let at = (key % FIRST_NEW_KEY) as usize;
        if at >= counts.len() {
            counts.append(&mut vec![0; at + 1]);
        }
        &mut counts[at]
    }

    fn holds(&mut self, key: u64) -> bool {
        *self.count(key) > 0
    }

    fn touch(&mut self, key: u64, room: u64) {
        self.held += u64::from(!self.holds(key));
        *self.count(key) += 1;
        self.uses.push_back(key);
        while self.held > room {
            let oldest = self.uses.pop_front().unwrap();
            *self.count(oldest) -= 1;
            self.held -= u64::from(!self.holds(oldest));
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Setup {
    evict: Evict,
    is_ascending: bool,
    has_ttl: bool,
    /// This share of the cache is first filled with keys that do not expire.
    lasting: f64,
}

const SCATTERED: Setup =
    Setup { evict: Evict::All, is_ascending: false, has_ttl: false, lasting: 0.0 };
const ASCENDING: Setup = Setup { is_ascending: true, has_ttl: true, ..SCATTERED };

/// Keys that are set and then read, with no `SET` after a miss. Gaps are shares of the room.
#[derive(Clone, Debug)]
struct Reads {
    gap: Range<f64>,
    times: u32,
    /// The share of the keys that are read at all.
    share: f64,
    /// With each write, one of this many hot keys is read too.
    hot: f64,
}

fn once_after(gap: f64) -> Reads {
    Reads { gap: gap..gap + 0.001, times: 1, share: 1.0, hot: 0.0 }
}

struct Player<'p, 'a> {
    access: &'p mut Access<'a>,
    setup: Setup,
    lru: Lru,
    room: u64,
    rng: SmallRng,
    next_key: u64,
    reads: u64,
    /// The cache's, and then the model's.
    hits: [u64; 2],
}

/// Returns the percentage of hits, and that of LRU.
fn play(setup: Setup, trace: impl FnOnce(&mut Player)) -> [f64; 2] {
    let budget = Budget { limit: LIMIT, evict: setup.evict };
    let space = keyspace_within(&BACKENDS[BACKENDS.len() - 1], budget);
    as_worker(&space, 0, |access| {
        let lasting = (setup.lasting * FIT as f64) as u64;
        (0..lasting).for_each(|key| set(access, format!("lasting:{key}"), VALUE, None));
        let (lru, rng, room) = (Lru::default(), SmallRng::seed_from_u64(1), FIT - lasting);
        let mut player = Player {
            access,
            setup,
            lru,
            room,
            rng,
            next_key: FIRST_NEW_KEY,
            reads: 0,
            hits: [0; 2],
        };
        trace(&mut player);
        player.hits.map(|hits| 100.0 * hits as f64 / player.reads as f64)
    })
}

impl Player<'_, '_> {
    fn name(&self, key: u64) -> u64 {
        if self.setup.is_ascending { key } else { key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 2 }
    }

    fn keys(&self, share: f64) -> u64 {
        (share * self.room as f64) as u64
    }

    fn store(&mut self, key: u64) {
        self.access.begin_command();
        let space = self.access.space;
        let on_pool = |Busy| {
            Access::new(space, 0, Caller::Blocking, &mut Scratch::default()).make_room(VALUE.len())
        };
        assert!(self.access.make_room(VALUE.len()).or_else(on_pool).unwrap());
        let (name, expires) = (self.name(key), self.setup.has_ttl.then(|| unix_millis() + HOUR));
        set(self.access, name, VALUE, expires);
        assert!(space.data_bytes() < LIMIT + LIMIT / 100);
    }

    /// Says whether the cache had the key, and whether the model did.
    fn read(&mut self, key: u64) -> [bool; 2] {
        let name = encode(self.name(key));
        let is_hit = self.access.fetch(&Probe::new(&name), |record| record.is_some()).unwrap();
        let is_model_hit = self.lru.holds(key);
        if is_model_hit {
            self.lru.touch(key, self.room);
        }
        self.reads += 1;
        self.hits = [self.hits[0] + u64::from(is_hit), self.hits[1] + u64::from(is_model_hit)];
        [is_hit, is_model_hit]
    }

    fn read_or_store(&mut self, key: u64) {
        if !self.read(key)[0] {
            self.store(key);
        }
        self.lru.touch(key, self.room);
    }

    /// Runs a part of the trace whose reads do not count.
    fn uncounted(&mut self, part: impl FnOnce(&mut Self)) {
        let counts = (self.reads, self.hits);
        part(self);
        (self.reads, self.hits) = counts;
    }

    fn read_later(&mut self, reads: &Reads, turnovers: u64) {
        let mut due = BinaryHeap::new();
        for now in 0..(turnovers * self.room) as i64 {
            let key = self.next_key;
            self.next_key += 1;
            self.store(key);
            self.lru.touch(key, self.room);
            let later = |player: &mut Self| {
                -now - (player.rng.random_range(reads.gap.clone()) * player.room as f64) as i64
            };
            if self.rng.random_bool(reads.share) {
                due.push((later(self), key, reads.times));
            }
            while let Some(&(_, key, times)) = due.peek().filter(|(at, ..)| -at <= now) {
                due.pop();
                self.read(key);
                due.extend((times > 1).then(|| (later(self), key, times - 1)));
            }
            if reads.hot > 0.0 {
                let key = self.rng.random_range(0..self.keys(reads.hot));
                self.read_or_store(key);
            }
        }
    }

    /// Ranks with a chance of about one over the rank, among six times as many keys as fit.
    fn zipf(&mut self, turnovers: u64) {
        for _ in 0..turnovers * self.room {
            let rank = (self.keys(6.0) as f64).powf(self.rng.random());
            self.read_or_store(rank as u64);
        }
    }

    fn crawl(&mut self, share: f64) {
        let keys = self.next_key..self.next_key + self.keys(share);
        self.next_key = keys.end;
        self.uncounted(|player| keys.for_each(|key| player.read_or_store(key)));
    }
}

#[track_caller]
fn assert_near_lru(setup: Setup, what: impl std::fmt::Debug, trace: impl FnOnce(&mut Player)) {
    let [hits, lru] = play(setup, trace);
    assert!(lru > 50.0 && hits > lru - 10.0, "{what:?}, {setup:?}: {hits:.1} against {lru:.1}");
}

#[track_caller]
fn assert_reads_near_lru(setups: &[Setup], all: &[Reads]) {
    for (&setup, reads) in setups.iter().flat_map(|setup| all.iter().map(move |r| (setup, r))) {
        assert_near_lru(setup, reads, |player| player.read_later(reads, 5));
    }
}

#[test]
fn keys_that_are_read_once_after_a_gap_are_kept_from_a_cold_start() {
    let mixed = Reads { gap: 0.0..0.7, ..once_after(0.0) };
    let all = [once_after(0.05), once_after(0.28), once_after(0.48), mixed];
    assert_reads_near_lru(&[SCATTERED, ASCENDING], &all);
}

#[test]
fn a_gap_of_nearly_all_that_fits_is_bridged_and_a_longer_one_loses_only_some_keys() {
    for (gap, least) in [(0.8, 85.0), (1.1, 50.0)] {
        for setup in [SCATTERED, ASCENDING] {
            let [hits, _] = play(setup, |player| player.read_later(&once_after(gap), 6));
            assert!(hits > least, "{gap}, {setup:?}: {hits:.1}");
        }
    }
}

#[test]
fn keys_are_kept_for_the_few_that_are_read_and_beside_a_hot_set() {
    let all = [Reads { share: 0.1, ..once_after(0.6) }, Reads { hot: 0.3, ..once_after(0.2) }];
    assert_reads_near_lru(&[SCATTERED, ASCENDING], &all);
}

#[test]
fn sessions_that_are_read_several_times_are_kept_until_their_last_read() {
    let uneven = Reads { gap: 0.0..0.2, times: 5, ..once_after(0.0) };
    assert_reads_near_lru(
        &[SCATTERED, ASCENDING],
        &[Reads { times: 2, ..once_after(0.3) }, uneven],
    );
}

#[test]
fn keys_with_an_expiry_time_make_the_most_of_the_room_that_the_others_leave() {
    for (lasting, is_ascending) in [(0.0, false), (0.5, true), (0.85, false)] {
        let setup = Setup { evict: Evict::Expiring, is_ascending, has_ttl: true, lasting };
        assert_reads_near_lru(&[setup], &[once_after(0.4)]);
    }
}

#[test]
fn a_working_set_that_shifts_is_followed() {
    for setup in [SCATTERED, ASCENDING] {
        assert_near_lru(setup, "shifts", |player| {
            let keys = player.keys(0.8);
            for at in 0..20 * player.room {
                let key = at / (4 * player.room) * keys + player.rng.random_range(0..keys);
                player.read_or_store(key);
            }
        });
    }
}

#[test]
fn missed_reads_alone_make_a_cache_of_popular_keys_turn_to_recent_ones() {
    for setup in [SCATTERED, ASCENDING] {
        assert_near_lru(setup, "after Zipf", |player| {
            player.uncounted(|player| player.zipf(12));
            player.read_later(&once_after(0.28), 5);
        });
    }
}

#[test]
fn popular_keys_are_kept_better_than_by_lru_also_through_a_crawl_and_after_other_work() {
    for (turnovers_before, crawl) in [(0, 0.0), (0, 1.7), (3, 1.7)] {
        let [hits, lru] = play(SCATTERED, |player| {
            player.uncounted(|player| player.read_later(&once_after(0.4), turnovers_before));
            player.uncounted(|player| player.zipf(12));
            player.crawl(crawl);
            player.zipf(8);
        });
        assert!(hits > lru + 1.5, "{turnovers_before}, {crawl}: {hits:.1} against {lru:.1}");
    }
}
