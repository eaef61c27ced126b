//! The shapes of keys, and the ways of choosing among them.

use std::cmp::Ordering;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use crate::timing::BATCH;

/// A key in bytewise order, in the form that suits the generic peers best: stored inline, and
/// compared as an integer if it is eight bytes long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<const N: usize>(pub [u8; N]);

impl<const N: usize> Key<N> {
    pub fn from_slice(bytes: &[u8]) -> Self {
        Key(bytes.try_into().expect("the keys of one map have one length"))
    }
}

impl<const N: usize> Ord for Key<N> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (self.0[..].try_into(), other.0[..].try_into()) {
            (Ok(this), Ok(other)) => u64::from_be_bytes(this).cmp(&u64::from_be_bytes(other)),
            _ => self.0.cmp(&other.0),
        }
    }
}

impl<const N: usize> PartialOrd for Key<N> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Makes the key with a given number. Keys sort as their numbers do.
pub trait Shape<const N: usize>: Fn(u64) -> Key<N> + Copy + Send + Sync + 'static {}

impl<const N: usize, F: Fn(u64) -> Key<N> + Copy + Send + Sync + 'static> Shape<N> for F {}

pub fn integer(number: u64) -> Key<8> {
    Key(number.to_be_bytes())
}

pub fn user(number: u64) -> Key<17> {
    ending_in(*b"user:000000000000", number)
}

pub fn url(number: u64) -> Key<64> {
    ending_in(*b"https://www.example.com/catalogue/products/by-number/00000000000", number)
}

fn ending_in<const N: usize>(mut template: [u8; N], mut number: u64) -> Key<N> {
    for digit in template.iter_mut().rev().take(8) {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
    Key(template)
}

/// The numbers below `space` in a scattered order, the same every time.
pub fn scattered(space: u64) -> Vec<u64> {
    let mut numbers: Vec<u64> = (0..space).collect();
    numbers.shuffle(&mut SmallRng::seed_from_u64(0));
    numbers
}

pub fn uniform(space: u64, rng: &mut SmallRng) -> [u64; BATCH] {
    std::array::from_fn(|_| rng.random_range(0..space))
}

/// Numbers with YCSB's skew, drawn beforehand because a draw costs as much as a hot lookup.
pub struct ZipfDraws(Vec<u64>);

impl ZipfDraws {
    pub fn new(space: u64) -> ZipfDraws {
        // Hot keys should be neither neighbours nor the first ones inserted.
        let mut by_rank = scattered(space);
        let mut rng = SmallRng::seed_from_u64(1);
        by_rank.shuffle(&mut rng);
        let ranks = Zipf::new(space as f64, 0.99).expect("the key space is not empty");
        let draws = rng.sample_iter(ranks).map(|rank| by_rank[rank as usize - 1]);
        ZipfDraws(draws.take(1 << 21).collect())
    }

    pub fn batch(&self, rng: &mut SmallRng) -> [u64; BATCH] {
        let start = rng.random_range(0..=self.0.len() - BATCH);
        std::array::from_fn(|offset| self.0[start + offset])
    }
}
