//! Clusters of real processes, seen from outside. `faults` is the seeded fault test, and each other
//! file holds the tests of one topic.

mod backups;
mod budgets;
mod catching_up;
mod certificates;
mod clocks;
mod commits;
mod directories;
mod distance;
mod errors;
mod expiry;
mod failover;
mod faults;
mod features;
mod flags;
mod founding;
mod from_etcd;
mod lost_files;
mod membership;
mod monitoring;
mod older_copies;
mod security;
#[cfg(target_os = "linux")]
mod slow_disks;
mod stalls;
mod subscribers;
mod verify;
