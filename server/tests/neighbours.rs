//! No client can hurt the others: stalled readers, floods, and crowds of idle connections.

use std::io::{ErrorKind, Read, Write};
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use skipkv_testkit::{Connection, Process, Reply, eventually, start};

const MIB: usize = 1 << 20;

/// Waits until a figure of `STATS` is above 0 and has stopped rising, and gives it.
fn settled(observer: &mut Connection, name: &str) -> i64 {
    let mut last = 0;
    eventually(|| {
        sleep(Duration::from_millis(200));
        let before = std::mem::replace(&mut last, observer.stat(name));
        last > 0 && before == last
    });
    last
}

#[test]
fn a_client_that_asks_for_gigabytes_and_does_not_read_is_paused() {
    let server = Process::start(&["--threads", "1"]);
    let (mut stalled, mut other) = (Connection::to(server.addr), Connection::to(server.addr));
    let value = "v".repeat(MIB);
    other.ask_words(&["set", "k", &value]);
    let before = other.stat("resident_bytes");
    stalled.send_bytes(&b"*2\r\n$3\r\nget\r\n$1\r\nk\r\n".repeat(2000));

    let answered = settled(&mut other, "hits");
    assert!(answered < 64, "{answered} replies were made");
    assert!(other.stat("resident_bytes") - before < 32 << 20);
    for _ in 0..answered + 10 {
        assert!(stalled.read().unwrap() == Reply::Bulk(value.clone().into()));
    }
}

#[test]
fn a_client_that_only_sends_is_held_to_max_backlog() {
    let server = Process::start(&["--max-backlog", "1MiB"]);
    let (mut stalled, mut other) = (Connection::to(server.addr), Connection::to(server.addr));
    let before = other.stat("resident_bytes");
    let request = format!("echo {}\n", "v".repeat(10_000));
    stalled.socket().set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let sent = (0..20_000).take_while(|_| stalled.socket().write_all(request.as_bytes()).is_ok());
    let sent = sent.count();
    assert!(sent < 10_000, "{sent} requests were taken in");
    assert!(other.stat("resident_bytes") - before < 32 << 20);
    for _ in 0..sent {
        assert_eq!(stalled.read().unwrap().to_string().len(), 10_000);
    }
}

#[test]
fn a_million_requests_can_be_written_before_any_reply_is_read() {
    let server = start(&[]);
    let (mut client, value) = (Connection::to(server.addr()), "v".repeat(64));
    client.ask_words(&["set", "k", &value]);
    client.send_bytes(&b"*2\r\n$3\r\nget\r\n$1\r\nk\r\n".repeat(1_000_000));
    let thousand = format!("$64\r\n{value}\r\n").repeat(1000).into_bytes();
    let mut replies = vec![0; thousand.len()];
    for _ in 0..1000 {
        client.socket().read_exact(&mut replies).unwrap();
        assert!(replies == thousand);
    }
    client.check("ping => PONG");
}

#[test]
fn a_stalled_reader_pins_no_old_versions() {
    let server = Process::start(&["--threads", "1"]);
    let (mut stalled, mut writer) = (Connection::to(server.addr), Connection::to(server.addr));
    let mut overwrite_all = |letter: &str| {
        let value = letter.repeat(64 << 10);
        (0..256).for_each(|key| drop(writer.ask_words(&["set", &key.to_string(), &value])));
        writer.stat("resident_bytes")
    };
    overwrite_all("a");
    stalled.send_bytes(b"*4\r\n$5\r\nrange\r\n$1\r\n-\r\n$1\r\n+\r\n$10\r\nwithvalues\r\n");
    stalled.socket().peek(&mut [0]).unwrap();

    let before = overwrite_all("b");
    // Kept, these would take 320 MiB.
    let after = (0..20).map(|_| overwrite_all("c")).last().unwrap();
    assert!(after - before < 128 << 20, "grew from {before} to {after}");
    let entries = stalled.read().unwrap().texts();
    assert_eq!(entries.iter().filter(|text| text.starts_with('a')).count(), 256);
}

#[test]
fn a_request_is_answered_in_the_middle_of_a_flood_on_its_thread() {
    const FLOOD: i64 = 50_000;
    let server = Process::start(&["--threads", "1"]);
    let (mut flood, mut other) = (Connection::to(server.addr), Connection::to(server.addr));
    other.check("ping => PONG");
    flood.check("ping => PONG");
    server.frozen(|| {
        flood.send_bytes(&b"incr n\n".repeat(FLOOD as usize));
        other.send_bytes(b"incrby n 0\n");
    });
    let seen = other.read().unwrap().integer();
    assert!(seen < FLOOD / 4, "it waited for {seen} requests");
    assert_eq!((0..FLOOD).map(|_| flood.read().unwrap().integer()).last(), Some(FLOOD));
}

#[test]
fn ten_thousand_idle_connections_take_under_4_kib_each() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let server = Process::start(&["--threads", "2"]);
    let mut observer = Connection::to(server.addr);
    let before = observer.stat("resident_bytes");
    let mut idle: Vec<_> = (1..10_000).map(|_| Connection::to(server.addr)).collect();
    idle.iter_mut().for_each(|client| client.send_bytes(b"ping\n"));
    idle.iter_mut().for_each(|client| assert_eq!(client.read().unwrap().to_string(), "PONG"));

    let each = (observer.stat("resident_bytes") - before) / 10_000;
    println!("{each} bytes a connection");
    assert!(each < 4096);
    assert!(Connection::to(server.addr).read_to_end().contains("--max-clients"));
}

#[test]
fn the_idle_timeout_closes_the_silent_and_spares_the_active() {
    let server = start(&["--idle-timeout", "2"]);
    let (mut active, silent) = (Connection::to(server.addr()), Connection::to(server.addr()));
    silent.socket().set_nonblocking(true).unwrap();
    eventually(|| {
        active.check("ping => PONG");
        !silent.socket().read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    });
    assert_eq!(active.stat("connections"), 1);
}

#[test]
fn waiting_for_a_long_command_is_not_being_idle() {
    let server = Process::start(&["--idle-timeout", "1"]);
    let (mut waiting, mut observer) = (Connection::to(server.addr), Connection::to(server.addr));
    waiting.ask_words(&["add", &"a".repeat(10_000)]);
    waiting.send_bytes(format!("keys *{}b\n", "a".repeat(5000)).as_bytes());
    eventually(|| observer.ask("client list").to_string().contains("cmd=keys"));
    sleep(Duration::from_millis(20));
    server.frozen(|| sleep(Duration::from_millis(1500)));
    assert_eq!(waiting.read().unwrap().to_string(), "[]");
}

#[test]
#[cfg(target_os = "linux")]
fn keepalive_is_on() {
    const KEEPALIVE_TIMER: &str = "02:";
    let server = start(&[]);
    let client = Connection::to(server.addr());
    let ports = [server.addr(), client.socket().local_addr().unwrap()].map(|addr| addr.port());
    let [local, remote] = ports.map(|port| format!(":{port:04X}"));
    eventually(|| {
        std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|socket| {
            let fields: Vec<_> = socket.split_whitespace().collect();
            fields[1].ends_with(&local)
                && fields[2].ends_with(&remote)
                && fields[5].starts_with(KEEPALIVE_TIMER)
        })
    });
}
