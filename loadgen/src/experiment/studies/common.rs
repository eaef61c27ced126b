//! The parameters and measures that several studies share.

use std::time::Duration;

use crate::experiment::study::{Measure, Parameter, Spacing, Varies};

pub const ONE_TO_SIXTEEN: [u64; 5] = [1, 2, 4, 8, 16];

pub const THREADS: Parameter = Parameter {
    name: "threads",
    label: "Threads",
    spacing: Spacing::Multiplying,
    varies: Varies::Threads,
};
pub const EVEN_THREADS: Parameter = Parameter { spacing: Spacing::Even, ..THREADS };

pub const TIME: Measure = Measure::milliseconds("milliseconds");

/// Roughly the seconds that starting a server adds to a trial, and that a socket adds to a request.
pub const SERVER_COST: f64 = 0.01;
pub const REQUEST_COST: f64 = 350e-9;

pub fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
