//! Starting a cluster of one, and waiting for what a member logs.

use super::{Cluster, Id};
use crate::until;

impl Cluster {
    /// A lone founder founds nothing on an empty directory, so it gets a single server's. Unlike
    /// `MEMBER FOUND`, that works whatever its password and certificate are.
    pub(super) fn prepare_lone_founder(&self) {
        if let [id] = self.voters[..]
            && !self[id].data.exists()
        {
            drop(crate::start(&["--threads=1", "--data-dir", self[id].data.to_str().unwrap()]));
        }
    }

    /// Waits until a member has logged a text since its latest start.
    #[track_caller]
    pub fn await_log(&self, id: Id, text: &str) {
        until(&format!("member {id} logs {text}"), || self[id].log().contains(text).then_some(()));
    }
}
