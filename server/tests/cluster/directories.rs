//! Data directories that move between single servers and clusters.

use std::fs;
use std::path::Path;

use skipkv_testkit::cluster::{Cluster, Data};
use skipkv_testkit::{Folder, assert_says, run};

/// Makes the directory a cluster's first member, adds two more, and gives what they have without it.
fn grow_from(folder: &Folder) -> (Cluster, Data) {
    let mut cluster = Cluster::plan(1, &[]);
    fs::rename(&folder.path, &cluster[1].data).unwrap();
    cluster.revive();
    let data = cluster.data(cluster.settle());
    for _ in 0..2 {
        let new = cluster.joiner(&[]);
        cluster.add(new);
    }
    cluster.kill(&[1]);
    assert_eq!(cluster.same_data(), data);
    (cluster, data)
}

#[test]
fn a_single_servers_directory_becomes_the_first_member() {
    let folder = Folder::new();
    folder.spawn(&[]).1.check(
        "MSET saved 1 gone 1 => OK
         SAVE => OK
         DEL gone => :1
         SELECT 7 => OK
         SET logged 2 PXAT 32503680000000 => OK",
    );
    let (mut cluster, data) = grow_from(&folder);
    let expected = [((0, "saved".into()), b"1".into()), ((7, "logged".into()), b"2".into())];
    assert_eq!(data, expected.into());
    let replies = cluster.read_all(2, &["SELECT 7", "PEXPIRETIME logged"]);
    assert_eq!(replies[1].integer(), 32_503_680_000_000);

    cluster.write(&["SET later 3"]);
    cluster.revive();
    assert_eq!(cluster.same_data().len(), 3);
}

#[test]
fn so_does_one_of_version_1() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/persistence/version-1");
    let (cluster, data) = grow_from(&Folder::copy_of(fixture));
    assert_eq!(data.len(), 9);
    assert_eq!(data[&(0, "binary".into())], b"\x00\xff\r\n");
    assert_eq!(cluster.read(3, "PEXPIRETIME lease").integer(), 32_503_680_000_000);
}

#[test]
fn a_survivor_starts_a_new_cluster() {
    let mut old = Cluster::start(3, &[]);
    let [leader, survivor, other] = old.roles();
    old.write(&["SET saved 1"]);
    assert_eq!(old.read_all(survivor, &["GET saved", "SAVE"])[1].to_string(), "OK");
    old.write(&["SET logged 2", "SELECT 1", "SET last 3"]);
    let (data, old_id) = (old.same_data(), old.info(survivor, "cluster_id"));
    old.kill(&[leader, other]);
    old.stop(survivor);

    let folder = Folder::new();
    let (code, report) = run(&["check", text(&old[survivor].data), "--salvage", &folder.path]);
    assert_eq!(code, 0, "{report}");
    let (new, salvaged) = grow_from(&folder);
    assert_eq!(salvaged, data);
    assert_ne!(new.info(2, "cluster_id"), old_id);
    new.write(&["SET later 4"]);
}

#[test]
fn a_members_directory_serves_only_that_member() {
    let mut cluster = Cluster::start(1, &[]);
    cluster.write(&["SET a 1"]);
    cluster.stop(1);
    let folder = Folder::copy_of(text(&cluster[1].data));
    let before = folder.files();
    let as_another = format!("2={}", cluster[1].raft_port.addr);
    for flags in [&[][..], &["--member-id", "2", "--cluster", &as_another]] {
        let (code, refusal) = run(&[&["--port", "0", "--data-dir", &folder.path], flags].concat());
        assert_eq!(code, 1, "{refusal}");
        assert_says(refusal, &["--member-id"]);
        assert!(folder.files() == before);
    }
    assert_eq!(run(&["check", &folder.path]).0, 0);
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[test]
fn the_first_leader_after_an_upgrade_compares_the_data() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/persistence/version-2-member");
    let (folder, mut cluster) = (Folder::copy_of(fixture), Cluster::plan(1, &[]));
    cluster[1].data = folder.path.clone().into();
    cluster.run(&[1]);
    cluster.await_log(1, "compared the members' data after the upgrade: OK");
}
