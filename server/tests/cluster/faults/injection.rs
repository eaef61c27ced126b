//! That the test cluster's faults take hold. Other tests would pass without them.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use skipkv_testkit::cluster::{Cluster, LARGE_PACKET, Link, MAGIC, Proxy, Syncs};
use skipkv_testkit::{DEADLINE, assert_says, eventually};

/// Runs `test` with a way to connect member 1 to member 2, which gives both ends.
fn with_sockets(test: impl FnOnce(&Proxy, &dyn Fn() -> [TcpStream; 2])) {
    let (proxy, listener) = (Proxy::default(), TcpListener::bind("127.0.0.1:0").unwrap());
    let door = proxy.door(2, listener.local_addr().unwrap());
    test(&proxy, &|| {
        let mut dialer = TcpStream::connect(door.port.addr).unwrap();
        dialer.write_all(&[&MAGIC[..], &[0; 4], &1u64.to_le_bytes()].concat()).unwrap();
        let (mut answerer, _) = listener.accept().unwrap();
        answerer.set_read_timeout(Some(DEADLINE)).unwrap();
        answerer.read_exact(&mut [0; 20]).unwrap();
        [dialer, answerer]
    });
}

fn has_nothing_to_read(socket: &TcpStream) -> bool {
    socket.set_nonblocking(true).unwrap();
    let is_empty = socket.peek(&mut [0]).is_err();
    socket.set_nonblocking(false).unwrap();
    is_empty
}

#[test]
fn a_delayed_link_delivers_late_and_in_order() {
    with_sockets(|proxy, connect| {
        let [mut dialer, mut answerer] = connect();
        proxy.set_round_trip(Duration::from_millis(100));
        let began = Instant::now();
        dialer.write_all(b"a").unwrap();
        answerer.read_exact(&mut [0]).unwrap();
        answerer.write_all(b"b").unwrap();
        dialer.read_exact(&mut [0]).unwrap();
        assert!(began.elapsed() >= Duration::from_millis(100));

        proxy.listen_in();
        dialer.write_all(b"late, ").unwrap();
        eventually(|| proxy.has_overheard("late"));
        proxy.set_round_trip(Duration::ZERO);
        dialer.write_all(b"prompt").unwrap();
        drop(dialer);
        assert_eq!(std::io::read_to_string(answerer).unwrap(), "late, prompt");
    });
}

#[test]
fn a_delayed_link_takes_more_before_it_has_delivered() {
    with_sockets(|proxy, connect| {
        let [mut dialer, answerer] = connect();
        proxy.set(1, 2, Link::Slow(DEADLINE));
        proxy.listen_in();
        for word in ["first", "second", "third"] {
            dialer.write_all(word.as_bytes()).unwrap();
            eventually(|| proxy.has_overheard(word));
        }
        assert!(has_nothing_to_read(&answerer));
    });
}

#[test]
fn a_large_packet_stalls_only_its_own_connection() {
    with_sockets(|proxy, connect| {
        proxy.set(1, 2, Link::DropsLarge);
        proxy.listen_in();
        let [mut dialer, mut stalled] = connect();
        dialer.write_all(&[b'x'; LARGE_PACKET + 1]).unwrap();
        eventually(|| proxy.has_overheard("xxx"));
        dialer.write_all(b"y").unwrap();

        let [mut dialer, mut open] = connect();
        dialer.write_all(&[0; LARGE_PACKET]).unwrap();
        open.read_exact(&mut [0; LARGE_PACKET]).unwrap();
        assert!(has_nothing_to_read(&stalled));
        proxy.mend();
        stalled.read_exact(&mut [0; LARGE_PACKET + 2]).unwrap();
    });
}

#[test]
fn a_members_clock_syncs_and_directory_obey_the_test() {
    const CENTURY: i64 = 36_525 * 86_400_000;
    let mut cluster = Cluster::plan(1, &[]);
    cluster.set_clock(1, CENTURY);
    cluster.revive();
    cluster.write(&["SET a 1"]);
    let seconds: i64 = cluster.read(1, "TIME").items()[0].to_string().parse().unwrap();
    assert!(seconds > CENTURY / 1000, "{seconds}");
    let copy = cluster.copy_directory(1);

    let mut client = cluster.connect(1);
    cluster.set_syncs(1, Syncs::Held);
    client.send_all(["SET a 2"]).unwrap();
    eventually(|| cluster[1].faulty_syncs() > 0);
    assert!(has_nothing_to_read(client.socket()));
    cluster.set_syncs(1, Syncs::Failing);
    assert_says(cluster.await_failure(1), &["Input/output error"]);

    cluster.set_syncs(1, Syncs::Normal);
    cluster.put_back(1, &copy);
    cluster.revive();
    assert_eq!(cluster.read(1, "GET a").to_string(), "1");
}
