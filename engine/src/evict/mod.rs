//! Removing keys that no command has asked to remove.
//!
//! - `expiry`: keys whose time has passed. `eviction`: keys that a cache has no room for.
//! - `reserve`: whether a large write can fit, and making room for it once it stands.
//! - `upkeep`: the sweeper thread's round of all such work.

pub mod eviction;
pub mod expiry;
pub mod reserve;
pub mod upkeep;
