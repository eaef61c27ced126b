//! The scripts that `EVALSHA` knows, within a bound.
//!
//! To make room it forgets scripts that came with `EVAL` before any that came with `SCRIPT LOAD`,
//! since a program that sends a script's text can send it again. One that has been asked for
//! again gets a second chance.
//!
//! A thread comes here only for a script that it has not compiled yet.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::fast::RandomState;
use parking_lot::Mutex;

use super::compile::Script;
use super::sha::Sha;

const MOST_SCRIPTS: usize = 10_000;
const MOST_BYTES: usize = 64 << 20;

/// The command that a script came with.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Eval,
    Load,
}

#[derive(Default)]
pub struct ScriptCache(Mutex<CachedScripts>);

#[derive(Default)]
struct CachedScripts {
    by_sha: HashMap<Sha, (Arc<Script>, Origin), RandomState>,
    /// There is a queue for each origin, oldest first, and a script is in exactly one. If its origin
    /// changes, it moves once it reaches the front.
    queues: [VecDeque<Sha>; 2],
    bytes: usize,
}

impl ScriptCache {
    pub fn get(&self, sha: Sha) -> Option<Arc<Script>> {
        let script = self.0.lock().by_sha.get(&sha).map(|(script, _)| Arc::clone(script));
        script.inspect(|script| script.mark_used())
    }

    /// Adds a script unless it is there, and gives the one that is.
    pub fn insert(&self, script: Script, origin: Origin) -> Arc<Script> {
        let scripts = &mut *self.0.lock();
        if let Some((known, known_origin)) = scripts.by_sha.get_mut(&script.sha) {
            if origin == Origin::Load {
                *known_origin = origin;
            }
            return Arc::clone(known);
        }
        scripts.bytes += script.size();
        while (scripts.by_sha.len() >= MOST_SCRIPTS || scripts.bytes > MOST_BYTES)
            && scripts.consider_oldest().is_some()
        {}
        let script = Arc::new(script);
        scripts.queues[origin as usize].push_back(script.sha);
        scripts.by_sha.insert(script.sha, (Arc::clone(&script), origin));
        script
    }

    pub fn flush(&self) {
        let mut scripts = self.0.lock();
        for (script, _) in scripts.by_sha.values() {
            script.is_forgotten.store(true, Relaxed);
        }
        // They are freed once the lock has been released.
        let forgotten = std::mem::take(&mut *scripts);
        drop((scripts, forgotten));
    }

    /// The number of scripts, and the size of their text.
    pub fn usage(&self) -> (usize, usize) {
        let scripts = self.0.lock();
        (scripts.by_sha.len(), scripts.bytes)
    }
}

impl CachedScripts {
    /// Forgets the oldest script, or sends it to the back of its queue. `None` if there is none.
    fn consider_oldest(&mut self) -> Option<()> {
        let mut origins = [Origin::Eval, Origin::Load].into_iter();
        let (queued_as, sha) =
            origins.find_map(|origin| Some((origin, self.queues[origin as usize].pop_front()?)))?;
        let (script, origin) = self.by_sha.get(&sha)?;
        if *origin != queued_as || script.is_used.swap(false, Relaxed) {
            self.queues[*origin as usize].push_back(sha);
        } else {
            script.is_forgotten.store(true, Relaxed);
            self.bytes -= script.size();
            self.by_sha.remove(&sha);
        }
        Some(())
    }
}
