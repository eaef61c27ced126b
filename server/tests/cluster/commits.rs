//! What a leader does with writes that are not yet committed.

use std::fs;

use skipkv_testkit::cluster::{Cluster, Link};
use skipkv_testkit::{assert_says, eventually, holds};

#[test]
fn a_cut_off_leader_proposes_several_batches_and_sends_none_of_their_messages() {
    // Both batches have to be proposed before the leader notices.
    let cluster = Cluster::start(3, &["--election-timeout", "2s"]);
    let leader = cluster.settle();
    let [mut subscriber, mut first, mut second] = [leader; 3].map(|id| cluster.connect(id));
    subscriber.ask("SUBSCRIBE news");
    first.ask_all(["MULTI", "SET a committed", "PUBLISH news committed", "EXEC"]);
    assert_eq!(subscriber.next_reply(), "[message, news, committed]");
    first.ask_all(["MULTI", "SET a first-batch", "PUBLISH news undone"]);
    let is_in_log =
        |text| holds(&fs::read(cluster[leader].data.join("raft-00000001.skv")).unwrap(), text);

    cluster.cut_off(&[leader], Link::Silent);
    first.send("EXEC");
    eventually(|| is_in_log("first-batch"));
    second.send(
        r#"EVAL "redis.call('SET', 'b', 'second-batch') redis.call('PUBLISH', 'news', 1)" 0"#,
    );
    eventually(|| is_in_log("second-batch"));
    assert_says(first.next_reply(), &["-UNCERTAIN"]);
    assert_says(second.next_reply(), &["-UNCERTAIN"]);
    assert_eq!(subscriber.read_to_end(), "");
}
