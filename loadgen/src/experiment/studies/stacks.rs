//! The study of stacks.

use std::iter;

use anyhow::{Context, Result, ensure};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use skipkv_collections::stack::{STACKS, Stack, StackKind};

use super::common::{THREADS, TIME, milliseconds};
use super::earlier;
use crate::experiment::study::{
    Design, Measure, MeasureKind, Measures, Mode, Plot, Size, Study, Trial,
};
use crate::output::grouped;
use crate::race::{Watch, race, share};

const OPENING_PUSHES: u64 = 1000;
const ELIMINATIONS: Measure = Measure {
    name: "eliminations",
    label: "Eliminations (pairs)",
    unit: "pairs",
    kind: MeasureKind::Count {
        why_flat: "A push and a pop can meet only if both back off at the same moment, which \
                   takes several cores.",
    },
};

pub const STUDY: Study = Study {
    name: "stacks",
    title: "Locked, lock-free, backoff and elimination stacks",
    earlier: earlier::STACKS,
    design,
    plots: &[
        Plot {
            suffix: "",
            title: "Time for all operations (lower is better)",
            parameter: THREADS,
            measure: TIME,
        },
        Plot {
            suffix: "-eliminations",
            title: "Pushes that went straight to a pop",
            parameter: THREADS,
            measure: ELIMINATIONS,
        },
    ],
};

fn design(size: Size) -> Design {
    let total = size.pick(10_000_000, 500_000);
    let trial = |threads, kind: &'static StackKind| Trial {
        mode: Mode::InProcess,
        structure: kind.name,
        parameter: THREADS.name,
        setting: threads,
        cost: total as f64 * 80e-9,
        run: Box::new(move |seed, watch| {
            let mut measures = run(&*kind.create(), threads as usize, total, seed, watch)?;
            measures.retain(|&(name, _)| name != ELIMINATIONS.name || kind.name == "elimination");
            Ok(measures)
        }),
    };
    let at = |threads| STACKS.iter().map(move |kind| trial(threads, kind));
    Design {
        setup: format!(
            "The threads share {} operations. Each begins with {} pushes, then pushes or pops by \
             the toss of a coin.",
            grouped(total),
            grouped(OPENING_PUSHES)
        ),
        trials: [1, 2, 4, 8, 16, 32].into_iter().flat_map(at).collect(),
    }
}

/// The thread that pushed it, and how many that thread had pushed before.
type Value = (u32, u32);

fn run(
    stack: &dyn Stack<Value>,
    threads: usize,
    total: u64,
    seed: u64,
    watch: Watch<'_>,
) -> Result<Measures> {
    let (histories, elapsed) = race(0..threads, None, watch, |thread, _| {
        let quota = share(total, thread, threads);
        let mut coin = SmallRng::seed_from_u64(seed << 32 | thread as u64);
        let (mut pushes, mut popped) = (0, Vec::with_capacity(quota as usize));
        for done in 0..quota {
            if done < OPENING_PUSHES || coin.random() {
                stack.push((thread as u32, pushes));
                pushes += 1;
            } else {
                popped.extend(stack.pop());
            }
        }
        Ok((pushes, popped))
    })?;
    let eliminations = stack.eliminations();
    let (pushes, popped): (Vec<_>, Vec<_>) = histories.into_iter().unzip();
    let left = iter::from_fn(|| stack.pop());
    check(&pushes, popped.into_iter().flatten().chain(left)).context("check failed")?;
    Ok(vec![(TIME.name, milliseconds(elapsed)), (ELIMINATIONS.name, eliminations as f64)])
}

/// Checks that what came off the stack is what each thread pushed, once each.
fn check(pushes: &[u32], came_off: impl Iterator<Item = Value>) -> Result<()> {
    let mut seen: Vec<_> = pushes.iter().map(|&count| vec![false; count as usize]).collect();
    for value @ (thread, number) in came_off {
        let seen = seen.get_mut(thread as usize).and_then(|seen| seen.get_mut(number as usize));
        let seen = seen.with_context(|| format!("{value:?} was popped but never pushed"))?;
        ensure!(!*seen, "{value:?} was popped twice");
        *seen = true;
    }
    let lost = seen.iter().flatten().filter(|&&seen| !seen).count();
    ensure!(lost == 0, "{lost} pushed values were neither popped nor left on the stack");
    Ok(())
}

#[cfg(test)]
mod tests {
    use skipkv_collections::stack::LockedStack;

    use super::*;
    use crate::race::unwatched;

    /// Does something else with one value than push it once.
    struct Faulty(LockedStack<Value>, &'static [Value]);

    impl Stack<Value> for Faulty {
        fn push(&self, value: Value) {
            let values = if value == (1, 7) { self.1 } else { &[value] };
            values.iter().for_each(|&value| self.0.push(value));
        }

        fn pop(&self) -> Option<Value> {
            self.0.pop()
        }
    }

    #[test]
    fn a_stack_that_loses_repeats_or_invents_a_value_fails_the_run() {
        let verdict = |instead| {
            let result = run(&Faulty(LockedStack::new(), instead), 2, 5000, 1, &mut unwatched);
            result.map(drop).map_err(|error| format!("{error:#}"))
        };
        assert_eq!(verdict(&[(1, 7)]), Ok(()));
        assert!(verdict(&[]).unwrap_err().contains("1 pushed values were neither"));
        assert!(verdict(&[(1, 7), (1, 7)]).unwrap_err().contains("popped twice"));
        assert!(verdict(&[(1, 7), (2, 0)]).unwrap_err().contains("never pushed"));
    }
}
