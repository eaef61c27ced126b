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
];
