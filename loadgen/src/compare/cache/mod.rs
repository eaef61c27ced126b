//! Servers that evict keys at a memory limit.
//!
//! - [`rivals`] gives each the same limit, and runs each peer with two policies.
//! - [`filler`] writes new keys into one.
//! - [`hit_rate`], [`writes`] and [`resident`] measure.

mod filler;
pub mod hit_rate;
pub mod resident;
mod rivals;
pub mod writes;
