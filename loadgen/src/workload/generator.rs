//! One client's stream of requests.

use std::iter;
use std::sync::atomic::Ordering::Relaxed;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use super::{Distribution, Op, Request, Workload};

/// The skew that YCSB uses.
const ZIPF_EXPONENT: f64 = 0.99;

pub struct Generator<'w> {
    workload: &'w Workload,
    /// Each operation appears as many times as its weight, so that choosing one takes no branch.
    lottery: Vec<Op>,
    zipf: Zipf<f64>,
    rng: SmallRng,
    salt: u64,
}

impl<'w> Generator<'w> {
    pub fn new(workload: &'w Workload, seed: u64, client: usize) -> Generator<'w> {
        let shares = &workload.mixes[client % workload.mixes.len()].0;
        let salt = scramble(seed);
        Generator {
            workload,
            lottery: shares.iter().flat_map(|&(op, n)| iter::repeat_n(op, n as usize)).collect(),
            zipf: Zipf::new(workload.keys as f64, ZIPF_EXPONENT)
                .expect("there is at least one key"),
            rng: SmallRng::seed_from_u64(scramble(salt.wrapping_add(client as u64))),
            salt,
        }
    }

    /// The next `count` requests, all of which must be run.
    pub fn batch(&mut self, count: u64) -> impl Iterator<Item = Request> {
        let first = match self.workload.distribution {
            Distribution::Sequential | Distribution::EachOnce(_) => {
                self.workload.position.fetch_add(count, Relaxed)
            }
            _ => 0,
        };
        (first..first + count).map(|position| self.request(position))
    }

    #[inline]
    fn request(&mut self, position: u64) -> Request {
        // The high bits choose the operation, which leaves the low ones for the draw.
        let random = self.rng.random::<u64>();
        let ticket = scale(random, self.lottery.len() as u64);
        let op = self.lottery[ticket as usize];
        let key = match op {
            Op::Insert => self.workload.next_new.fetch_add(1, Relaxed),
            _ => self.key(position),
        };
        let length = match op {
            Op::Range => self.rng.random_range(self.workload.range_lengths.clone()),
            _ => 0,
        };
        Request { op, key, length, draw: random as u32 }
    }

    #[inline]
    fn key(&mut self, position: u64) -> u64 {
        let keys = self.workload.keys;
        match &self.workload.distribution {
            Distribution::Uniform => scale(self.rng.random(), keys),
            Distribution::Zipf => shuffle(self.rank() - 1, keys, 1),
            Distribution::Latest => self.workload.next_new.load(Relaxed) - self.rank(),
            Distribution::Sequential => position % keys,
            Distribution::EachOnce(places) => {
                let count = places.end - places.start;
                shuffle(places.start + shuffle(position % count, count, self.salt), keys, 0)
            }
        }
    }

    fn rank(&mut self) -> u64 {
        (self.rng.sample(self.zipf) as u64).clamp(1, self.workload.keys)
    }
}

/// Maps random bits evenly onto `0..limit`.
#[inline]
pub fn scale(random: u64, limit: u64) -> u64 {
    ((u128::from(random) * u128::from(limit)) >> 64) as u64
}

/// A number that looks unrelated to the one given.
#[inline]
pub fn scramble(number: u64) -> u64 {
    permute_bits(number, u64::BITS, 1)
}

/// Where `index` lands in a random-looking permutation of `0..len`, without storing one.
#[inline]
pub fn shuffle(mut index: u64, len: u64, salt: u64) -> u64 {
    let bits = (u64::BITS - (len - 1).leading_zeros()).max(1);
    // This is cycle walking: repeating the larger permutation until the result is in range keeps it
    // one-to-one.
    loop {
        index = permute_bits(index, bits, salt);
        if index < len {
            return index;
        }
    }
}

/// One-to-one on numbers of this many bits, as is each of its steps.
#[inline]
fn permute_bits(mut number: u64, bits: u32, salt: u64) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    for round in 0..3 {
        number = number.wrapping_add(salt ^ round).wrapping_mul(ODD) & (u64::MAX >> (64 - bits));
        number ^= number >> bits.div_ceil(2);
    }
    number
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::{Mix, Preset};

    fn keys(workload: &Workload, seed: u64, client: usize, count: u64) -> Vec<u64> {
        Generator::new(workload, seed, client).batch(count).map(|request| request.key).collect()
    }

    fn adding(keys: u64, distribution: Distribution) -> Workload {
        Workload::new(Mix::only(Op::Add), keys, distribution)
    }

    #[test]
    fn each_once_covers_every_key_across_clients() {
        for len in [1, 2, 3, 64, 1000, 1025] {
            let workload = adding(len, Distribution::EachOnce(0..len));
            let mut all = keys(&workload, 7, 0, len / 2);
            all.extend(keys(&workload, 7, 1, len - len / 2));
            all.sort();
            assert!(all.into_iter().eq(0..len), "{len}");
        }
    }

    #[test]
    fn each_once_gives_the_same_scattered_keys_in_another_order_for_another_seed() {
        let part = |seed| keys(&adding(1 << 31, Distribution::EachOnce(0..1000)), seed, 0, 1000);
        let (mut first, mut second) = (part(1), part(2));
        let rises = first.windows(2).filter(|pair| pair[0] < pair[1]).count();
        assert!((450..550).contains(&rises), "{rises}");
        assert_ne!(first, second);
        first.sort();
        second.sort();
        assert_eq!(first, second);
    }

    #[test]
    fn the_seed_and_the_client_fix_the_stream() {
        let workload = adding(1000, Distribution::Uniform);
        assert_eq!(keys(&workload, 1, 0, 50), keys(&workload, 1, 0, 50));
        assert_ne!(keys(&workload, 1, 0, 50), keys(&workload, 2, 0, 50));
        assert_ne!(keys(&workload, 1, 1, 50), keys(&workload, 2, 0, 50));
    }

    #[test]
    fn sequential_keys_climb_and_wrap() {
        assert_eq!(keys(&adding(3, Distribution::Sequential), 1, 0, 5), [0, 1, 2, 0, 1]);
    }

    #[test]
    fn zipf_gives_its_hottest_key_the_share_that_theory_says() {
        let mut counts = [0; 1000];
        for key in keys(&adding(1000, Distribution::Zipf), 1, 0, 20_000) {
            counts[key as usize] += 1;
        }
        let harmonic: f64 = (1..=1000).map(|rank| f64::from(rank).powf(-ZIPF_EXPONENT)).sum();
        let hottest = f64::from(*counts.iter().max().unwrap()) / 20_000.0;
        assert!((hottest - 1.0 / harmonic).abs() < 0.01, "{hottest}");
    }

    #[test]
    fn ycsb_d_inserts_upwards_and_reads_near_the_top() {
        let workload = Preset::D.workload(10_000);
        let (mut end, mut recent) = (10_000, 0);
        for request in Generator::new(&workload, 1, 0).batch(10_000) {
            if request.op == Op::Insert {
                assert_eq!(request.key, end);
                end += 1;
            } else if end - request.key <= 100 {
                recent += 1;
            }
        }
        assert!((10_400..10_600).contains(&end), "{end}");
        assert!(recent > 4000, "{recent}");
    }
}
