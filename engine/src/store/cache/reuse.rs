//! Works out how long new keys are worth keeping, from the ages at which sampled keys were wanted.
//!
//! The measure is hit density, as in Beckmann, Chen and Cidon's LHD: hits for each unit of room and
//! time. LHD ranks every key by it. Here it sets one number, the *window*: how long a new key may
//! wait for its first use. A longer window earns the hits of the new keys that it keeps, and loses
//! those of the used keys that the hand must evict to make room. The best window is the one with
//! the largest difference. Whole windows are compared, so a peak of requests beyond a stretch with
//! none is found at once, where a search in small steps would stop short.

/// Time is counted in periods. In this many, the new keys fill the cache once.
pub const PERIODS_PER_TURNOVER: usize = 32;
/// A new key is followed for longer than a turnover, since keys that are deleted take no room.
pub const LONGEST_WINDOW: usize = 3 * PERIODS_PER_TURNOVER;

/// Evidence loses half its weight in half a turnover.
const DECAY: f64 = 0.9576;
/// New keys must earn this many times what used keys do. A used key that stays goes on earning, and
/// a new one that is evicted has a second chance as a ghost, neither of which the samples show.
const BIAS: f64 = 2.0;
/// A gain must be this many standard deviations above chance.
const CONFIDENCE: f64 = 2.0;
/// Until the hand has evicted enough keys to tell, they are taken to earn this share of what a key
/// earns after its first use. That guess counts as this many samples.
const GUESSED_SHARE: f64 = 0.25;
const GUESSED_SAMPLES: f64 = 20.0;
/// A second use counts as at least this many periods after the first, which bounds that guess.
const SHORTEST_WAIT: usize = 4;
/// A longer window must gain this much more than a shorter one, so that stray hits do not set it.
const LEAST_IMPROVEMENT: f64 = 1.005;

/// What last happened to a sampled key. Its age counts from then.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Added,
    FirstUsed,
    /// The hand has evicted it, after it had been used.
    Evicted,
}

impl Stage {
    /// The age at which a sample is given up.
    pub fn horizon(self) -> usize {
        if self == Stage::Added { LONGEST_WINDOW } else { PERIODS_PER_TURNOVER }
    }
}

#[derive(Clone, Copy, Default)]
struct Tally {
    requests: f64,
    /// The periods that samples have spent waiting for a request.
    waiting: f64,
}

pub struct Reuse {
    /// There is one for each age.
    added: [Tally; LONGEST_WINDOW],
    first_used: Tally,
    evicted: Tally,
    /// How many new keys have been sampled.
    arrivals: f64,
    /// In how many periods new keys have been wanted, since that evidence last faded away.
    spells: u32,
    is_in_spell: bool,
}

impl Default for Reuse {
    fn default() -> Reuse {
        let none = Tally::default();
        Reuse {
            added: [none; LONGEST_WINDOW],
            first_used: none,
            evicted: none,
            arrivals: 0.0,
            spells: 0,
            is_in_spell: false,
        }
    }
}

impl Reuse {
    pub fn count_arrival(&mut self) {
        self.arrivals += 1.0;
    }

    pub fn count_request(&mut self, stage: Stage, age: usize) {
        self.is_in_spell |= stage == Stage::Added && age > 1;
        let tally = self.tally(stage, age);
        tally.requests += 1.0;
        if stage == Stage::FirstUsed {
            tally.waiting += SHORTEST_WAIT.saturating_sub(age) as f64;
        }
    }

    pub fn count_waiting(&mut self, stage: Stage, age: usize) {
        self.tally(stage, age).waiting += 1.0;
    }

    fn tally(&mut self, stage: Stage, age: usize) -> &mut Tally {
        debug_assert!(age < stage.horizon(), "a sample is given up at its horizon");
        match stage {
            Stage::Added => &mut self.added[age.min(LONGEST_WINDOW - 1)],
            Stage::FirstUsed => &mut self.first_used,
            Stage::Evicted => &mut self.evicted,
        }
    }

    /// Lets the evidence fade by one period.
    pub fn decay(&mut self) {
        // Subnormal numbers are slow, and a long crawl would reach them.
        let fade = |count: f64| if count < 1e-6 { 0.0 } else { count * DECAY };
        for tally in self.added.iter_mut().chain([&mut self.first_used, &mut self.evicted]) {
            *tally = Tally { requests: fade(tally.requests), waiting: fade(tally.waiting) };
        }
        self.arrivals = fade(self.arrivals);
        let has_faded = self.added[2..].iter().map(|tally| tally.requests).sum::<f64>() < 0.5;
        let spell = u32::from(std::mem::take(&mut self.is_in_spell));
        self.spells = if has_faded { 0 } else { self.spells.saturating_add(spell) };
    }

    /// The best window, if one beats the `usual` periods of probation. A key in the queue takes
    /// `overhead` times its own room.
    pub fn best_window(&self, usual: usize, overhead: f64) -> Option<usize> {
        // Keys that were loaded and then read are no sign that a crawl's keys will be.
        if self.spells < 2 {
            return None;
        }
        let (young, older) = self.added.split_at(usual);
        let room = self.arrivals * PERIODS_PER_TURNOVER as f64 / overhead
            - young.iter().map(|tally| tally.waiting).sum::<f64>();
        let price = BIAS * self.density_of_used_keys();
        let (mut best, mut best_gain) = (None, 0.0);
        let mut sum = Tally::default();
        for (window, tally) in (usual + 1..).zip(older) {
            sum.requests += tally.requests;
            sum.waiting += tally.waiting;
            let cost = price * sum.waiting;
            let chance = CONFIDENCE * (cost + 0.25).sqrt();
            // If the keys do not all fit, only some of them are kept that long.
            let kept = (room / sum.waiting.max(1.0)).clamp(0.0, 1.0);
            let gain = kept * (sum.requests - cost - chance);
            if gain > best_gain * LEAST_IMPROVEMENT {
                (best, best_gain) = (Some(window), gain);
            }
        }
        best
    }

    /// The hits that the coldest used keys would earn in a period, if they were kept.
    fn density_of_used_keys(&self) -> f64 {
        let guess = GUESSED_SHARE * self.first_used.requests / (self.first_used.waiting + 1.0);
        let weight = GUESSED_SAMPLES * PERIODS_PER_TURNOVER as f64;
        // It errs on the high side, because a window that is opened by chance costs many used keys.
        let requests = self.evicted.requests + self.evicted.requests.sqrt();
        (requests + guess * weight) / (self.evicted.waiting + weight)
    }
}
