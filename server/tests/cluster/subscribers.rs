//! A subscriber gets every message that is published on any member, or else is disconnected.

use std::io::ErrorKind::{TimedOut, WouldBlock};
use std::ops::Range;

use skipkv_testkit::cluster::{Cluster, Id, Link, has_code};
use skipkv_testkit::{Connection, eventually, pause, until};

/// It checks that the messages that it gets are numbered one after another.
struct Subscriber {
    connection: Connection,
    next: usize,
}

impl Subscriber {
    fn new(cluster: &Cluster, id: Id, next: usize) -> Subscriber {
        let mut connection = cluster.connect(id);
        connection.check("SUBSCRIBE news => [subscribe, news, :1]");
        Subscriber { connection, next }
    }

    /// False if the connection has been closed.
    #[track_caller]
    fn receive(&mut self) -> bool {
        match self.connection.read() {
            Ok(message) => {
                let text = String::from_utf8_lossy(&message.items()[2].bytes()[..8]);
                assert_eq!(text.parse(), Ok(self.next), "a message was missed or repeated");
                self.next += 1;
                true
            }
            Err(error) => {
                assert!(![WouldBlock, TimedOut].contains(&error.kind()), "it was left waiting");
                false
            }
        }
    }

    #[track_caller]
    fn assert_gets_all_before(&mut self, end: usize) {
        while self.next < end {
            assert!(self.receive(), "it was closed before message {}", self.next);
        }
    }

    #[track_caller]
    fn assert_is_closed(mut self) {
        while self.receive() {}
    }
}

/// Publishes messages that start with their numbers, and are padded with this many bytes.
fn publish(cluster: &Cluster, id: Id, numbers: Range<usize>, padding: usize) {
    let (mut publisher, padding) = (cluster.connect(id), "x".repeat(padding));
    for number in numbers {
        let message = format!("{number:08}{padding}");
        eventually(|| {
            !has_code(&publisher.ask_words(&["PUBLISH", "news", &message]), &["CLUSTERDOWN"])
        });
    }
}

/// Subscribes, and waits until a first message has come from another member.
fn subscribe_to(cluster: &Cluster, publisher: Id, id: Id) -> Subscriber {
    let mut subscriber = Subscriber::new(cluster, id, 0);
    publish(cluster, publisher, 0..1, 0);
    subscriber.assert_gets_all_before(1);
    subscriber
}

#[test]
fn messages_that_a_broken_connection_has_lost_are_sent_again() {
    let cluster = Cluster::start(3, &[]);
    let [_, publisher, follower] = cluster.roles();
    let mut subscriber = subscribe_to(&cluster, publisher, follower);
    // First the messages are lost, and then only the answers to them.
    for (from, to) in [(publisher, follower), (follower, publisher)] {
        let start = subscriber.next;
        cluster.proxy.set(from, to, Link::Silent);
        publish(&cluster, publisher, start..start + 20, 0);
        if from == follower {
            subscriber.assert_gets_all_before(start + 20);
        }
        pause(50);
        cluster.proxy.mend();
        publish(&cluster, publisher, start + 20..start + 21, 600_000);
        subscriber.assert_gets_all_before(start + 21);
    }
}

#[test]
fn parcels_do_not_wait_for_the_answers_to_earlier_ones() {
    let cluster = Cluster::start(3, &[]);
    let [_, publisher, follower] = cluster.roles();
    let mut subscriber = subscribe_to(&cluster, publisher, follower);
    cluster.proxy.set(follower, publisher, Link::Stalled);
    for number in 1..10 {
        publish(&cluster, publisher, number..number + 1, 0);
        subscriber.assert_gets_all_before(number + 1);
    }
}

#[test]
fn a_member_that_is_cut_off_closes_its_subscribers_and_takes_no_messages() {
    let cluster = Cluster::start(3, &[]);
    let [leader, follower, _] = cluster.roles();
    let subscriber = subscribe_to(&cluster, leader, follower);
    cluster.cut_off(&[follower], Link::Silent);
    publish(&cluster, leader, 1..5, 0);
    subscriber.assert_is_closed();
    cluster.connect(follower).check("PUBLISH news lost => -CLUSTERDOWN...");
    Subscriber::new(&cluster, follower, 5).assert_is_closed();

    // What was dropped before it subscribed does not cost a subscriber its connection.
    cluster.proxy.mend();
    cluster.settle();
    subscribe_to(&cluster, leader, follower);
}

#[test]
fn a_member_that_falls_too_far_behind_closes_its_subscribers_at_the_gap() {
    let cluster = Cluster::start(3, &["--max-backlog=4MiB"]);
    let [leader, publisher, follower] = cluster.roles();
    let mut bystander = Subscriber::new(&cluster, leader, 0);
    let mut subscriber = subscribe_to(&cluster, publisher, follower);
    cluster.proxy.set(publisher, follower, Link::Silent);
    for start in (1..600).step_by(100) {
        publish(&cluster, publisher, start..start + 100, 10_000);
        bystander.assert_gets_all_before(start + 100);
    }
    cluster.proxy.mend();
    assert!(!subscriber.receive());
}

