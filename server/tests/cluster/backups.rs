//! Backups of a cluster, and what its snapshots keep of deleted values.

use std::fs;

use skipkv_testkit::cluster::{Cluster, Link, has_code};
use skipkv_testkit::{Folder, holds, until};

#[test]
fn every_member_backs_up_all_acknowledged_writes_and_no_deleted_value() {
    let cluster = Cluster::start(3, &[]);
    cluster.write(&["SET gone secret", "DEL gone", "SELECT 2", "SET other 2"]);
    for (round, id) in cluster.roles().into_iter().enumerate() {
        cluster.write(&[format!("SET round {round}")]);
        let mut member = cluster.connect(id);
        until("a backup to start", || {
            (member.ask("BACKUP START").to_string() == "OK").then_some(())
        });
        let backup = member.rest_of_backup();
        assert!(!holds(&backup, "secret"));
        let restored = Folder::restored(&backup);
        restored
            .serve(&[])
            .1
            .check(&format!("GET round => {round}\n SELECT 2 => OK\n GET other => 2"));
    }
}

#[test]
fn a_follower_backs_up_all_of_a_transaction_that_makes_a_database_or_none() {
    let cluster = Cluster::start(3, &[]);
    let [leader, follower, _] = cluster.roles();
    let [mut writer, mut reader] = [leader, follower].map(|id| cluster.connect(id));
    reader.check("READONLY => OK");
    let pairs = String::from_iter((0..30_000).map(|n| format!(" {n} x")));
    for db in 1..4 {
        let (many, select) = (format!("MSET{pairs}"), format!("SELECT {db}"));
        let requests = ["MULTI", "SELECT 0", "FLUSHDB", &many, &select, "SET last x", "EXEC"];
        writer.ask_all(["SELECT 0", "FLUSHALL"]);
        until("the flush", || (reader.stat("keys") == 0).then_some(()));
        writer.send_all(requests).unwrap();
        // The counter shows a transaction that is half applied.
        while reader.stat("keys") == 0 {}
        let backup = reader.backup();
        assert!(holds(&backup, "29999") && holds(&backup, "last"), "database {db}");
        requests.iter().for_each(|_| drop(writer.read().unwrap()));
    }
}

#[test]
fn a_member_that_is_cut_off_gives_no_stale_backup() {
    let cluster = Cluster::start(3, &[]);
    cluster.write(&["SET a 1"]);
    let [leader, follower, _] = cluster.roles();
    let mut connections = [leader, follower].map(|id| cluster.connect(id));
    cluster.cut_off(&[leader], Link::Silent);
    cluster.cut_off(&[follower], Link::Silent);
    for member in &mut connections {
        // A leader that steps down may close the connection first.
        if let Ok(replies) = member.try_ask_all(["BACKUP START"]) {
            assert!(has_code(&replies[0], &["CLUSTERDOWN"]), "{}", replies[0]);
        }
    }
    cluster.connect(follower).check("BACKUP START => -CLUSTERDOWN ...");
}

#[test]
fn a_flush_takes_deleted_values_out_of_every_members_history_and_snapshot() {
    let cluster = Cluster::start(3, &[]);
    let cursor = cluster.connect(cluster.settle()).cursor();
    cluster.write(&["SET key secret", "DEL key", "FLUSHALL"]);
    for id in cluster.roles() {
        let old = format!("CHANGES - + AFTER {cursor} WITHVALUES");
        let replies = cluster.read_all(id, &[&*old, "SAVE"]);
        assert!(has_code(&replies[0], &["COMPACTED"]), "{}", replies[0]);
        let snapshot = fs::read(cluster[id].data.join("snapshot-00000002.skv")).unwrap();
        assert!(holds(&snapshot, "key") && !holds(&snapshot, "secret"));
    }
}
