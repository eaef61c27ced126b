//! What a run found, in sentences. They are plain text, and may hold names from a CSV file.

use super::summary::{Curve, Panel, Summary, are_close};
use crate::experiment::study::{Counterpart, MeasureKind, Plot};
use crate::output::figure;

/// One panel of a plot.
#[derive(Clone, Copy)]
pub struct View<'v> {
    pub plot: &'v Plot,
    pub summary: &'v Summary,
    pub panel: &'v Panel,
}

impl<'v> View<'v> {
    /// The figures to show beside an earlier finding, if the run has them.
    pub fn counterpart(self, counterpart: Counterpart) -> Option<String> {
        match counterpart {
            Counterpart::Change(names) => self.changes(names),
            Counterpart::At(setting, names) => self.ranking(setting, names),
            Counterpart::AtLast(names) => self.ranking(*self.summary.settings.last()?, names),
        }
    }

    /// Names the best and the worst structure at the last setting. If there is nothing to rank, it
    /// says how the curves changed.
    pub fn headline(self) -> Option<String> {
        let last = *self.summary.settings.last()?;
        match (self.plot.measure.kind, &self.ranked(last, &[])[..]) {
            (
                MeasureKind::Time | MeasureKind::Rate | MeasureKind::Memory,
                &[(best, first), .., (worst, last_place)],
            ) => Some(format!(
                "At {}, the results ran from {} for {best} to {} for {worst}.",
                self.setting(last),
                self.amount(first),
                self.amount(last_place)
            )),
            _ => self.changes(&[]).or_else(|| self.ranking(last, &[])),
        }
    }

    /// The curves of these structures, or of all if none is named.
    pub fn curves(self, names: &[&str]) -> impl Iterator<Item = (&'v str, &'v Curve)> {
        let all = self.summary.structures.iter().map(String::as_str).zip(&self.panel.curves);
        all.filter(move |(name, _)| names.is_empty() || names.contains(name))
    }

    pub fn setting(self, setting: u64) -> String {
        self.plot.parameter.varies.phrase(setting, self.panel.mode)
    }

    fn amount(self, value: f64) -> String {
        format!("{} {}", figure(value), self.plot.measure.unit)
    }

    fn changes(self, names: &[&str]) -> Option<String> {
        let (first, last) = (self.summary.settings.first()?, self.summary.settings.last()?);
        let change = |(name, curve): (&str, &Curve)| {
            let (from, to) = (curve.get(first)?.median, curve.get(last)?.median);
            Some(match from == to {
                true => format!("{name} was {} at both ends", self.amount(to)),
                false => {
                    format!(
                        "{name} went from {} to {}{}",
                        figure(from),
                        self.amount(to),
                        times(to, from)
                    )
                }
            })
        };
        let changes: Vec<_> = self.curves(names).filter_map(change).collect();
        (first < last && !changes.is_empty()).then(|| {
            format!("From {} to {}, {}.", self.setting(*first), self.setting(*last), list(&changes))
        })
    }

    fn ranking(self, setting: u64, names: &[&str]) -> Option<String> {
        let ranked = self.ranked(setting, names);
        let &(_, first) = ranked.first()?;
        let place = |(index, &(name, value)): (usize, &(&str, f64))| match index {
            0 => format!("{name} {}", self.amount(value)),
            _ => format!("{name} {}{}", figure(value), times(value, first)),
        };
        let places: Vec<_> = ranked.iter().enumerate().map(place).collect();
        let is_tie = matches!(self.plot.measure.kind, MeasureKind::Time | MeasureKind::Rate)
            && ranked.len() > 1
            && are_close(ranked.iter().map(|&(_, value)| value));
        let verdict = if is_tie { " That is too close to rank them." } else { "" };
        Some(format!("At {}: {}.{verdict}", self.setting(setting), list(&places)))
    }

    /// The medians at a setting: rates from the highest, and all else from the lowest.
    fn ranked(self, setting: u64, names: &[&str]) -> Vec<(&'v str, f64)> {
        let median = |(name, curve): (_, &Curve)| Some((name, curve.get(&setting)?.median));
        let mut ranked: Vec<_> = self.curves(names).filter_map(median).collect();
        ranked.sort_by(|a, b| a.1.total_cmp(&b.1));
        if self.plot.measure.kind == MeasureKind::Rate {
            ranked.reverse();
        }
        ranked
    }
}

/// The ratio in brackets, if there is one.
fn times(value: f64, base: f64) -> String {
    if base > 0.0 { format!(" (×{})", figure(value / base)) } else { String::new() }
}

/// `a`, `a and b`, or `a, b and c`.
pub fn list(items: &[impl AsRef<str>]) -> String {
    let items: Vec<_> = items.iter().map(AsRef::as_ref).collect();
    match &items[..] {
        [rest @ .., last] if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => items.concat(),
    }
}
