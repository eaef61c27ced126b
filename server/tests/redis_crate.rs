//! The redis crate with its default settings, and with RESP3.

use std::time::Duration;

use redis::{Client, Commands, Connection, InfoDict, RedisResult, Script};
use skipkv_server::Server;

/// Runs `test` with two connections to a fresh server, once for each protocol.
fn with_connections(test: impl Fn(&mut Connection, &mut Connection) -> RedisResult<()>) {
    for options in ["", "?protocol=resp3"] {
        let server = Server::start(["--port", "0"]).unwrap();
        let client = Client::open(format!("redis://{}/{options}", server.addr())).unwrap();
        let connect = || client.get_connection().unwrap();
        test(&mut connect(), &mut connect()).unwrap();
    }
}

#[test]
fn connects() {
    with_connections(|db, _| {
        let info: InfoDict = redis::cmd("INFO").query(db)?;
        assert_eq!(info.get::<String>("server_name").as_deref(), Some("skipkv"));
        Ok(())
    });
}

#[test]
fn pipelines() {
    with_connections(|db, _| {
        let mut pipeline = redis::pipe();
        for _ in 0..5000 {
            pipeline.incr("count", 1);
        }
        assert_eq!(pipeline.query::<Vec<i64>>(db)?, Vec::from_iter(1..=5000));
        Ok(())
    });
}

#[test]
fn runs_a_transaction() {
    with_connections(|db, _| {
        let mut transaction = redis::pipe();
        transaction.atomic().set(10, "ten").ignore().incr(9, 1).cmd("RANGE").arg(&["-", "+"]);
        assert_eq!(transaction.query::<(i64, Vec<i64>)>(db)?, (1, vec![9, 10]));
        Ok(())
    });
}

#[test]
fn learns_that_a_watched_key_has_changed() {
    with_connections(|db, other| {
        redis::cmd("WATCH").arg("balance").exec(db)?;
        other.set::<_, _, ()>("balance", "theirs")?;
        let outcome: Option<(String,)> = redis::pipe().atomic().set("balance", "ours").query(db)?;
        assert_eq!(outcome, None);
        assert_eq!(db.get::<_, String>("balance")?, "theirs");
        Ok(())
    });
}

#[test]
fn scans_a_prefix_in_order() {
    with_connections(|db, _| {
        let users: Vec<_> = (0..250).map(|id| format!("user:{id:03}")).collect();
        let keys = users.iter().map(String::as_str).chain(["user", "zebra"]);
        db.mset::<_, _, ()>(&keys.map(|key| (key, "")).collect::<Vec<_>>())?;
        assert_eq!(db.scan_match("user:*")?.collect::<RedisResult<Vec<String>>>()?, users);
        Ok(())
    });
}

#[test]
fn calls_range() {
    with_connections(|db, _| {
        db.mset::<_, _, ()>(&[(9, "nine"), (42, "answer"), (100, "hundred")])?;
        let pairs: Vec<(i64, String)> =
            redis::cmd("RANGE").arg(&["[1", "(100", "WITHVALUES"]).query(db)?;
        assert_eq!(pairs, [(9, "nine".into()), (42, "answer".into())]);
        Ok(())
    });
}

#[test]
fn runs_a_script_that_the_server_does_not_know_yet() {
    with_connections(|db, _| {
        let swap = Script::new("return {redis.call('SET', KEYS[1], ARGV[1], 'GET'), #ARGV[1]}");
        let mut set = |value| swap.key("key").arg(value).invoke::<(Option<String>, u8)>(db);
        assert_eq!(set("old")?, (None, 3));
        assert_eq!(set("newer")?, (Some("old".into()), 5));
        Ok(())
    });
}

#[test]
fn subscribes_to_a_channel_and_a_pattern() {
    with_connections(|db, other| {
        let mut subscriber = db.as_pubsub();
        subscriber.set_read_timeout(Some(Duration::from_secs(60)))?;
        subscriber.subscribe("news")?;
        subscriber.psubscribe("n*")?;
        assert_eq!(other.publish::<_, _, u8>("news", "hello")?, 2);
        for from_pattern in [false, true] {
            let message = subscriber.get_message()?;
            assert_eq!(message.from_pattern(), from_pattern);
            assert_eq!(message.get_channel_name(), "news");
            assert_eq!(message.get_payload_bytes(), b"hello");
        }
        drop(subscriber);
        assert_eq!(db.publish::<_, _, u8>("news", "unheard")?, 0);
        Ok(())
    });
}
