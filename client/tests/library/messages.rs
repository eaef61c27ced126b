//! A subscriber against a peer that the test plays, to fix the order of events.

use std::time::Duration;

use futures_util::FutureExt;
use skipkv_client::{Client, Error, Options, Result, Subscriber};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

async fn pair(timeout: Duration) -> (Client, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let options = Options::new(listener.local_addr().unwrap().to_string()).timeout(timeout);
    (options.connect().await.unwrap(), listener.accept().await.unwrap().0)
}

async fn subscriber() -> (Subscriber, TcpStream) {
    let (client, peer) = pair(Duration::from_secs(60)).await;
    (client.into_subscriber().await.unwrap(), peer)
}

/// Each space stands for a line end.
async fn send(peer: &mut TcpStream, text: &str) {
    peer.write_all(text.replace(' ', "\r\n").as_bytes()).await.unwrap();
}

#[tokio::test]
async fn messages_before_a_confirmation_are_kept_even_if_the_connection_ends() -> Result<()> {
    for kind in ["*", ">"] {
        let (mut subscriber, mut peer) = subscriber().await;
        let events = "*3 $9 subscribe $1 a :1 *3 $7 message $1 a $1 1 >1 $5 other \
            *4 $8 pmessage $1 ? $1 a $1 2 *3 $9 subscribe $1 b :2 ";
        send(&mut peer, &events.replace('*', kind)).await;
        peer.shutdown().await.unwrap();
        subscriber.subscribe(["a", "b"]).await?;
        assert!(matches!(subscriber.ping().await, Err(Error::Io(_))));
        let (first, second) = (subscriber.next_message().await?, subscriber.next_message().await?);
        assert_eq!((first.pattern, first.payload), (None, "1".into()));
        assert_eq!((second.pattern, second.payload), (Some("?".into()), "2".into()));
        assert!(matches!(subscriber.next_message().await, Err(Error::Io(_))));
    }
    Ok(())
}

#[tokio::test]
async fn a_wait_cancelled_at_any_byte_loses_nothing() -> Result<()> {
    let (mut subscriber, mut peer) = subscriber().await;
    peer.set_nodelay(true).unwrap();
    for byte in "*3 $7 message $1 a $5 hello".split_inclusive(|_| true) {
        send(&mut peer, byte).await;
        let wait = tokio::time::timeout(Duration::from_millis(2), subscriber.next_message());
        assert!(wait.await.is_err());
    }
    send(&mut peer, " ").await;
    assert_eq!(subscriber.next_message().await?.payload, "hello");
    Ok(())
}

#[tokio::test]
async fn a_cancelled_request_goes_ahead_and_its_refusal_is_not_another_s() -> Result<()> {
    let (mut subscriber, mut peer) = subscriber().await;
    let long = "x".repeat(16 << 20);
    assert!(subscriber.subscribe([&long]).now_or_never().is_none());
    let mut expected = Vec::new();
    skipkv_protocol::encode_request(&mut expected, &["SUBSCRIBE", &long]);
    skipkv_protocol::encode_request(&mut expected, &["SUBSCRIBE", "a"]);
    let answer = async {
        let mut requests = vec![0; expected.len()];
        peer.read_exact(&mut requests).await.unwrap();
        assert!(requests == expected);
        send(&mut peer, "-FIRST *3 $9 subscribe $1 a :1 -THIRD ").await;
    };
    tokio::join!(subscriber.subscribe(["a"]), answer).0?;
    assert_eq!(subscriber.subscribe(["b", "c"]).await.unwrap_err().to_string(), "THIRD");
    assert_eq!(subscriber.next_message().await.unwrap_err().to_string(), "FIRST");
    Ok(())
}

#[tokio::test]
async fn a_confirmation_times_out_and_a_wait_for_a_message_does_not() -> Result<()> {
    let timeout = Duration::from_millis(300);
    let (client, mut peer) = pair(timeout).await;
    let mut subscriber = client.into_subscriber().await?;
    assert!(matches!(subscriber.subscribe(["a"]).await, Err(Error::Timeout(_))));
    let late = async {
        tokio::time::sleep(2 * timeout).await;
        send(&mut peer, "*3 $9 subscribe $1 a :1 *3 $7 message $1 a $4 late ").await;
    };
    assert_eq!(tokio::join!(subscriber.next_message(), late).0?.payload, "late");
    Ok(())
}

#[tokio::test]
async fn a_client_does_not_subscribe() {
    let (mut client, _peer) = pair(Duration::from_secs(60)).await;
    assert!(matches!(client.raw(["Subscribe", "a"]).await, Err(Error::Invalid(_))));
}
