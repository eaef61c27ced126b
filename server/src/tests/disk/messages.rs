//! Subscribers hear of a transaction only once it is durable.

use super::faults::fail_at;
use super::simulated::{Simulated, Step};
use super::{Connection, ONLY_WHEN_ASKED, Reply, Stall, eventually, serve};
use crate::Server;
use crate::tests::assert_silent;

const SCRIPT: &str = r#"EVAL "redis.call('SET', 'k', 1) redis.call('PUBLISH', 'news', 'set')" 0"#;

fn start(disk: &Simulated, fsync: &str) -> (Server, Connection) {
    let server = serve(disk, fsync, ONLY_WHEN_ASKED).unwrap();
    let mut subscriber = Connection::to(server.addr());
    subscriber.ask("SUBSCRIBE news");
    (server, subscriber)
}

#[test]
fn the_message_of_a_write_that_the_disk_refuses_is_never_sent() {
    for fsync in ["always", "never"] {
        for requests in ["MULTI;SET k 1;PUBLISH news set;EXEC", SCRIPT] {
            let disk = Simulated::default();
            let (server, mut subscriber) = start(&disk, fsync);
            fail_at(&disk, &[Step::Write]);
            let requests = requests.split(';').chain(["PUBLISH news plain"]);
            let replies = Reply::Array(Connection::to(server.addr()).ask_all(requests)).to_string();
            assert!(replies.contains("-MISCONF") && replies.ends_with(":1]"), "{replies}");
            assert_eq!(subscriber.next_reply(), "[message, news, plain]");
        }
    }
}

#[test]
fn messages_wait_for_the_sync_and_keep_their_order() {
    let disk = Simulated::default();
    let (server, mut subscriber) = start(&disk, "always");
    let [mut writer, mut reader, mut bystander] = [(); 3].map(|()| Connection::to(server.addr()));
    let stall = Stall::at(&disk, Step::Sync);
    writer.send_all([SCRIPT, "PUBLISH news plain"]).unwrap();
    stall.await_step();
    // It has seen the write, so its message waits too. The long one is delivered on another thread.
    let long = "x".repeat(2 << 20);
    reader.ask_all(["MULTI", "GET k", "PUBLISH news seen", &format!("PUBLISH news {long}")]);
    reader.send("EXEC");
    eventually(|| bystander.ask("STATS").to_string().contains("cmd_exec"));
    bystander.check("PUBLISH news unrelated => :1");
    assert_eq!(subscriber.next_reply(), "[message, news, unrelated]");
    assert_silent(&subscriber);

    drop(stall);
    let mut heard = Vec::from_iter((0..4).map(|_| subscriber.read().unwrap().texts().remove(2)));
    // The plain message may have been published in a later turn of its connection.
    let plain = heard.iter().position(|message| message == "plain").unwrap();
    heard.remove(plain);
    assert!(plain > 0 && heard == ["set", "seen", &long]);
    assert_eq!(reader.next_reply(), "[1, :1, :1]");
}

#[test]
fn a_durable_message_is_sent_while_its_publisher_waits_for_a_later_request() {
    let disk = Simulated::default();
    let (server, mut subscriber) = start(&disk, "always");
    let mut writer = Connection::to(server.addr());
    let _stall = Stall::at(&disk, Step::Create);
    writer.send_all(["MULTI", "SET k 1", "PUBLISH news set", "EXEC", "SAVE"]).unwrap();
    assert_eq!(subscriber.next_reply(), "[message, news, set]");
}
