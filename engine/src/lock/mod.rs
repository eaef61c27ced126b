//! Who waits for whom.

pub mod entry;
pub mod growing_set;
pub mod locks;
pub mod watch;
