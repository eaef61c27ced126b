//! Clusters of real processes, seen from outside. `faults` is the seeded fault test, and each other
//! file holds the tests of one topic.

mod backups;
mod catching_up;
mod certificates;
mod commits;
mod directories;
mod distance;
mod errors;
mod failover;
mod faults;
mod features;
mod flags;
mod from_etcd;
mod membership;
mod monitoring;
mod security;
#[cfg(target_os = "linux")]
mod slow_disks;
mod stalls;
mod subscribers;
