//! The study of counters.

use std::time::Duration;

use anyhow::{Result, ensure};
use skipkv_collections::counter::{COUNTERS, Counter, CounterKind, SloppyCounter};

use super::common::{ONE_TO_SIXTEEN, TIME, milliseconds};
use super::earlier;
use crate::experiment::study::{
    Design, Measure, MeasureKind, Mode, Parameter, Plot, Size, Spacing, Study, Trial, Varies,
};
use crate::output::grouped;
use crate::race::{Watch, race};

const SLOPPY_THREADS: u64 = 4;
/// The interval is prime, so that the samples spread evenly between two flushes to the global
/// value.
const SAMPLE_EVERY: u64 = 97;
const INCREMENT_COST: f64 = 12e-9;

const THREADS: Parameter = Parameter { varies: Varies::ThreadsAndWork, ..super::common::THREADS };
const THRESHOLD: Parameter = Parameter {
    name: "threshold",
    label: "Threshold S",
    spacing: Spacing::Multiplying,
    varies: Varies::Threshold,
};
const COUNTED: Measure = Measure {
    name: "percent_counted",
    label: "Increments counted (%)",
    unit: "%",
    kind: MeasureKind::Count {
        why_flat: "An exact counter never loses an increment, and the unsynchronised one loses \
                   them only while threads overlap.",
    },
};
const LAG: Measure = Measure {
    name: "mean_lag",
    label: "Mean lag (increments)",
    unit: "increments",
    kind: MeasureKind::Count {
        why_flat: "The threshold matters only if a thread adds enough to reach it.",
    },
};

pub const STUDY: Study = Study {
    name: "counters",
    title: "Unsynchronised, locked, atomic and sloppy counters",
    earlier: earlier::COUNTERS,
    design,
    plots: &[
        Plot {
            suffix: "",
            title: "Time for all increments (lower is better)",
            parameter: THREADS,
            measure: TIME,
        },
        Plot {
            suffix: "-counted",
            title: "The final count (exact counters coincide at 100 %)",
            parameter: THREADS,
            measure: COUNTED,
        },
        Plot {
            suffix: "-sloppy-time",
            title: "The sloppy counter's time (lower is better)",
            parameter: THRESHOLD,
            measure: TIME,
        },
        Plot {
            suffix: "-sloppy-lag",
            title: "The lag of the sloppy counter's global value",
            parameter: THRESHOLD,
            measure: LAG,
        },
    ],
};

fn design(size: Size) -> Design {
    let each = size.pick(1_000_000, 200_000);
    let at = |threads| COUNTERS.iter().map(move |kind| kind_trial(kind, threads, each));
    let thresholds = (0..=10).map(|power| threshold_trial(1 << power, each));
    Design {
        setup: format!(
            "Each thread adds one {} times. Then {SLOPPY_THREADS} threads do so on the sloppy \
             counter at each threshold S. Its lag is sampled all through a second, untimed run.",
            grouped(each)
        ),
        trials: ONE_TO_SIXTEEN.into_iter().flat_map(at).chain(thresholds).collect(),
    }
}

fn kind_trial(kind: &'static CounterKind, threads: u64, each: u64) -> Trial {
    Trial {
        mode: Mode::InProcess,
        structure: kind.name,
        parameter: THREADS.name,
        setting: threads,
        cost: (threads * each) as f64 * INCREMENT_COST,
        run: Box::new(move |_, watch| {
            let counter = kind.create();
            let elapsed = count(&*counter, kind.lossy, threads, each, watch)?;
            let counted = counter.value() as f64;
            Ok(vec![
                (TIME.name, milliseconds(elapsed)),
                ("counted", counted),
                (COUNTED.name, 100.0 * counted / (threads * each) as f64),
            ])
        }),
    }
}

fn threshold_trial(threshold: u64, each: u64) -> Trial {
    Trial {
        mode: Mode::InProcess,
        structure: "sloppy",
        parameter: THRESHOLD.name,
        setting: threshold,
        cost: (SLOPPY_THREADS * each) as f64 * INCREMENT_COST,
        run: Box::new(move |_, watch| {
            let counter = SloppyCounter::new(threshold);
            let elapsed = count(&counter, false, SLOPPY_THREADS, each, watch)?;
            let lag = mean_lag(threshold, SLOPPY_THREADS, each, watch)?;
            Ok(vec![(TIME.name, milliseconds(elapsed)), (LAG.name, lag)])
        }),
    }
}

fn count(
    counter: &dyn Counter,
    lossy: bool,
    threads: u64,
    each: u64,
    watch: Watch<'_>,
) -> Result<Duration> {
    let (_, elapsed) = race(0..threads, None, watch, |_, _| {
        (0..each).for_each(|_| counter.add(1));
        Ok(())
    })?;
    let (counted, total) = (counter.value(), (threads * each) as i64);
    let right = if lossy { (1..=total).contains(&counted) } else { counted == total };
    ensure!(right, "check failed: counted {counted} of {total} increments");
    Ok(elapsed)
}

/// The lag at the end would tell only whether the threshold divides the increments.
fn mean_lag(threshold: u64, threads: u64, each: u64, watch: Watch<'_>) -> Result<f64> {
    let (counter, samples) = (SloppyCounter::new(threshold), each / SAMPLE_EVERY);
    let (sums, _) = race(0..threads, None, watch, |_, _| {
        let sample = |_| {
            (0..SAMPLE_EVERY).for_each(|_| counter.add(1));
            // In this order, a thread that is paused between the two reads cannot inflate the lag.
            let exact = counter.exact();
            (exact - counter.approximate()).max(0)
        };
        Ok((0..samples).map(sample).sum::<i64>())
    })?;
    Ok(sums.iter().sum::<i64>() as f64 / (threads * samples) as f64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::race::unwatched;

    #[test]
    fn a_wrong_count_fails_the_run_unless_the_counter_may_lose() {
        let behind = |lossy| {
            let counter = SloppyCounter::new(1);
            counter.add(-1);
            count(&counter, lossy, 2, 50, &mut unwatched).map_err(|error| error.to_string())
        };
        assert_eq!(behind(false), Err("check failed: counted 99 of 100 increments".into()));
        assert!(behind(true).is_ok());
    }

    #[test]
    fn one_thread_lags_by_half_its_threshold() {
        let lag = |threshold| mean_lag(threshold, 1, 64 * SAMPLE_EVERY, &mut unwatched).unwrap();
        assert_eq!([1, 2, 64].map(lag), [0.0, 0.5, 31.5]);
    }
}
