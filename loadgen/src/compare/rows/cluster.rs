//! The rows for a cluster of three.

use super::row::Row;
use crate::compare::cluster;

pub const CLUSTER: &[Row] = &[
    Row {
        name: "cluster-set",
        about: "SET on three members, pipeline 64, against Redis 7.2 or later with two replicas",
        measure: cluster::pipelined_writes,
    },
    Row {
        name: "cluster-set-unpipelined",
        about: "The same at pipeline 1, against three members of the --etcd program",
        measure: cluster::single_writes,
    },
    Row {
        name: "cluster-get",
        about: "Linearizable GET on the leader and on all members, against a single server",
        measure: cluster::reads,
    },
    Row {
        name: "failover",
        about: "The time from killing the leader to the next acknowledged write",
        measure: cluster::failovers,
    },
    Row {
        name: "distant-write",
        about: "The time for a lone SET on members that are 60 ms apart",
        measure: cluster::distant_write,
    },
    Row {
        name: "distant-read",
        about: "The same for a linearizable GET on the leader",
        measure: cluster::distant_read,
    },
    Row {
        name: "distant-writers",
        about: "The same for the SETs of eight clients",
        measure: cluster::distant_writers,
    },
    Row {
        name: "distant-catch-up",
        about: "The time for a follower that is 60 ms away to catch up on 100 MB",
        measure: cluster::distant_catch_up,
    },
];
