//! What the scripts of one transaction share, over all its tries.

use super::encoded_keys::EncodedKeys;
use super::fail::{Outcome, error};

/// What the scripts of one transaction need to know.
#[derive(Default)]
pub struct Scripts {
    /// The data was within `--max-memory` when the transaction began.
    pub has_room: bool,
    /// An earlier try has ended because a script's memory grew faster than its checks could follow.
    pub grows_at_once: bool,
    /// Lent to each script for the keys of its calls.
    pub keys: EncodedKeys,
    /// The place in the queue of the command under way.
    pub place: usize,
    /// The errors of those that earlier tries have stopped, by their places.
    pub stopped: Vec<(usize, String)>,
}

impl Scripts {
    /// Fails if an earlier try has stopped the script at this place.
    pub fn check_not_stopped(&self) -> Outcome {
        let stopped = self.stopped.iter().find(|(place, _)| *place == self.place);
        stopped.map_or(Ok(()), |(_, message)| Err(error(message.clone())))
    }

    /// Notes the error of the script under way, which must now fail with `Fail::Busy`.
    pub fn stop_current(&mut self, message: String) {
        self.stopped.push((self.place, message));
    }
}
