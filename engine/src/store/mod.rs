//! The maps, and what is counted about them. Nothing here makes two operations atomic together.
//!
//! - `database`: the maps and their counts. `clock`: the time that keys expire by.
//! - `step`: a key's or a map's earlier state. `scan`: a long read that writers keep informed.
//! - `cache`: the limit on memory, and the policy that chooses keys to evict.
//! - `rules`: what a cluster has agreed about expiry and eviction.
//! - `compaction`: moves keys out of pages that removals have left nearly empty.
//! - `lazy_free`: the thread that frees large garbage.

pub mod cache;
pub mod clock;
pub mod compaction;
pub mod database;
pub mod lazy_free;
pub mod rules;
pub mod scan;
pub mod step;
