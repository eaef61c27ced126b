//! Single requests to the change feed, and commands that block.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::time::{Duration, SystemTime};

use skipkv_client::{Change, Changes, Client, Error, Feed, Options, Pipeline, Result};

use super::{connect, start};

fn flat(changes: Changes) -> Vec<Change> {
    changes.revisions.into_iter().flat_map(|revision| revision.changes).collect()
}

async fn until_blocked(client: &mut Client, count: u32) -> Result<()> {
    for _ in 0..6000 {
        if client.info().await?.contains(&format!("blocked_clients:{count}\r")) {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("there never were {count} blocked clients");
}

#[tokio::test]
async fn each_kind_of_change_is_read_in_both_protocols() -> Result<()> {
    for protocol in ["2", "3"] {
        let server = start(&[]);
        let mut client = connect(&server).await;
        client.raw(["HELLO", protocol]).await?;
        let feed = Feed::prefix("k").after(client.changes(..).await?.cursor);
        let at = SystemTime::UNIX_EPOCH + Duration::from_millis(5_000_000_000_123);
        client.raw(["SET", "k", "v", "PXAT", "5000000000123"]).await?;
        client.set_range("k", 3, b"\xff").await?;
        client.persist("k").await?;
        client.expire_at("k", at).await?;
        client.mset([("k1", ""), ("k2", ""), ("other", "")]).await?;
        client.del(["k"]).await?;
        client.del_range("k1".."k2").await?;

        let key = || "k".into();
        let empty =
            |key: &'static str| Change::Set { key: key.into(), value: "".into(), expires_at: None };
        let all = client.changes(feed.clone()).await?;
        assert_eq!(all.revisions.len(), 7);
        let before_flush = feed.clone().after(&all.cursor);
        assert_eq!(
            flat(all),
            [
                Change::Set { key: key(), value: "v".into(), expires_at: Some(at) },
                Change::Patch { key: key(), offset: 3, bytes: vec![0xff].into() },
                Change::Ttl { key: key(), expires_at: None },
                Change::Ttl { key: key(), expires_at: Some(at) },
                empty("k1"),
                empty("k2"),
                Change::Del(key()),
                Change::DelRange(Included("k1".into()), Excluded("k2".into())),
            ]
        );
        client.flush_db().await?;
        let flush = Change::DelRange(Unbounded, Unbounded);
        assert_eq!(flat(client.changes(before_flush).await?), [flush]);
        let patch = Change::Patch { key: key(), offset: 0, bytes: "".into() };
        assert_eq!(flat(client.changes(feed.keys_only().limit(2)).await?), [empty("k"), patch]);
    }
    Ok(())
}

#[tokio::test]
async fn expired_and_evicted_keys_are_told_apart() -> Result<()> {
    let server = start(&["--max-memory", "1MiB", "--evict", "all"]);
    let mut client = connect(&server).await;
    let cursor = client.changes(..).await?.cursor;
    client.raw(["SET", "brief", "", "PX", "50"]).await?;
    let cursor = client.changes(Feed::from(..).after(cursor).limit(1)).await?.cursor;
    let next =
        client.changes_blocking(Feed::from(..).after(cursor), Duration::from_secs(60)).await?;
    let feed = Feed::from(..).after(&next.cursor).keys_only();
    assert_eq!(flat(next), [Change::Expired("brief".into())]);
    for key in 0..20 {
        client.set(key, vec![0; 100_000]).await?;
    }
    let changes = flat(client.changes(feed).await?);
    assert!(changes.iter().any(|change| matches!(change, Change::Evicted(_))), "{changes:?}");
    Ok(())
}

#[tokio::test]
async fn only_a_typed_command_gives_compacted_as_its_own_error() -> Result<()> {
    let (ours, theirs) = (start(&[]), start(&[]));
    let foreign = connect(&theirs).await.changes(..).await?.cursor;
    let mut client = connect(&ours).await;
    let feed = Feed::from(..).after(&foreign);
    assert!(matches!(client.changes(feed).await, Err(Error::Compacted(_))));
    let raw = client.raw(["CHANGES", "-", "+", "AFTER", &foreign]).await;
    assert!(matches!(raw, Err(Error::Server(text)) if text.starts_with("COMPACTED")));
    assert!(matches!(client.changes(Feed::from(..).after("?")).await, Err(Error::Server(_))));
    Ok(())
}

#[tokio::test]
async fn the_time_out_allows_for_the_wait() -> Result<()> {
    let server = start(&[]);
    let timeout = Duration::from_secs(1);
    let options = Options::new(server.addr().to_string()).timeout(timeout);
    let mut producer = connect(&server).await;
    let outlast = async {
        let mut client = options.connect().await?;
        assert!(client.pop_first_blocking("a".."b", 1, Duration::ZERO).await?.is_empty());
        client.changes_blocking("a".."b", 2 * timeout).await
    };
    let for_ever = async { options.connect().await?.pop_last_blocking(1..9, 1, None).await };
    let longest = async {
        let mut pipeline = Pipeline::new();
        let job = pipeline.pop_first_blocking(10.., 1, Duration::MAX);
        options.connect().await?.run(&pipeline).await?.get(job)
    };
    let produce = async {
        assert!(outlast.await?.revisions.is_empty());
        producer.mset([(1, "low"), (2, "high"), (10, "ten")]).await
    };
    let all = async { tokio::try_join!(for_ever, longest, produce) };
    let (high, ten, ()) = tokio::time::timeout(60 * timeout, all).await.unwrap()?;
    assert_eq!([high, ten].concat(), [("2".into(), "high".into()), ("10".into(), "ten".into())]);
    Ok(())
}

#[tokio::test]
async fn a_cancelled_pop_takes_no_later_job() -> Result<()> {
    let server = start(&[]);
    let (mut worker, mut producer) = (connect(&server).await, connect(&server).await);
    tokio::select! {
        job = worker.pop_first_blocking(.., 1, None) => panic!("{job:?}"),
        blocked = until_blocked(&mut producer, 1) => blocked?,
    }
    until_blocked(&mut producer, 0).await?;
    producer.add("job").await?;
    assert_eq!(worker.range(..).await?, ["job"]);
    Ok(())
}
