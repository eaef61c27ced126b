//! The runs behind one plot, reduced to a median and a range at each point.

use std::collections::{BTreeMap, BTreeSet};

use crate::experiment::results::ResultRow;
use crate::experiment::study::{Mode, Plot};
use crate::outcome::median;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

/// One structure's results by setting.
pub type Curve = BTreeMap<u64, Spread>;

pub struct Panel {
    pub mode: Mode,
    /// One for each of the summary's structures.
    pub curves: Vec<Curve>,
}

pub struct Summary {
    pub structures: Vec<String>,
    pub settings: BTreeSet<u64>,
    pub panels: Vec<Panel>,
}

impl Summary {
    /// There is none if no row belongs in the plot.
    pub fn of(plot: &Plot, rows: &[ResultRow]) -> Option<Summary> {
        let belongs = |row: &&ResultRow| {
            row.parameter == plot.parameter.name && row.measure == plot.measure.name
        };
        let rows: Vec<_> = rows.iter().filter(belongs).collect();
        let mut structures = Vec::new();
        for row in &rows {
            if !structures.contains(&row.structure) {
                structures.push(row.structure.clone());
            }
        }
        let panel = |mode| {
            let curve = |structure| {
                curve(rows.iter().filter(|row| row.mode == mode && &row.structure == structure))
            };
            Panel { mode, curves: structures.iter().map(curve).collect() }
        };
        let modes = Mode::ALL.into_iter().filter(|&mode| rows.iter().any(|row| row.mode == mode));
        let panels: Vec<_> = modes.map(panel).collect();
        let settings = rows.iter().map(|row| row.setting).collect();
        (!panels.is_empty()).then_some(Summary { structures, settings, panels })
    }

    /// The least and the most of every run.
    pub fn extremes(&self) -> (f64, f64) {
        let spreads = self.panels.iter().flat_map(|panel| &panel.curves).flat_map(Curve::values);
        spreads.fold((f64::MAX, 0.0), |(low, high), at| (low.min(at.low), high.max(at.high)))
    }
}

/// Whether the values differ by no more than a third, as two runs of one trial can.
pub fn are_close(values: impl IntoIterator<Item = f64>) -> bool {
    let widen = |(low, high): (f64, f64), value| (low.min(value), high.max(value));
    let (low, high) = values.into_iter().fold((f64::MAX, 0.0), widen);
    3.0 * high <= 4.0 * low
}

fn curve<'r>(rows: impl Iterator<Item = &'r &'r ResultRow>) -> Curve {
    let mut runs = BTreeMap::<u64, Vec<f64>>::new();
    rows.for_each(|row| runs.entry(row.setting).or_default().push(row.value));
    let spread = |values: Vec<f64>| Spread {
        low: values.iter().copied().fold(f64::MAX, f64::min),
        high: values.iter().copied().fold(0.0, f64::max),
        median: median(values),
    };
    runs.into_iter().map(|(setting, values)| (setting, spread(values))).collect()
}
