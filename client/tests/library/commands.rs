use std::ops::Bound;
use std::time::{Duration, SystemTime};

use skipkv_client::{
    BitOp, BitRange, Bytes, Error, ExpireIf, Options, Query, Result, SetOptions, Ttl,
};

use super::{connect, start};

const HOUR: Duration = Duration::from_secs(3600);

fn entry(key: &'static str, value: &'static str) -> (Bytes, Bytes) {
    (key.into(), value.into())
}

#[tokio::test]
async fn ordered_commands() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    for key in [100, -7, 42] {
        assert!(client.add(key).await?);
    }
    assert!(client.add_value(9, "nine").await? && !client.add_value(9, "other").await?);
    assert!(client.contains(9).await? && !client.contains(10).await?);
    assert_eq!(client.range(..).await?, ["-7", "9", "42", "100"]);
    assert_eq!(client.range(9..100).await?, ["9", "42"]);
    assert_eq!(client.range(Query::from(..).rev().after(42).limit(1)).await?, ["9"]);
    assert_eq!(client.range_with_values(0..=9).await?, [entry("9", "nine")]);
    assert_eq!(client.count((Bound::Excluded(9), Bound::Unbounded)).await?, 2);
    assert_eq!(client.pop_first(0.., 1).await?, [entry("9", "nine")]);
    assert_eq!(client.pop_last(.., 1).await?, [entry("100", "")]);
    assert!(client.remove(42).await? && !client.remove(42).await?);
    client.mset([("a:1", ""), ("a:2", ""), ("b", "")]).await?;
    assert_eq!(client.range(Query::prefix("a:").after("a:1")).await?, ["a:2"]);
    assert_eq!(client.del_prefix("a:").await?, 2);
    assert!(matches!(client.del_prefix("").await, Err(Error::Server(_))));
    assert_eq!(client.del_range(..).await?, 2);
    Ok(())
}

#[tokio::test]
async fn a_key_is_never_taken_for_syntax() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    let keys: [&[u8]; 7] = [b"", b"\0\r\n", b"(a", b"+", b"-", b"[a", b"\xff"];
    client.mset(keys.map(|key| (key, key))).await?;
    for key in keys {
        assert_eq!(client.range(key..=key).await?, [key]);
        assert_eq!(client.get(key).await?.unwrap(), key);
    }
    Ok(())
}

#[tokio::test]
async fn string_commands() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    assert!(!client.set_with("a", 0, &SetOptions::new().if_present()).await?);
    client.set("a", "hello").await?;
    assert!(!client.set_with("a", 0, &SetOptions::new().if_equal("other")).await?);
    assert_eq!(client.append("a", " world").await?, 11);
    assert_eq!(client.set_range("a", 6, "W").await?, 11);
    assert_eq!(client.get_range("a", -5, -1).await?, "World");
    assert_eq!(client.strlen("a").await?, 11);
    assert!(matches!(client.incr_by("a", 1).await, Err(Error::Server(_))));
    assert_eq!(client.get_set("a", 5).await?.unwrap(), "hello World");
    assert_eq!(client.incr_by("a", -7).await?, -2);
    assert!(!client.mset_nx([("a", 1), ("b", 2)]).await?);
    assert_eq!(client.mget(["b", "a"]).await?, [None, Some("-2".into())]);
    assert_eq!(client.get_del("a").await?.unwrap(), "-2");
    assert_eq!(client.get("a").await?, None);
    Ok(())
}

#[tokio::test]
async fn key_commands() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    client.mset([("a1", 1), ("a2", 2), ("b", 3)]).await?;
    assert!(!client.rename_nx("b", "a1").await?);
    client.rename("b", "a3").await?;
    assert_eq!(client.exists(["a3", "b"]).await?, 1);
    assert_eq!(client.keys("a[13]").await?, ["a1", "a3"]);
    let (mut cursor, mut found) = client.scan(0, "a*", 1).await?;
    while cursor != 0 {
        let (next, keys) = client.scan(cursor, "a*", 1).await?;
        found.extend(keys);
        cursor = next;
    }
    assert_eq!(found, ["a1", "a2", "a3"]);
    assert_eq!(client.del(["a1", "b"]).await?, 1);
    assert_eq!(client.db_size().await?, 2);
    client.flush_all().await?;
    assert_eq!(client.db_size().await?, 0);
    Ok(())
}

