//! Keeping memory within `--max-memory`, and giving back what is no longer needed.
//!
//! The cache policy is S3-FIFO. A new key waits in a short queue, and goes at the end of it unless
//! it was used meanwhile, so a crawl of keys that are wanted once pushes out nothing else. A clock
//! hand passes over the other keys in key order, which needs no list beside the map.
//!
//! - `budget`: the limit, and which keys may be evicted. `buffers`: what connections take of it.
//! - `heat`: how much a key has been used. `probation`: the queue of new keys.
//! - `victims`: chooses keys, from the queue or with the hand. `eviction`: removes them.
//! - `compaction`: moves keys out of pages that removals have left nearly empty.

pub(super) mod budget;
pub(super) mod buffers;
pub(super) mod compaction;
mod eviction;
pub(super) mod heat;
pub(super) mod probation;
pub(super) mod victims;
