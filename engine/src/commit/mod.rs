//! Where revisions go.
//!
//! - `journal`: the interface that takes them. `undo`: the way back from those that may yet be lost.

pub mod chunked;
pub mod journal;
pub mod undo;