#[tokio::test]
async fn floats_copies_and_random_keys() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    assert_eq!((client.random_key().await?, client.memory_usage("a").await?), (None, None));
    assert_eq!(
        client.incr_by_float("a", 1.5).await? + client.incr_by_float("a", -0.25).await?,
        2.75
    );
    assert!(matches!(client.incr_by_float("a", f64::NAN).await, Err(Error::Server(_))));
    assert_eq!(client.random_key().await?.unwrap(), "a");
    assert!(client.memory_usage("a").await? > Some(4));
    assert!(client.copy_nx("a", "b").await? && !client.copy_nx("a", "b").await?);
    assert!(client.copy("a", "b").await? && !client.copy("c", "b").await?);
    assert_eq!(client.touch(["a", "b", "c"]).await?, 2);
    Ok(())
}

#[tokio::test]
async fn bits() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    client.mset([("a", [0b1100, 0]), ("b", [0b1010, 0])]).await?;
    for (op, first_byte) in [(BitOp::And, 0b1000), (BitOp::Or, 0b1110), (BitOp::Xor, 0b0110)] {
        assert_eq!(client.bit_op(op, "c", ["a", "b"]).await?, 2);
        assert_eq!(client.get("c").await?.unwrap()[0], first_byte);
    }
    client.bit_op(BitOp::Not, "c", ["a"]).await?;
    assert_eq!(client.bit_count("c", BitRange::All).await?, 14);
    assert!(!client.set_bit("a", 9, true).await? && client.get_bit("a", 9).await?);
    assert_eq!(client.bit_count("a", BitRange::Bits(5, 9)).await?, 2);
    assert_eq!(client.bit_pos("a", true, BitRange::Bytes(-1, -1)).await?, 9);
    assert_eq!(client.bit_pos("a", false, BitRange::Bits(4, 5)).await?, -1);
    Ok(())
}

#[tokio::test]
async fn deadlines() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    let far = SystemTime::UNIX_EPOCH + Duration::from_millis(4_102_444_800_123);
    assert_eq!(client.ttl("a").await?, Ttl::Missing);
    client.set_with("a", 1, &SetOptions::new().expire_at(far)).await?;
    client.set_with("a", 2, &SetOptions::new().keep_ttl()).await?;
    assert_eq!(client.expire_time("a").await?, Ttl::Expires(far));
    assert!(!client.expire_if("a", HOUR, ExpireIf::Later).await?);
    assert!(!client.expire_if("a", HOUR, ExpireIf::Unset).await?);
    assert!(client.expire_if("a", HOUR, ExpireIf::Sooner).await?);
    assert!(
        matches!(client.ttl("a").await?, Ttl::Expires(left) if left > HOUR / 2 && left <= HOUR)
    );
    assert_eq!(client.get_ex("a", None).await?.unwrap(), "2");
    assert_eq!(client.ttl("a").await?, Ttl::Never);
    assert!(!client.expire_if("a", HOUR, ExpireIf::Set).await?);
    assert!(client.expire("a", HOUR).await? && client.persist("a").await?);
    assert!(client.get_ex("a", Some(HOUR)).await?.is_some() && client.persist("a").await?);
    assert!(client.expire_at("a", SystemTime::UNIX_EPOCH).await?);
    assert!(!client.contains("a").await?);
    Ok(())
}

#[tokio::test]
async fn server_commands() -> Result<()> {
    let server = start(&["--slowlog-micros", "0"]);
    let mut client = connect(&server).await;
    client.add(1).await?;
    assert_eq!(client.echo(b"\0").await?, "\0");
    assert_eq!(client.stats().await?["keys"], "1");
    assert!(client.info().await?.contains("server_name:skipkv"));
    assert!(client.help().await?.iter().any(|usage| usage.starts_with("RANGE ")));
    assert_eq!(client.config_get("appendonly").await?["appendonly"], "no");
    client.config_set("timeout", 900).await?;
    assert_eq!(client.config_get("timeout").await?["timeout"], "900");
    assert!(client.time().await?.elapsed().unwrap() < HOUR);

    client.slowlog_reset().await?;
    client.keys("x*").await?;
    let slow = client.slowlog(1).await?.remove(0);
    assert_eq!(slow.words, ["KEYS", "x*"]);
    assert!(slow.client.starts_with("127.0.0.1:") && slow.at.elapsed().unwrap() < HOUR);

    let mut named = Options::new(server.addr().to_string()).name("worker").connect().await?;
    assert!(client.client_list().await?.contains("name=worker"));
    assert!(client.client_kill(named.client_id().await?).await?);
    assert!(!client.client_kill(1 << 40).await?);
    client.shutdown().await
}

#[tokio::test]
async fn snapshots() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let server = start(&["--data-dir", folder.path().join("data").to_str().unwrap()]);
    let mut client = connect(&server).await;
    client.add(1).await?;
    client.save().await?;
    assert!(client.last_save().await?.elapsed().unwrap() < HOUR);
    client.bg_save().await?;

    let memory_only = start(&[]);
    assert!(matches!(connect(&memory_only).await.save().await, Err(Error::Server(_))));
    Ok(())
}
