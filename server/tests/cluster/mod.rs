//! Clusters of real processes, seen from outside. `faults` is the seeded fault test, and each other
//! file holds the tests of one topic.

mod backups;
mod catching_up;
mod commits;
mod directories;
mod errors;
mod failover;
mod faults;
mod features;
mod flags;
mod membership;
mod monitoring;
mod security;
mod stalls;