#[test]
fn a_crash_closes_the_others_subscribers_even_if_the_member_is_back_at_once() {
    let mut cluster = Cluster::start(3, &[]);
    let [_, publisher, follower] = cluster.roles();
    let mut subscriber = subscribe_to(&cluster, publisher, follower);
    cluster.proxy.set(publisher, follower, Link::Silent);
    publish(&cluster, publisher, 1..2, 0);
    cluster.kill(&[publisher]);
    cluster.revive();
    publish(&cluster, publisher, 2..3, 0);
    assert!(!subscriber.receive());
}

#[test]
fn a_member_that_stays_down_closes_the_others_subscribers_once() {
    let mut cluster = Cluster::start(3, &[]);
    let [leader, dead, follower] = cluster.roles();
    let subscriber = subscribe_to(&cluster, dead, follower);
    cluster.kill(&[dead]);
    subscriber.assert_is_closed();
    let mut subscriber = subscribe_to(&cluster, leader, follower);
    pause(2500);
    publish(&cluster, leader, 1..2, 0);
    subscriber.assert_gets_all_before(2);
    pause(1000);
    subscriber.connection.check("PING => [pong, ]");

    // It gets none of the messages that were kept for it, and loses none of the new ones.
    cluster.revive();
    subscribe_to(&cluster, leader, dead);
}

#[test]
fn a_clean_stop_a_restart_and_a_new_member_cost_no_subscriber() {
    let mut cluster = Cluster::start(3, &[]);
    let [_, publisher, follower] = cluster.roles();
    let mut subscriber = subscribe_to(&cluster, publisher, follower);
    cluster.proxy.set(publisher, follower, Link::Stalled);
    publish(&cluster, publisher, 1..2, 0);
    std::thread::scope(|scope| {
        let (proxy, addr) = (cluster.proxy.clone(), cluster[publisher].addr());
        scope.spawn(move || {
            until("it closes its port", || Connection::try_to(addr).err());
            proxy.mend();
        });
        cluster.stop(publisher);
    });
    pause(3500);
    cluster.revive();
    publish(&cluster, publisher, 2..3, 0);
    subscriber.assert_gets_all_before(3);

    let joiner = cluster.joiner(&[]);
    cluster.add(joiner);
    publish(&cluster, joiner, 3..4, 0);
    subscriber.assert_gets_all_before(4);
}

#[test]
fn a_message_that_follows_an_undone_write_is_not_skipped_in_silence() {
    let cluster = Cluster::start(3, &[]);
    let [leader, follower, _] = cluster.roles();
    let mut subscriber = subscribe_to(&cluster, leader, follower);
    let mut witness = Subscriber::new(&cluster, leader, 1);
    let mut writer = cluster.connect(leader);
    cluster.cut_off(&[leader], Link::Silent);
    writer.send_all(["SET a undone", "PUBLISH news 00000001"]).unwrap();
    witness.assert_gets_all_before(2);
    witness.assert_is_closed();
    cluster.proxy.mend();
    publish(&cluster, leader, 2..3, 0);
    assert!(!subscriber.receive());
}

#[test]
fn nor_is_that_of_a_transaction_which_the_next_leader_commits() {
    let cluster = Cluster::start(3, &["--election-timeout", "1500ms"]);
    let [leader, follower, other] = cluster.roles();
    let mut subscriber = subscribe_to(&cluster, leader, follower);
    let mut writer = cluster.connect(leader);
    for id in [follower, other] {
        cluster.proxy.set(id, leader, Link::Stalled);
    }
    let replies = writer.ask_all(["MULTI", "SET a 1", "PUBLISH news 00000001", "EXEC"]);
    assert!(has_code(&replies[3], &["UNCERTAIN"]), "{}", replies[3]);
    cluster.proxy.mend();
    cluster.settle();
    publish(&cluster, leader, 2..3, 0);
    assert!(!subscriber.receive());
}

#[test]
fn a_start_that_was_never_heard_closes_the_subscribers() {
    let mut cluster = Cluster::start(3, &[]);
    let [_, publisher, follower] = cluster.roles();
    let mut subscriber = subscribe_to(&cluster, publisher, follower);
    cluster.stop(publisher);
    cluster.proxy.part(&[publisher], &[follower], Link::Reset);
    cluster.run(&[publisher]);
    publish(&cluster, publisher, 1..2, 0);
    cluster.kill(&[publisher]);
    cluster.revive();
    publish(&cluster, publisher, 2..3, 0);
    assert!(!subscriber.receive());
}

#[test]
fn a_member_that_only_the_leader_hears_closes_the_subscribers_again_and_again() {
    let cluster = Cluster::start(3, &["--election-timeout", "3s"]);
    let [_, publisher, follower] = cluster.roles();
    let subscriber = subscribe_to(&cluster, publisher, follower);
    cluster.proxy.part(&[publisher], &[follower], Link::Reset);
    subscriber.assert_is_closed();
    Subscriber::new(&cluster, follower, 1).assert_is_closed();
}
