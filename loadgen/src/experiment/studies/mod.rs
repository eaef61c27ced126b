//! The one list of studies.

mod common;
mod counters;
mod earlier;
mod mixes;
mod skiplists;
mod stacks;

use super::study::Study;

pub static STUDIES: &[Study] = &[
    mixes::MIXED,
    skiplists::BY_THREADS,
    skiplists::BY_SIZE,
    skiplists::MEMORY,
    mixes::DENSITY,
    mixes::FIXED_TOTAL,
    mixes::FIXED_EACH,
    mixes::BY_WRITES,
    mixes::BY_THREADS,
    stacks::STUDY,
    counters::STUDY,
];

#[cfg(test)]
mod tests {
    use skipkv_collections::BACKENDS;

    use super::*;
    use crate::experiment::study::{Counterpart, Size};

    #[test]
    fn each_earlier_finding_points_at_something_that_its_study_measures() {
        for study in STUDIES {
            let trials = (study.design)(Size::Full).trials;
            for finding in study.earlier.findings {
                let plot = study.plots.iter().find(|plot| plot.suffix == finding.plot).unwrap();
                let (setting, names) = match finding.here {
                    Counterpart::At(setting, names) => (Some(setting), names),
                    Counterpart::Change(names) | Counterpart::AtLast(names) => (None, names),
                };
                let measured: Vec<_> = (trials.iter())
                    .filter(|trial| trial.parameter == plot.parameter.name)
                    .filter(|trial| setting.is_none_or(|setting| setting == trial.setting))
                    .map(|trial| trial.structure)
                    .collect();
                let has_all = names.iter().all(|name| measured.contains(name));
                assert!(!measured.is_empty() && has_all, "{}", finding.text);
            }
        }
    }

    #[test]
    fn each_study_has_its_full_number_of_trials() {
        let lists = BACKENDS.iter().filter(|backend| backend.linear).count();
        let skiplists = BACKENDS.len() - lists;
        let expected = [
            ("mixed", 2 * 5 * BACKENDS.len()),
            ("skiplist-threads", 2 * 3 * skiplists),
            ("skiplist-sizes", 2 * 4 * skiplists),
            ("skiplist-memory", 2 * skiplists),
            ("list-density", 2 * 9 * 3),
            ("list-fixed-total", 2 * 5 * 3),
            ("list-fixed-each", 2 * 5 * 3),
            ("list-writes", 2 * 5 * lists),
            ("list-threads", 2 * 5 * lists),
            ("stacks", 6 * 5),
            ("counters", 5 * 4 + 11),
        ];
        let count = |study: &Study| (study.name, (study.design)(Size::Full).trials.len());
        assert_eq!(STUDIES.iter().map(count).collect::<Vec<_>>(), expected);
    }
}
