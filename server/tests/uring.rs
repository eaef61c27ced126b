//! A ring's sockets, with ordinary ones at their other ends.

use std::future::poll_fn;
use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::pin::{Pin, pin};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::Poll;
use std::thread;
use std::time::Duration;

use skipkv_uring::{Ring, Socket};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// Runs a test on a ring, and drops the ring. The time-out is only there so that a hang fails it.
fn on_a_ring(test: impl AsyncFnOnce(&Ring) + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let (_running, ring) = (running, Ring::new().unwrap());
        ring.block_on(pin!(test(&ring))).unwrap();
    });
    assert_eq!(ended.recv_timeout(Duration::from_secs(60)), Err(RecvTimeoutError::Disconnected));
    thread.join().unwrap();
}

fn tcp(ring: &Ring) -> (Socket, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (ring.adopt(listener.accept().unwrap().0.into()), peer)
}

/// Bytes written to a Unix socket are at its other end at once, and its buffer does not grow.
fn unix(ring: &Ring) -> (Socket, UnixStream) {
    let (ours, peer) = UnixStream::pair().unwrap();
    (ring.adopt(ours.into()), peer)
}

/// Leaves a receive in flight.
async fn start_receiving(socket: &mut Socket) {
    let mut byte = [0];
    let mut read = pin!(socket.read(&mut byte));
    assert!(poll_fn(|cx| Poll::Ready(read.as_mut().poll(cx))).await.is_pending());
}

/// Writes until a send stays in flight, and says how many bytes were accepted.
async fn fill(socket: &mut Socket) -> usize {
    let mut written = 0;
    loop {
        let write = poll_fn(|cx| Poll::Ready(Pin::new(&mut *socket).poll_write(cx, &[7; 5000])));
        let Poll::Ready(len) = write.await else { return written };
        written += len.unwrap();
        socket.yield_now().await;
    }
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

#[test]
#[ignore = "needs io_uring"]
fn bytes_keep_their_order_as_transfers_grow_and_shrink() {
    const SIZES: [usize; 9] = [1, 100, 16_384, 3, 16_385, 8191, 70_000, 5, 3_000_000];
    on_a_ring(async |ring| {
        let (mut socket, mut peer) = tcp(ring);
        let client = thread::spawn(move || {
            for len in SIZES.repeat(3) {
                let (sent, mut echo) = (pattern(len), vec![0; len]);
                peer.write_all(&sent).unwrap();
                peer.read_exact(&mut echo).unwrap();
                assert!(echo == sent, "{len} bytes");
            }
        });
        for len in SIZES.repeat(3) {
            let mut bytes = vec![0; len];
            for piece in bytes.chunks_mut(10_000) {
                socket.read_exact(piece).await.unwrap();
            }
            // A write that is queued, and then one that may go directly.
            socket.write_all(&bytes[..1]).await.unwrap();
            socket.write_all(&bytes[1..]).await.unwrap();
        }
        assert_eq!(socket.read(&mut [0]).await.unwrap(), 0);
        client.join().unwrap();
    });
}

#[test]
#[ignore = "needs io_uring"]
fn a_socket_that_is_not_read_stops_taking_bytes_in_and_starves_no_other() {
    on_a_ring(async |ring| {
        let ((mut socket, mut peer), (mut other, mut other_peer)) = (unix(ring), unix(ring));
        start_receiving(&mut socket).await;
        peer.set_nonblocking(true).unwrap();
        let (bytes, mut sent) = (pattern(8 << 20), 0);
        for _ in 0..200 {
            sent += peer.write(&bytes[sent..]).unwrap_or(0);
            other_peer.write_all(b"x").unwrap();
            assert_eq!(other.read_u8().await.unwrap(), b'x');
        }
        assert!(sent < 2 << 20, "{sent} bytes were taken in");
        drop(peer);
        let mut received = Vec::new();
        socket.read_to_end(&mut received).await.unwrap();
        assert!(received == bytes[..sent]);
    });
}

#[test]
#[ignore = "needs io_uring"]
fn many_unread_sockets_share_one_bound_and_a_silent_one_sleeps_meanwhile() {
    on_a_ring(async |ring| {
        let (bytes, mut unread) = (pattern(100_000), Vec::new());
        for _ in 0..80 {
            let (mut socket, mut peer) = unix(ring);
            start_receiving(&mut socket).await;
            peer.write_all(&bytes).unwrap();
            socket.yield_now().await;
            unread.push(socket);
        }
        let read_ahead: usize = unread.iter().map(Socket::buffered_bytes).sum();
        assert!((2 << 20..4 << 20).contains(&read_ahead), "{read_ahead}");

        let ((mut silent, mut peer), mut polls) = (unix(ring), 0);
        let late = thread::spawn(move || {
            thread::sleep(Duration::from_millis(20));
            peer.write_all(b"x").unwrap();
            peer
        });
        {
            let mut read = pin!(silent.read_u8());
            let counted = poll_fn(|cx| {
                polls += 1;
                read.as_mut().poll(cx)
            });
            assert_eq!(counted.await.unwrap(), b'x');
        }
        assert!(polls < 10, "{polls}");

        for mut socket in unread.drain(..).step_by(2) {
            let mut received = Vec::new();
            socket.read_to_end(&mut received).await.unwrap();
            assert!(received == bytes);
        }
        // Half were read and half were closed, so the ring receives again.
        silent.yield_now().await;
        start_receiving(&mut silent).await;
        late.join().unwrap().write_all(b"x").unwrap();
        silent.yield_now().await;
        assert!(silent.buffered_bytes() > 0);
    });
}

#[test]
#[ignore = "needs io_uring"]
fn more_sockets_than_buffers_or_submissions_are_served_at_once() {
    on_a_ring(async |ring| {
        let mut pairs: Vec<_> = (0..300).map(|_| unix(ring)).collect();
        for (number, (socket, peer)) in (0u16..).zip(&mut pairs) {
            start_receiving(socket).await;
            peer.write_all(&number.to_be_bytes()).unwrap();
        }
        for (number, (socket, _)) in (0..).zip(&mut pairs).collect::<Vec<_>>().into_iter().rev() {
            assert_eq!(socket.read_u16().await.unwrap(), number);
        }
    });
}

#[test]
#[ignore = "needs io_uring"]
fn a_peer_that_has_sent_much_does_not_keep_the_thread_in_one_read_loop() {
    on_a_ring(async |ring| {
        let (mut socket, mut peer) = unix(ring);
        let (mut bytes, mut waits) = (vec![0; 32 << 10], 0);
        peer.write_all(&bytes).unwrap();
        for round in 0..200 {
            peer.write_all(&bytes).unwrap();
            let mut read = pin!(socket.read_exact(&mut bytes));
            let counted = poll_fn(|cx| {
                let polled = read.as_mut().poll(cx);
                waits += usize::from(polled.is_pending() && round >= 100);
                polled
            });
            counted.await.unwrap();
        }
        assert!(waits > 0);
    });
}

#[test]
#[ignore = "needs io_uring"]
fn a_shutdown_waits_for_a_send_that_has_no_room() {
    on_a_ring(async |ring| {
        let (mut socket, mut peer) = unix(ring);
        let written = fill(&mut socket).await;
        let mut shutdown = pin!(socket.shutdown());
        assert!(poll_fn(|cx| Poll::Ready(shutdown.as_mut().poll(cx))).await.is_pending());
        let reader = thread::spawn(move || peer.read_to_end(&mut Vec::new()).unwrap());
        shutdown.await.unwrap();
        assert_eq!(reader.join().unwrap(), written);
    });
}

#[test]
#[ignore = "needs io_uring"]
fn a_dropped_socket_closes_though_its_operations_could_never_complete() {
    on_a_ring(async |ring| {
        let ((mut socket, mut peer), (bystander, _peer)) = (unix(ring), unix(ring));
        start_receiving(&mut socket).await;
        fill(&mut socket).await;
        drop(socket);
        peer.set_nonblocking(true).unwrap();
        while !peer.write(b"x").is_err_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            bystander.yield_now().await;
        }
    });
}

