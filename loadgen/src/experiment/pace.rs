//! The time left, from the trials' guessed costs and how those guesses have fared so far.

/// Until trials of this total cost have run, the estimate relies more on the guessed costs than on
/// the clock.
const TRUSTED_COST: f64 = 1.0;

pub struct TrialPace {
    total_cost: f64,
    finished_cost: f64,
    finished_seconds: f64,
}

impl TrialPace {
    pub fn new(total_cost: f64) -> TrialPace {
        TrialPace { total_cost, finished_cost: 0.0, finished_seconds: 0.0 }
    }

    pub fn finish(&mut self, cost: f64, seconds: f64) {
        self.finished_cost += cost;
        self.finished_seconds += seconds;
    }

    /// How much is done, `spent` seconds into a trial of that cost.
    pub fn fraction(&self, cost: f64, spent: f64) -> f64 {
        (self.finished_cost + cost.min(spent / self.seconds_per_cost())) / self.total_cost
    }

    pub fn seconds_left(&self, cost: f64, spent: f64) -> f64 {
        (1.0 - self.fraction(cost, spent)).max(0.0) * self.total_cost * self.seconds_per_cost()
    }

    fn seconds_per_cost(&self) -> f64 {
        (self.finished_seconds + TRUSTED_COST) / (self.finished_cost + TRUSTED_COST)
    }
}

pub fn spoken(seconds: f64) -> String {
    match seconds.round() as u64 {
        0..10 => format!("{seconds:.1} s"),
        whole @ 10..60 => format!("{whole} s"),
        whole @ 60..3600 => format!("{} min {} s", whole / 60, whole % 60),
        whole => format!("{} h {} min", whole / 3600, whole / 60 % 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_machine_stretches_the_estimate() {
        let mut pace = TrialPace::new(100.0);
        assert_eq!(spoken(pace.seconds_left(49.0, 0.0)), "1 min 40 s");
        pace.finish(49.0, 99.0);
        assert_eq!(spoken(pace.seconds_left(11.0, 0.0)), "1 min 42 s");
        assert_eq!(spoken(pace.seconds_left(11.0, 12.0)), "1 min 30 s");
        // A trial that overruns takes nothing from those to come.
        assert_eq!(spoken(pace.seconds_left(11.0, 500.0)), "1 min 20 s");
    }
}
