//! One thing to measure, and its targets.

use anyhow::Result;
use skipkv_collections::BACKENDS;

use crate::compare::bench::Bench;
use crate::compare::table::Line;
use crate::compare::table::Target::{self, RatioAtLeast};

pub struct Row {
    pub name: &'static str,
    pub about: &'static str,
    /// For the default backend, one for each line from the first.
    pub targets: &'static [Target],
    pub measure: fn(&mut Bench) -> Result<Vec<Line>>,
}

impl Row {
    pub fn targets_for(&self, backend: &str) -> &'static [Target] {
        match (backend, self.name) {
            ("lockfree-skiplist", "mix-small") => &[RatioAtLeast(2.0)],
            ("lockfree-skiplist", "mix") => &[RatioAtLeast(1.5)],
            _ if BACKENDS.last().is_some_and(|fastest| fastest.name == backend) => self.targets,
            _ => &[],
        }
    }
}
