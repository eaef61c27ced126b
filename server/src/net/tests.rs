//! The order of connections' steps. The test's own task runs between their turns.

use std::rc::Rc;
use std::sync::Arc;

use clap::Parser;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufWriter, DuplexStream, duplex};
use tokio::task::{LocalSet, spawn_local};

use super::connection::{Home, serve};
use super::stream::Stream;
use crate::clients::Ending;
use crate::config::Config;
use crate::exec::Shared;
use crate::session::Session;

impl Stream for DuplexStream {}
impl Stream for BufWriter<DuplexStream> {}

fn shared() -> Arc<Shared> {
    let addr = ([127, 0, 0, 1], 0).into();
    Arc::new(Shared::new(
        Config::parse_from(["skipkv-server"]),
        vec![addr],
        None,
        crate::commands::install(),
    ))
}

fn session(shared: &Arc<Shared>) -> Box<Session> {
    let client =
        shared.clients.admit(shared.addr().into(), shared.addr().into(), usize::MAX).unwrap();
    Session::new(Arc::clone(shared), client)
}

/// Starts a connection for each request, and calls `between` once each has had one turn. Gives
/// the replies, and the number of keys that were queued at that moment.
async fn answer(requests: &[String], between: fn(&Shared)) -> (Vec<String>, usize) {
    let (shared, tasks, home) = (shared(), LocalSet::new(), Rc::new(Home::new(0, Arc::default())));
    let all = async {
        let mut sockets = Vec::new();
        for request in requests {
            let (mut ours, theirs) = duplex(4096);
            ours.write_all(request.as_bytes()).await.unwrap();
            ours.shutdown().await.unwrap();
            sockets.push((ours, theirs));
        }
        // Nothing is awaited from here to the last spawn, so the run queue has them in this order.
        let start = |(ours, theirs)| {
            spawn_local(serve(theirs, session(&shared), Rc::clone(&home)));
            ours
        };
        let sockets: Vec<_> = sockets.into_iter().map(start).collect();
        let (shared, seen_home) = (Arc::clone(&shared), Rc::clone(&home));
        let queued = spawn_local(async move {
            between(&shared);
            seen_home.prefetcher.borrow().queued()
        });
        let mut replies = vec![String::new(); requests.len()];
        for (mut socket, reply) in sockets.into_iter().zip(&mut replies) {
            socket.read_to_string(reply).await.unwrap();
        }
        assert_eq!(home.prefetcher.borrow().queued(), 0);
        (replies, queued.await.unwrap())
    };
    tasks.run_until(all).await
}

#[tokio::test]
async fn all_read_before_any_answers() {
    let requests = ["incr n\n", "incr n\n", "exists n a b\n"].map(String::from);
    let (replies, queued) =
        answer(&requests, |shared| assert_eq!(shared.stats.commands.total_calls(), 0)).await;
    assert_eq!(replies, [":1\r\n", ":2\r\n", ":1\r\n"]);
    assert_eq!(queued, 5);
}

#[tokio::test]
async fn a_pipeline_or_a_request_without_keys_waits_for_no_other() {
    let requests = ["incr n\n".repeat(9), "ping\n".into()];
    let (replies, queued) = answer(&requests, |_| {}).await;
    assert!(replies[0].ends_with(":9\r\n") && replies[1].contains("PONG"), "{replies:?}");
    assert_eq!(queued, 0);
}

#[tokio::test]
async fn only_so_many_of_a_crowd_wait_for_each_other() {
    let requests: Vec<_> = (0..1000).map(|n| format!("incrby {n} {n}\n")).collect();
    let (replies, queued) = answer(&requests, |_| {}).await;
    assert_eq!(replies, (0..1000).map(|n| format!(":{n}\r\n")).collect::<Vec<_>>());
    assert_eq!(queued, 256);
}

#[tokio::test]
async fn a_client_that_is_killed_after_its_read_runs_nothing() {
    let requests = ["incr n\n", "incr n\n"].map(String::from);
    let (replies, _) = answer(&requests, |shared| shared.clients.list()[0].end(Ending::Now)).await;
    assert_eq!(replies, ["", ":1\r\n"]);
}

#[tokio::test]
async fn a_connection_stays_until_its_stream_has_sent_the_last_reply() {
    let (shared, tasks, (mut ours, theirs)) = (shared(), LocalSet::new(), duplex(10));
    ours.write_all(b"help\nquit\n").await.unwrap();
    tasks.spawn_local(serve(
        BufWriter::with_capacity(1 << 20, theirs),
        session(&shared),
        Rc::new(Home::new(0, Arc::default())),
    ));
    let read_late = async {
        ours.read_u8().await.unwrap();
        assert_eq!(shared.clients.count(), 1);
        let mut rest = String::new();
        ours.read_to_string(&mut rest).await.unwrap();
        assert!(rest.ends_with("OK\r\n"), "{rest}");
    };
    tasks.run_until(read_late).await;
}
