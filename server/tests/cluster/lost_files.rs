//! Files that are deleted, replaced or shortened under running members.

use std::fs;

use skipkv_testkit::cluster::Cluster;
use skipkv_testkit::{Folder, assert_says, run};

const LOG: &str = "raft-00000001.skv";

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
