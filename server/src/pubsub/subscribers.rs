//! The subscribers of one channel or pattern.

use std::sync::Arc;

use smallvec::SmallVec;

use super::inbox::Inbox;

/// Inboxes in the order of their addresses. Most channels have one, which needs no allocation.
#[derive(Default)]
pub struct Subscribers(SmallVec<[Arc<Inbox>; 1]>);

impl Subscribers {
    pub fn inboxes(&self) -> &[Arc<Inbox>] {
        &self.0
    }

    pub fn add(&mut self, inbox: &Arc<Inbox>) {
        let place = self.find(inbox).expect_err("a connection subscribes to a name once");
        self.0.insert(place, Arc::clone(inbox));
    }

    pub fn remove(&mut self, inbox: &Arc<Inbox>) {
        let place = self.find(inbox).expect("only a subscriber leaves");
        self.0.remove(place);
        if self.0.capacity() > 4 * self.0.len() {
            self.0.shrink_to_fit();
        }
    }

    fn find(&self, inbox: &Arc<Inbox>) -> Result<usize, usize> {
        self.0.binary_search_by_key(&Arc::as_ptr(inbox), Arc::as_ptr)
    }
}
