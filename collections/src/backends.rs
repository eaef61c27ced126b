//! The one list of backends. Flags, tests, benchmarks and experiments all read it.

use crate::OrderedMap;

/// A kind of ordered map that can be chosen by name.
#[derive(Debug)]
#[non_exhaustive]
pub struct Backend {
    /// The name that `--backend` takes.
    pub name: &'static str,
    /// One line on what it is for.
    pub summary: &'static str,
    /// Whether an operation costs O(n), as on a list, rather than O(log n).
    pub linear: bool,
    /// Roughly what a key costs in bytes beyond its [`Entry`](crate::Entry).
    pub bytes_per_key: usize,
    create: fn() -> Box<dyn OrderedMap>,
}

/// Every backend, from the simplest to the fastest.
pub static BACKENDS: &[Backend] = &[];

impl Backend {
    /// The backend of that name.
    pub fn named(name: &str) -> Option<&'static Backend> {
        BACKENDS.iter().find(|backend| backend.name == name)
    }

    /// A new, empty map of this kind.
    pub fn create(&self) -> Box<dyn OrderedMap> {
        (self.create)()
    }
}
