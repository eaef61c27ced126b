//! An axis with ticks where a reader would put them.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use crate::output::{figure, grouped};

/// Values further apart than this would flatten the lower curves on a linear axis.
const WIDEST_LINEAR_RATIO: f64 = 8.0;
/// The share of an axis left free at each end, so that no marker sits on the frame.
const INSET: f64 = 0.04;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Scale {
    Linear,
    Log,
    /// Linear up to one and logarithmic from there, so that zero has a place.
    LogFromZero,
}

impl Scale {
    fn position(self, value: f64) -> f64 {
        match self {
            Scale::Linear => value,
            Scale::Log => value.log10(),
            Scale::LogFromZero if value < 1.0 => value / 2.0,
            Scale::LogFromZero => 0.5 + value.log10(),
        }
    }
}

#[derive(Clone)]
pub struct Axis {
    pub label: String,
    scale: Scale,
    /// In rising order, and never empty. The first and the last are the ends.
    ticks: Vec<(f64, String)>,
    inset: f64,
}

impl Axis {
    fn new(label: &str, scale: Scale, ticks: impl IntoIterator<Item = f64>, inset: f64) -> Axis {
        let label = match scale {
            Scale::Linear => label.into(),
            _ => format!("{label}, log scale"),
        };
        let ticks = ticks.into_iter().map(|tick| (tick, tick_label(tick))).collect();
        Axis { label, scale, ticks, inset }
    }

    /// A tick at each setting.
    pub fn settings(label: &str, settings: impl Iterator<Item = u64>, multiplying: bool) -> Axis {
        let ticks: Vec<_> = settings.map(|setting| setting as f64).collect();
        let scale = if multiplying && ticks[0] > 0.0 { Scale::Log } else { Scale::Linear };
        Axis::new(label, scale, ticks, INSET)
    }

    /// Each name at minus its index, which puts the first on top.
    pub fn names(names: &[String]) -> Axis {
        let ticks = names.iter().enumerate().rev().map(|(at, name)| (-(at as f64), name.clone()));
        let inset = 0.5 / names.len() as f64;
        Axis { label: String::new(), scale: Scale::Linear, ticks: ticks.collect(), inset }
    }

    pub fn from_zero(label: &str, high: f64) -> Axis {
        let high = if high > 0.0 { high.max(1e-4) } else { 1.0 };
        let step = round_numbers(&[1, 2, 5]).find(|step| 6.0 * step >= high).unwrap_or(high);
        let ticks = (0..=(high / step).ceil() as u32).map(|index| f64::from(index) * step);
        Axis::new(label, Scale::Linear, ticks, 0.0)
    }

    /// Whichever scale shows values from `low` to `high` best.
    pub fn values(label: &str, (low, high): (f64, f64), is_count: bool) -> Axis {
        if is_count && low < 1.0 && high > WIDEST_LINEAR_RATIO {
            let powers = (0..=high.log10().ceil() as i32).map(|power| 10f64.powi(power));
            return Axis::new(label, Scale::LogFromZero, [0.0].into_iter().chain(powers), 0.0);
        }
        if low < 1e-4 || high <= WIDEST_LINEAR_RATIO * low {
            return Axis::from_zero(label, high);
        }
        let digits: &[u8] = if high > 1000.0 * low { &[1] } else { &[1, 2, 5] };
        let first = round_numbers(digits).take_while(|&tick| tick <= low).last().unwrap_or(low);
        let last = round_numbers(digits).find(|&tick| tick >= high).unwrap_or(high);
        let ticks = round_numbers(digits).filter(|tick| (first..=last).contains(tick));
        Axis::new(label, Scale::Log, ticks, 0.0)
    }
}

/// Each digit times each power of ten, rising.
fn round_numbers(digits: &[u8]) -> impl Iterator<Item = f64> {
    (-5..20).flat_map(move |power| digits.iter().map(move |&d| f64::from(d) * 10f64.powi(power)))
}

fn tick_label(value: f64) -> String {
    match value.fract() == 0.0 {
        true => grouped(value as u64),
        false => figure(value).trim_end_matches('0').trim_end_matches('.').into(),
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let Range { start, end } = self.range();
        let [start, end, at] = [start, end, *value].map(|value| self.scale.position(value));
        let along =
            if end > start { (at - start) / (end - start) } else { 0.5 + (at - start) / 2.0 };
        let along = (self.inset + along * (1.0 - 2.0 * self.inset)).clamp(0.0, 1.0);
        from + (along * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        match hint.weight().allow_light_points() {
            true => Vec::new(),
            false => self.ticks.iter().map(|&(value, _)| value).collect(),
        }
    }

    fn range(&self) -> Range<f64> {
        self.ticks[0].0..self.ticks[self.ticks.len() - 1].0
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|(tick, _)| tick == value);
        tick.map(|(_, label)| label.clone()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scale_follows_the_values() {
        for (extremes, is_count, scale, labels) in [
            ((30.0, 100.0), false, Scale::Linear, "0 20 40 60 80 100"),
            ((0.2, 0.55), false, Scale::Linear, "0 0.1 0.2 0.3 0.4 0.5 0.6"),
            ((0.3, 12.0), false, Scale::Log, "0.2 0.5 1 2 5 10 20"),
            ((2.0, 9000.0), false, Scale::Log, "1 10 100 1,000 10,000"),
            ((0.0, 700.0), true, Scale::LogFromZero, "0 1 10 100 1,000"),
            ((0.0, 0.0), true, Scale::Linear, "0 0.2 0.4 0.6 0.8 1"),
        ] {
            let axis = Axis::values("", extremes, is_count);
            let ticks: Vec<_> = axis.ticks.iter().map(|(_, label)| label.as_str()).collect();
            assert_eq!((axis.scale, ticks.join(" ").as_str()), (scale, labels));
        }
    }

    #[test]
    fn a_log_axis_spaces_doublings_evenly() {
        let axis = Axis::settings("Threads", [1, 2, 4].into_iter(), true);
        assert_eq!([1.0, 2.0, 4.0].map(|value| axis.map(&value, (0, 100))), [4, 50, 96]);
    }
}
