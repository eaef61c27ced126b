//! The lines of the Markdown table, and the targets that they are held to.

use std::time::Duration;

use crate::output::figure;

pub const HEADER: &str = "\
| Row | Measure | skipkv | Against | Ratio | Target | Met | Beside it |
| --- | --- | ---: | ---: | ---: | --- | --- | --- |";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    RatioAtLeast(f64),
    RatioAtMost(f64),
    /// A limit on skipkv's own figure.
    AtMost(f64),
}

/// Whose figure skipkv's is divided by.
pub enum Rival {
    /// Redis or Valkey.
    Peer,
    /// skipkv under these other conditions.
    Itself(&'static str),
}

pub struct Line {
    /// What was measured, and its unit.
    pub measure: String,
    pub ours: f64,
    pub against: (Rival, f64),
    pub beside: String,
}

impl Line {
    pub fn against_redis(measure: String, [ours, redis]: [f64; 2], beside: String) -> Line {
        Line { measure, ours, against: (Rival::Peer, redis), beside }
    }

    pub fn markdown(&self, row: &str, peer: &str, target: Option<Target>) -> String {
        let Line { measure, ours, against: (rival, theirs), beside } = self;
        let whose = match rival {
            Rival::Peer => peer,
            Rival::Itself(conditions) => conditions,
        };
        let ratio = ours / theirs;
        let verdict = |met| if met { "yes" } else { "**no**" };
        let (target, met) = match target {
            None => (String::new(), ""),
            Some(Target::RatioAtLeast(low)) => (format!("ratio ≥ {low}"), verdict(ratio >= low)),
            Some(Target::RatioAtMost(high)) => (format!("ratio ≤ {high}"), verdict(ratio <= high)),
            Some(Target::AtMost(high)) => (format!("≤ {high}"), verdict(*ours <= high)),
        };
        let [ours, theirs, ratio] = [*ours, *theirs, ratio].map(figure);
        format!(
            "| {row} | {measure} | {ours} | {whose} {theirs} | {ratio} | {target} | {met} | {beside} |"
        )
    }
}

/// skipkv's figure and then the other.
pub fn both(figures: [f64; 2]) -> String {
    figures.map(figure).join(" vs ")
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(figures: [f64; 2], target: Target) -> String {
        Line::against_redis("m".into(), figures, "b".into()).markdown("r", "Redis", Some(target))
    }

    #[test]
    fn a_line_has_both_figures_their_ratio_and_a_verdict() {
        assert_eq!(
            line([3000.0, 1000.0], Target::RatioAtLeast(3.0)),
            "| r | m | 3,000 | Redis 1,000 | 3.00 | ratio ≥ 3 | yes | b |"
        );
    }

    #[test]
    fn a_near_miss_or_a_missing_figure_does_not_meet_its_target() {
        for (figures, target) in [
            ([2999.0, 1000.0], Target::RatioAtLeast(3.0)),
            ([1001.0, 1000.0], Target::RatioAtMost(1.0)),
            ([56.1, 112.0], Target::AtMost(56.0)),
            ([f64::NAN, 1.0], Target::RatioAtMost(1.0)),
        ] {
            assert!(line(figures, target).contains("**no**"), "{figures:?}");
        }
    }
}
