//! The internals that the fuzz targets call. They may change in any release.

pub use crate::cluster::{MemberView, View};
pub use crate::config::{Address, Password};
pub use crate::pattern::Pattern;

pub mod sentinel {
    pub use crate::sentinel::conversation::{Conversation, ENOUGH_OUTPUT, LIMITS, Next};
    pub use crate::sentinel::events::Observer;
}

pub mod wire {
    pub use crate::cluster::wire::*;
}