#[test]
#[ignore = "needs io_uring"]
fn the_last_write_of_a_dropped_socket_goes_to_its_own_peer() {
    let (peers, received) = mpsc::channel();
    on_a_ring(async move |ring| {
        // Each would get the descriptor of the one before, if that were closed too soon.
        for number in 0..10 {
            let (mut socket, peer) = unix(ring);
            socket.write_u8(number).await.unwrap();
            peers.send((number, peer)).unwrap();
        }
    });
    let check = |(number, mut peer): (u8, UnixStream)| {
        let mut bytes = Vec::new();
        peer.read_to_end(&mut bytes).unwrap();
        assert_eq!(bytes, [number]);
    };
    assert_eq!(received.into_iter().map(check).count(), 10);
}

#[test]
#[ignore = "needs io_uring"]
fn a_half_closed_socket_can_be_written_until_its_peer_goes() {
    on_a_ring(async |ring| {
        let (mut socket, mut peer) = tcp(ring);
        peer.write_all(b"last").unwrap();
        peer.shutdown(Shutdown::Write).unwrap();
        let mut text = String::new();
        socket.read_to_string(&mut text).await.unwrap();
        assert_eq!((text.as_str(), socket.read(&mut [0]).await.unwrap()), ("last", 0));
        socket.write_all(b"x").await.unwrap();
        socket.flush().await.unwrap();
        peer.read_exact(&mut [0]).unwrap();
        drop(peer);
        while socket.write_all(b"x").await.is_ok() {}
        assert!(socket.flush().await.is_err());
    });
}

#[test]
#[ignore = "needs io_uring"]
fn no_wake_from_another_thread_is_lost() {
    on_a_ring(async |_| {
        // First one that comes after the future has looked, and before the thread sleeps.
        let mut is_woken = false;
        poll_fn(|cx| {
            if std::mem::replace(&mut is_woken, true) {
                return Poll::Ready(());
            }
            let waker = cx.waker().clone();
            thread::spawn(|| waker.wake()).join().unwrap();
            Poll::Pending
        })
        .await;

        let (ask, asked) = mpsc::channel();
        let (answer, mut answered) = tokio::sync::mpsc::unbounded_channel();
        thread::spawn(move || asked.into_iter().try_for_each(|number| answer.send(number)));
        for number in 0..20_000 {
            ask.send(number).unwrap();
            assert_eq!(answered.recv().await, Some(number));
        }
    });
}

#[test]
#[ignore = "needs io_uring"]
fn after_some_work_a_write_leaves_without_a_turn_and_takes_earlier_ones_along() {
    on_a_ring(async |ring| {
        let mut pairs = [unix(ring), unix(ring)];
        pairs[0].0.write_all(b"a").await.unwrap();
        thread::sleep(Duration::from_millis(1));
        pairs[1].0.write_all(b"b").await.unwrap();
        for ((_, peer), expected) in pairs.iter_mut().zip(*b"ab") {
            let mut byte = [0];
            peer.set_nonblocking(true).unwrap();
            peer.read_exact(&mut byte).unwrap();
            assert_eq!(byte, [expected]);
        }
    });
}
