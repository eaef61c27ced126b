//! Background threads, whose death must not go unnoticed.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::thread::{Builder, JoinHandle};

/// Starts one server's threads, and remembers the first of them that panicked.
#[derive(Clone, Default)]
pub struct Threads(Arc<OnceLock<String>>);

impl Threads {
    pub fn spawn(
        &self,
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        self.spawn_with(Builder::new(), name, work)
    }

    /// Joining the thread never fails.
    pub fn spawn_with(
        &self,
        builder: Builder,
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let (first_death, name) = (Arc::clone(&self.0), name.to_owned());
        builder.name(name.clone()).spawn(move || {
            let Err(panic) = catch_unwind(AssertUnwindSafe(work)) else { return };
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let cause = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
            let death = format!("the {name} thread died of {cause:?}");
            tracing::error!("{death}; health checks fail until the server is restarted");
            let _ = first_death.set(death);
        })
    }

    /// Which thread died and why, if one has.
    pub fn death(&self) -> Option<&str> {
        self.0.get().map(String::as_str)
    }
}
