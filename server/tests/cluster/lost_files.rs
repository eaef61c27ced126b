//! Files that are deleted, replaced or shortened under running members.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use skipkv_testkit::cluster::{Cluster, Id};
use skipkv_testkit::{Folder, assert_says, run};

const LOG: &str = "raft-00000001.skv";

fn snapshot_of(cluster: &Cluster, id: Id) -> PathBuf {
    let files = fs::read_dir(&cluster[id].data).unwrap().map(|file| file.unwrap().path());
    files.filter(|path| path.to_str().unwrap().contains("/snapshot-")).max().unwrap()
}

#[test]
fn deleted_files_are_put_back_with_the_writes_that_came_meanwhile() {
    let mut cluster = Cluster::start(3, &[]);
    cluster.write(&["SET saved 1"]);
    for id in [2, 3] {
        cluster.read_all(id, &["GET saved", "SAVE"]);
    }
    assert_eq!([cluster.delete_files(1, "raft-"), cluster.delete_files(2, "")], [1, 2]);
    fs::rename(&cluster[3].data, cluster[3].data.with_extension("moved")).unwrap();
    cluster.write(&["SET meanwhile 2"]);
    for id in [1, 2, 3] {
        cluster.await_log(id, &format!("{LOG}\"; it has been put back"));
    }
    for id in [2, 3] {
        cluster.await_log(id, "snapshot-00000002.skv\"; it has been put back");
    }
    cluster.write(&["SET later 3"]);
    cluster.kill(&[1, 2, 3]);
    cluster.revive();
    assert_eq!(cluster.same_data().len(), 3);
}

#[test]
fn a_member_whose_files_are_changed_saves_its_data_and_stops() {
    let mut cluster = Cluster::start(3, &[]);
    let older = fs::read(cluster[3].data.join(LOG)).unwrap();
    cluster.write(&["SET a 1"]);
    cluster.same_data();
    let log = |id| cluster[id].data.join(LOG);
    fs::write(log(1), "").unwrap();
    fs::File::options().write(true).open(log(2)).unwrap().set_len(100).unwrap();
    fs::write(log(3).with_extension("copy"), &older).unwrap();
    fs::rename(log(3).with_extension("copy"), log(3)).unwrap();

    for id in [1, 2, 3] {
        let remedy = &format!("MEMBER REMOVE {id}");
        assert_says(cluster.await_failure(id), &["something else has", LOG, remedy, "rescued.skv"]);
        cluster[id].spawn();
        assert_says(cluster.await_failure(id), &["rescued.skv", remedy]);
        let (rescued, folder) = (cluster[id].data.join("rescued.skv"), Folder::new());
        let (code, report) =
            run(&["restore", rescued.to_str().unwrap(), "--data-dir", &folder.path]);
        assert_eq!(code, 0, "{report}");
        let (_server, mut restored) = folder.serve(&[]);
        restored.check("GET a => 1");
    }
    assert!(fs::read(cluster[3].data.join(LOG)).unwrap() == older);
}

#[test]
fn a_member_whose_directory_is_replaced_saves_its_data_in_the_new_one() {
    let mut cluster = Cluster::start(1, &[]);
    let (data, copy) = (cluster[1].data.clone(), cluster[1].data.with_extension("copy"));
    fs::create_dir(&copy).unwrap();
    fs::copy(data.join(LOG), copy.join(LOG)).unwrap();
    cluster.write(&["SET a 1"]);
    cluster.freeze(1);
    fs::remove_dir_all(&data).unwrap();
    fs::rename(&copy, &data).unwrap();
    cluster.thaw(1);
    assert_says(cluster.await_failure(1), &["saved this member's data"]);
    cluster[1].spawn();
    assert_says(cluster.await_failure(1), &["rescued.skv"]);
}

#[test]
fn another_clusters_snapshot_is_refused() {
    let [mut own, other] = [(); 2].map(|()| {
        let cluster = Cluster::start(1, &[]);
        cluster.write(&["SET a 1", "SAVE"]);
        cluster
    });
    own.stop(1);
    fs::copy(snapshot_of(&other, 1), snapshot_of(&own, 1)).unwrap();
    own[1].spawn();
    assert_says(own.await_failure(1), &["belongs to another cluster", "MEMBER REMOVE 1"]);
    assert_eq!(run(&["check", own[1].data.to_str().unwrap()]).0, 1);
}

#[test]
fn a_leader_whose_snapshot_is_damaged_saves_another_for_a_member_that_needs_it() {
    let mut cluster = Cluster::start(3, &["--history-size", "1MiB", "--election-timeout", "3s"]);
    let [leader, behind, _] = cluster.roles();
    cluster.kill(&[behind]);
    (0..36).for_each(|_| cluster.fill(0, "ballast", 1 << 20));
    cluster.read(leader, "SAVE");
    cluster.await_purge(leader, 1);
    let snapshot = snapshot_of(&cluster, leader);
    fs::File::options().write(true).open(snapshot).unwrap().write_all_at(b"?", 500_000).unwrap();
    cluster.revive();
    assert_eq!(cluster.same_data().len(), 1);
    assert_says(cluster[leader].log(), &["is damaged", "saving a new snapshot"]);
}
