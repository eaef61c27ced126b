//! The scripts that `SCRIPT KILL` can stop. Only those on the blocking pool are counted, so a short
//! script never writes here.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::reservation::MemoryTotal;

#[derive(Default)]
pub struct RunningScripts {
    count: AtomicUsize,
    kills: AtomicU64,
    pub memory: Arc<MemoryTotal>,
}

/// Counts a script as running until it is dropped.
pub struct Killable<'a> {
    running: &'a RunningScripts,
    kills_before: u64,
}

impl RunningScripts {
    pub fn enter(&self) -> Killable<'_> {
        let kills_before = self.kills.load(SeqCst);
        self.count.fetch_add(1, SeqCst);
        Killable { running: self, kills_before }
    }

    pub fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    /// Tells every running script to stop, and says whether there are any.
    pub fn kill(&self) -> bool {
        let has_any = self.count() > 0;
        self.kills.fetch_add(has_any.into(), SeqCst);
        has_any
    }
}

impl Killable<'_> {
    pub fn is_killed(&self) -> bool {
        self.running.kills.load(SeqCst) != self.kills_before
    }
}

impl Drop for Killable<'_> {
    fn drop(&mut self) {
        self.running.count.fetch_sub(1, SeqCst);
    }
}
