//! The limit on memory, and the policy that chooses keys to evict.
//!
//! The cache policy is S3-FIFO. A new key waits in a short queue, and goes at the end of it unless
//! it was used meanwhile, so a crawl of keys that are wanted once pushes out nothing else. It
//! departs from S3-FIFO in two ways. A clock hand passes over the other keys in key order, which
//! needs no list beside the map. And the queue is extended while new keys are wanted later than
//! it would keep them.
//!
//! - `budget`: the limit, and which keys may be evicted. `room`: how much those keys can take.
//! - `buffers`: what connections take of the limit. `claim`: what large writes take of it.
//! - `heat`: how much a key has been used. `probation`: the queue of new keys.
//! - `sampler`: follows some keys. `reuse`: works out from those how long the queue should be.
//! - `hand`: the clock hand. `victims`: chooses between it and the queue.

pub mod budget;
pub mod buffers;
pub mod claim;
pub mod hand;
pub mod heat;
pub mod probation;
pub mod reuse;
pub mod room;
pub mod sampler;
pub mod victims;
