//! What the scripts of one transaction share.

use super::encoded_keys::EncodedKeys;
use super::fail::{Outcome, error};

/// What the scripts of one try need to know.
#[derive(Default)]
pub struct Scripts {
    /// The data was within `--max-memory` when the transaction began.
    pub has_room: bool,
    /// Lent to each script for the keys of its calls.
    pub keys: EncodedKeys,
    /// The place in the queue of the command under way.
    pub place: usize,
}

/// A script that was slow last time is not tried on the worker, though this call of it may be quick. If the
/// blocking pool is full, the call first gets a *trial* there, within a worker's limits.
#[derive(Clone, Copy, PartialEq)]
pub enum Trial {
    None,
    Deserved,
    UnderWay,
}

/// What a transaction's earlier tries have found out about its scripts.
#[derive(Default)]
pub struct Reruns {
    /// One has ended because a script's memory grew faster than its checks could follow.
    pub grows_at_once: bool,
    /// The errors of the scripts that they have stopped, by their places.
    pub stopped: Vec<(usize, String)>,
}

impl Reruns {
    /// Fails if an earlier try has stopped the script at this place.
    pub fn check_not_stopped(&self, place: usize) -> Outcome {
        let stopped = self.stopped.iter().find(|stopped| stopped.0 == place);
        stopped.map_or(Ok(()), |(_, message)| Err(error(message.clone())))
    }
}
