//! The stream that lists a range and follows it.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use skipkv_client::{
    Bytes, Client, Error, Event, Feed, Follower, Mirror, Options, Pipeline, Query, Result,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::proxy::Proxy;
use super::{connect, start};

const NEVER_CUT: u64 = u64::MAX;

async fn next(events: &mut Follower) -> Result<Event> {
    tokio::time::timeout(Duration::from_secs(60), events.next()).await.unwrap().unwrap()
}

/// The key of the next change.
async fn next_key(events: &mut Follower) -> Result<Bytes> {
    for _ in 0..100 {
        if let Event::Revision(revision) = next(events).await? {
            return Ok(revision.changes[0].key().unwrap().clone());
        }
    }
    panic!("no change came");
}

async fn assert_equal(mirror: &Mirror, client: &mut Client, query: &Query) {
    let entries: Vec<_> = client.stream(query.clone()).map(Result::unwrap).collect().await;
    let entries: Vec<_> = entries.iter().map(|(key, value)| (&key[..], &value[..])).collect();
    assert_eq!(mirror.iter().collect::<Vec<_>>(), entries);
}

/// Integers and text, so that the two key orders differ.
fn some_key(rng: &mut StdRng) -> String {
    format!("{}{}", rng.random_range(0..2000), ["", "x"][rng.random_range(0..2)])
}

fn some_writes(rng: &mut StdRng) -> Pipeline {
    let mut writes = Pipeline::new();
    for _ in 0..rng.random_range(1..8) {
        let (key, text) = (some_key(rng), rng.random::<u16>());
        match rng.random_range(0..40) {
            0 => _ = writes.del_prefix(rng.random_range(100..200)),
            1 => _ = writes.del_range(text % 2000..text % 2000 + 9),
            2..8 => _ = writes.del([key]),
            8..16 => _ = writes.set_range(key, rng.random_range(0..30), text),
            16..28 => _ = writes.append(key, text),
            28..32 => _ = writes.rename(key, some_key(rng)),
            _ => _ = writes.set(key, text),
        }
    }
    writes
}

/// One mirror is built from a listing under writes, through connections that break. Another has
/// followed from the start. They must agree as soon as the listing ends, and not only in the end.
#[tokio::test]
async fn a_listing_under_writes_joins_the_feed_exactly() -> Result<()> {
    let ranges = [(Feed::prefix(1), Query::prefix(1)), ((100..).into(), (100..).into())];
    for (order, (feed, query)) in
        ["numeric", "bytes"].iter().flat_map(|o| ranges.iter().map(move |r| (o, r)))
    {
        let server = start(&["--key-order", order, "--max-reply-size", "8KiB"]);
        let (mut writer, mut rng) = (connect(&server).await, StdRng::seed_from_u64(7));
        let mut witness = writer.follow(feed.clone()).await?;
        for _ in 0..30 {
            let mut sets = Pipeline::new();
            (0..100).for_each(|_| _ = sets.set(some_key(&mut rng), [b'v'; 100]));
            drop(writer.run(&sets).await?);
        }
        let proxy = Proxy::new(&server, 40_000).await;
        let mut events =
            proxy.options.connect().await?.list_and_follow(feed.clone().limit(4)).await?;
        let (mut mirror, mut expected) =
            (Mirror::new(events.key_order()), Mirror::new(events.key_order()));
        let (mut cuts, mut revisions, mut last_revision) = (0, 0, 0);
        let mut check = |event: &Event| match event {
            Event::Interrupted(_) => cuts += 1,
            Event::Revision(revision) => {
                assert!(revision.number > last_revision);
                (revisions, last_revision) = (revisions + 1, revision.number);
            }
            _ => {}
        };

        // A wait is cancelled at once, to write instead. The writes to a page are bounded, since
        // the follower's batches are too small to keep up with more.
        let mut writes_left = 0;
        let cursor = loop {
            let event = match events.next().now_or_never() {
                Some(event) => event.unwrap()?,
                None if writes_left == 0 => next(&mut events).await?,
                None => {
                    writes_left -= 1;
                    drop(writer.transaction(&some_writes(&mut rng)).await?);
                    continue;
                }
            };
            if let Event::Entry(key, _) = &event {
                assert!(mirror.get(key).is_none(), "{key:?} came before its entry");
                writes_left = 30;
            }
            check(&event);
            mirror.apply(&event);
            if let Event::Cursor(cursor) = event {
                break cursor;
            }
        };
        writer.set("1end", "").await?;
        let after = writer.changes(feed.clone().after(cursor).limit(1)).await?.revisions[0].number;
        loop {
            match next(&mut witness).await? {
                Event::Revision(revision) if revision.number == after => break,
                event => expected.apply(&event),
            }
        }
        assert!(mirror.iter().eq(expected.iter()), "{order} {feed:?}");

        for _ in 0..300 {
            drop(writer.run(&some_writes(&mut rng)).await?);
        }
        writer.set("1end", "now").await?;
        while mirror.get("1end") != Some(b"now") {
            let event = next(&mut events).await?;
            check(&event);
            mirror.apply(&event);
        }
        assert_equal(&mirror, &mut writer, query).await;
        let keys = mirror.iter().len();
        assert!(cuts > 0 && revisions > 100 && keys > 100, "{cuts} {revisions} {keys}");
    }
    Ok(())
}

