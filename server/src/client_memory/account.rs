//! One connection's part of the total, where the evictor can see it.

use std::time::Instant;

use parking_lot::Mutex;

/// Only `ClientMemory::update` changes what it holds, so the total stays the sum.
#[derive(Default)]
pub struct Account(pub(super) Mutex<Balance>);

#[derive(Clone, Copy, Default)]
pub struct Balance {
    /// The bytes of its requests, its replies and its queued transaction.
    pub in_use: usize,
    /// The size that those have been given room to grow to.
    pub reserved: usize,
    /// The bytes of its subscriptions and watched keys.
    pub lasting: usize,
    /// The reservation that it waits for, or 0.
    pub wanted: usize,
    /// When its request first found no room. Being turned away again does not change this.
    pub waiting_since: Option<Instant>,
    /// Since when it has had well over the allowance in use.
    pub large_since: Option<Instant>,
    /// It waits for room, and its client has not yet taken the earlier replies.
    pub has_unread_replies: bool,
    /// The bytes a second that its client reads and sends. It is known only while the evictor is
    /// watching and the connection waits for that client.
    pub pace: Option<u64>,
    /// The limit does not apply to what it holds. At most one account has this.
    pub is_exempt: bool,
    /// The command on the blocking pool only reads, so it can give up and start again later.
    pub(super) may_give_up: bool,
    /// The room that the reply of such a command needs, once it has given up.
    pub(super) refused_reply: usize,
}

impl Balance {
    /// What it counts for, without what is lasting.
    pub fn held(&self) -> usize {
        self.in_use.max(self.reserved)
    }

    pub fn total(&self) -> usize {
        self.held() + self.lasting
    }
}

impl Account {
    pub fn balance(&self) -> Balance {
        *self.0.lock()
    }

    pub fn set_has_unread_replies(&self, has_unread_replies: bool) {
        self.0.lock().has_unread_replies = has_unread_replies;
    }

    pub fn set_pace(&self, pace: Option<u64>) {
        self.0.lock().pace = pace;
    }
}
