//! What a run measured.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::workload::Op;

/// The results of one kind of operation.
#[derive(Clone)]
pub struct Tally {
    pub count: u64,
    /// Those that found, added or removed something.
    pub hits: u64,
    /// The integers in their replies, added up modulo 2⁶⁴.
    pub sum: u64,
    nanos: Histogram<u64>,
}

impl Default for Tally {
    fn default() -> Tally {
        Tally {
            count: 0,
            hits: 0,
            sum: 0,
            nanos: Histogram::new(3).expect("3 digits are supported"),
        }
    }
}

impl Tally {
    #[inline]
    pub fn count_one(&mut self, hit: bool) {
        self.count += 1;
        self.hits += u64::from(hit);
    }

    #[inline]
    pub fn add_to_sum(&mut self, number: u64) {
        self.sum = self.sum.wrapping_add(number);
    }

    #[inline]
    pub fn record_latency(&mut self, nanos: u64) {
        self.nanos.record(nanos).expect("the histogram grows to fit");
    }

    /// The latency at a quantile, in microseconds; not a number if none was recorded.
    pub fn micros(&self, quantile: f64) -> f64 {
        match self.nanos.is_empty() {
            true => f64::NAN,
            false => self.nanos.value_at_quantile(quantile) as f64 / 1000.0,
        }
    }

    fn absorb(&mut self, other: &Tally) {
        self.count += other.count;
        self.hits += other.hits;
        self.add_to_sum(other.sum);
        self.nanos.add(&other.nanos).expect("the histogram grows to fit");
    }
}

#[derive(Default)]
pub struct Outcome {
    pub elapsed: Duration,
    /// In an open loop, the requests that were due but still waiting to be sent at the end.
    pub unsent: u64,
    tallies: [Tally; Op::ALL.len()],
}

impl Outcome {
    /// The sum of several threads' outcomes.
    pub fn merged(parts: &[Outcome], elapsed: Duration) -> Outcome {
        let mut whole = Outcome { elapsed, ..Outcome::default() };
        for part in parts {
            whole.unsent += part.unsent;
            whole.tallies.iter_mut().zip(&part.tallies).for_each(|(sum, tally)| sum.absorb(tally));
        }
        whole
    }

    pub fn tally(&self, op: Op) -> &Tally {
        &self.tallies[op as usize]
    }

    #[inline]
    pub fn tally_mut(&mut self, op: Op) -> &mut Tally {
        &mut self.tallies[op as usize]
    }

    /// Every kind of operation together.
    pub fn total(&self) -> Tally {
        let mut total = Tally::default();
        self.tallies.iter().for_each(|tally| total.absorb(tally));
        total
    }

    pub fn operations(&self) -> u64 {
        self.tallies.iter().map(|tally| tally.count).sum()
    }

    pub fn per_second(&self) -> f64 {
        self.operations() as f64 / self.elapsed.as_secs_f64()
    }

    pub fn added(&self) -> u64 {
        self.tally(Op::Add).hits + self.tally(Op::Insert).hits
    }

    pub fn removed(&self) -> u64 {
        self.tally(Op::Remove).hits + self.tally(Op::Pop).hits
    }

    /// How many keys the replies say there must now be. Wrong replies can make it negative.
    pub fn keys_after(&self, before: u64) -> i128 {
        i128::from(before) + i128::from(self.added()) - i128::from(self.removed())
    }
}

/// The middle value, or the mean of the middle two.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        len => values[(len - 1) / 2].midpoint(values[len / 2]),
    }
}