#[tokio::test]
async fn a_saved_cursor_resumes_in_the_clients_database() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    client.select(3).await?;
    client.set("old", "value").await?;
    let mut events = client.list_and_follow(Feed::from(..).keys_only()).await?;
    assert!(
        matches!(next(&mut events).await?, Event::Entry(key, value) if key == "old" && value.is_empty())
    );
    assert!(matches!(next(&mut events).await?, Event::Listed));
    let Event::Cursor(cursor) = next(&mut events).await? else { panic!("no cursor") };
    client.add("new").await?;

    let feed = Feed::from(..).after(cursor);
    assert_eq!(next_key(&mut client.follow(feed.clone()).await?).await?, "new");
    assert!(matches!(client.list_and_follow(feed).await, Err(Error::Invalid(_))));
    Ok(())
}

#[tokio::test]
async fn a_restart_is_outlasted_only_with_the_same_data_and_key_order() -> Result<()> {
    for (keeps_data, order) in [(true, "numeric"), (false, "numeric"), (true, "bytes")] {
        let directory = tempfile::tempdir().unwrap();
        let data = ["--data-dir", directory.path().to_str().unwrap()];
        let data = if keeps_data { &data[..] } else { &[] };
        let server = start(data);
        let proxy = Proxy::new(&server, NEVER_CUT).await;
        let mut events = proxy.options.connect().await?.follow(..).await?;
        let mut writer = connect(&server).await;
        writer.add("read").await?;
        assert_eq!(next_key(&mut events).await?, "read");
        writer.add("unread").await?;
        proxy.lead_to(None);
        drop(server);
        while !matches!(next(&mut events).await?, Event::Interrupted(_)) {}

        let server = start(&[data, &["--key-order", order]].concat());
        connect(&server).await.add("later").await?;
        proxy.lead_to(Some(&server));
        if keeps_data && order == "numeric" {
            assert_eq!(next_key(&mut events).await?, "unread");
            assert_eq!(next_key(&mut events).await?, "later");
        } else {
            assert!(matches!(next_key(&mut events).await, Err(Error::Compacted(_))));
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_reader_that_falls_behind_gets_compacted_and_nothing_after() -> Result<()> {
    let server = start(&["--history-size", "4KiB"]);
    let mut client = connect(&server).await;
    let mut events = client.follow(..).await?;
    for key in 0..1000 {
        client.set(key, [0; 1000]).await?;
    }
    assert!(matches!(next_key(&mut events).await, Err(Error::Compacted(_))));
    assert!(events.next().await.is_none());
    Ok(())
}

#[tokio::test]
async fn a_value_that_fits_no_reply_ends_the_listing() -> Result<()> {
    let server = start(&["--max-reply-size", "2KiB"]);
    let mut client = connect(&server).await;
    client.set("large", [0; 4096]).await?;
    let refusal = next(&mut client.list_and_follow(..).await?).await.unwrap_err();
    assert!(refusal.to_string().contains("--max-reply-size"), "{refusal}");
    Ok(())
}

#[tokio::test]
async fn a_failing_disk_and_a_silent_server_are_interruptions() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let options = Options::new(listener.local_addr().unwrap().to_string());
    let client = options.timeout(Duration::from_secs(1)).connect().await?;
    let _first = listener.accept().await.unwrap();
    let peer = tokio::spawn(async move {
        let (mut socket, _) = listener.accept().await.unwrap();
        let order = "*2\r\n+key-order\r\n+bytes\r\n";
        for reply in [order, "-MISCONF\r\n", order] {
            assert!(socket.read(&mut [0; 1000]).await.unwrap() > 0);
            socket.write_all(reply.as_bytes()).await.unwrap();
        }
        socket
    });
    let mut events = client.follow(Feed::from(..).after("cursor")).await?;
    assert!(matches!(next(&mut events).await?, Event::Interrupted(Error::Server(_))));
    assert!(matches!(next(&mut events).await?, Event::Interrupted(Error::Timeout(_))));
    peer.await.unwrap();
    Ok(())
}

#[tokio::test]
async fn a_follower_gets_everything_although_replies_stop_at_a_megabyte() -> Result<()> {
    let server = start(&[]);
    let (mut client, value) = (connect(&server).await, "v".repeat(300_000));
    let cursor = client.changes(Feed::prefix("")).await?.cursor;
    for key in 0..10 {
        client.set(key.to_string(), &value).await?;
    }
    let feed = Feed::prefix("").after(cursor);
    assert_eq!(client.changes(feed.clone()).await?.revisions.len(), 4);
    let mut events = client.follow(feed).await?;
    for key in 0..10 {
        assert_eq!(next_key(&mut events).await?, key.to_string());
    }
    Ok(())
}
