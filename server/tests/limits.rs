//! Each limit on size, at the limit and one past it.

use std::net::SocketAddr;

use skipkv_testkit::{Connection, Process, Reply, eventually, start};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

#[track_caller]
fn assert_names(reply: Reply, flag: &str) {
    assert!(
        matches!(&reply, Reply::Error(text) if text.contains(flag)),
        "{:.200}",
        reply.to_string()
    );
}

fn key_limit(addr: SocketAddr, limit: usize) {
    let (mut client, key) = (Connection::to(addr), "k".repeat(limit));
    assert_eq!(client.ask_words(&["add", &key]).integer(), 1);
    assert_eq!(client.ask_words(&["count", &format!("[{key}"), &format!("[{key}")]).integer(), 1);
    assert_names(client.ask_words(&["add", &format!("{key}k")]), "--max-key-size");
    assert_names(client.ask_words(&["mset", "a", "", &format!("{key}k"), ""]), "--max-key-size");
    client.check("dbsize => :1\nflushall => OK");
}

fn value_limit(addr: SocketAddr, limit: usize) {
    let (mut client, value) = (Connection::to(addr), "v".repeat(limit));
    assert_eq!(client.ask_words(&["set", "k", &value]).to_string(), "OK");
    assert_names(client.ask_words(&["set", "k", &format!("{value}v")]), "--max-value-size");
    assert_names(client.ask("append k v"), "--max-value-size");
    assert_names(client.ask(&format!("setrange k {limit} v")), "--max-value-size");
    assert_names(client.ask(&format!("setrange k {} v", i64::MAX)), "--max-value-size");
    client.check(&format!("setrange k {} w => :{limit}\nflushall => OK", limit - 1));

    client.send_bytes(format!("*3\r\n$3\r\nset\r\n$1\r\nk\r\n${}\r\n", i64::MAX).as_bytes());
    assert_names(client.read().unwrap(), "--max-value-size");
}

fn line_limit(addr: SocketAddr, limit: usize) {
    let (mut client, line) = (Connection::to(addr), " ".repeat(limit - 4) + "ping");
    client.send_bytes(format!("{line}\r\n {line}").as_bytes());
    assert_eq!(client.read().unwrap().to_string(), "PONG");
    assert_names(client.read().unwrap(), "--max-line-size");
    assert_eq!(client.read_to_end(), "");
}

fn argument_limit(addr: SocketAddr, limit: usize) {
    let (mut client, mut words) = (Connection::to(addr), vec!["k"; limit]);
    words[0] = "exists";
    assert_eq!(client.ask_words(&words).integer(), 0);
    client.send_bytes(format!("*{}\r\n", limit + 1).as_bytes());
    assert_names(client.read().unwrap(), "--max-arguments");
    assert_eq!(client.read_to_end(), "");
}

/// The length of a string that takes `size` bytes in RESP.
fn bulk_taking(size: usize) -> usize {
    (0..size).rev().find(|len| format!("${len}\r\n\r\n").len() + len == size).unwrap()
}

fn request_limit(addr: SocketAddr, limit: usize) {
    let mut client = Connection::to(addr);
    let value = "v".repeat(bulk_taking(limit / 8) + 1);
    let others = "*17\r\n$4\r\nmset\r\n".len() + 8 * "$1\r\nk\r\n".len();
    let mut words = [&["mset"][..], &["k", &value[1..]].repeat(8)].concat();
    words[16] = &value[..bulk_taking(limit / 8 - others) + 1];
    assert_names(client.ask_words(&words), "--max-request-size");
    client.check("dbsize => :0");
    words[16] = &words[16][1..];
    assert_eq!(client.ask_words(&words).to_string(), "OK");
    client.check("flushall => OK");
}

/// Each queued command also counts what it takes to keep track of it, which is under 128 bytes.
fn transaction_limit(addr: SocketAddr, limit: usize) {
    let (mut client, value) = (Connection::to(addr), "v".repeat(limit / 8));
    client.check("multi => OK");
    for _ in 0..7 {
        assert_eq!(client.ask_words(&["set", "k", &value]).to_string(), "QUEUED");
    }
    assert_eq!(client.ask_words(&["set", "k", &value[8 * 128..]]).to_string(), "QUEUED");
    assert_names(client.ask_words(&["set", "k", &value[..8 * 128]]), "--max-request-size");
    client.check("exec => -EXECABORT...\ndbsize => :0");
}

fn reply_limit(addr: SocketAddr, limit: usize) {
    let mut client = Connection::to(addr);
    let value = "v".repeat(bulk_taking(limit / 8));
    client.ask_words(&["set", "a", &value]);
    client.ask_words(&["set", "b", &value["*8\r\n".len()..]]);
    assert_eq!(client.ask("mget a a a a a a a b").items().len(), 8);
    client.ask("append b v");
    assert_names(client.ask("mget a a a a a a a b"), "--max-reply-size");

    for key in 0..8 {
        client.ask_words(&["set", &key.to_string(), &value]);
    }
    assert_names(client.ask("range 0 7 withvalues"), "LIMIT");
    assert_names(client.ask("pop 0 7 limit 8 withvalues"), "--max-reply-size");
    assert_eq!(client.ask("range 0 7 withvalues limit 7").items().len(), 14);
    client.check("dbsize => :10\nflushall => OK");
}

#[test]
fn limits_set_by_flags() {
    let with = |flag, size| start(&[flag, size]);
    key_limit(with("--max-key-size", "100").addr(), 100);
    value_limit(with("--max-value-size", "100KiB").addr(), 100 * KIB);
    // Below the limit on keys, the parser alone cannot enforce it.
    value_limit(with("--max-value-size", "100").addr(), 100);
    line_limit(with("--max-line-size", "100").addr(), 100);
    argument_limit(with("--max-arguments", "10").addr(), 10);
    request_limit(with("--max-request-size", "16KiB").addr(), 16 * KIB);
    transaction_limit(with("--max-request-size", "16KiB").addr(), 16 * KIB);
    reply_limit(with("--max-reply-size", "16KiB").addr(), 16 * KIB);
}

#[test]
#[ignore = "needs 3 GiB of memory"]
fn default_limits_under_a_cap_on_memory() {
    // The cap is on address space, of which the allocator takes over 1 GiB at the start.
    let capped = || Process::start_under(&format!("-v {}", 6 * MIB), &["--threads", "2"]);
    key_limit(capped().addr, 64 * KIB);
    value_limit(capped().addr, 64 * MIB);
    line_limit(capped().addr, MIB);
    argument_limit(capped().addr, MIB);
    request_limit(capped().addr, 512 * MIB);
    transaction_limit(capped().addr, 512 * MIB);
    reply_limit(capped().addr, 512 * MIB);
}

#[test]
fn replies_about_the_server_are_limited_too() {
    let server = start(&["--max-reply-size", "16KiB"]);
    let mut client = Connection::to(server.addr());
    assert_names(client.ask(&format!("command info{}", " set".repeat(1000))), "--max-reply-size");
    assert_names(client.ask(&format!("mget{}", " absent".repeat(5000))), "--max-reply-size");
    for request in ["help", "info", "command docs", "config get *"] {
        client.check("multi => OK");
        client.ask_all([request; 100]);
        client.check("set k v => QUEUED");
        let replies = client.ask("exec");
        assert_names(replies.items()[99].clone(), "--max-reply-size");
        assert_eq!(replies.items()[100].to_string(), "OK");
    }
}

#[test]
fn watched_keys_are_limited() {
    let server = start(&["--max-request-size", "16KiB"]);
    let mut client = Connection::to(server.addr());
    let replies = client.ask_all((0..17).map(|key| format!("watch {key:01024}")));
    assert_eq!(replies[6].to_string(), "OK");
    assert_names(replies[16].clone(), "--max-request-size");
}

#[test]
fn memory_follows_what_arrived_and_not_what_was_declared() {
    // A hundred such values would not fit, even as pages that are never touched.
    let server = Process::start_under(&format!("-v {}", 3 * MIB), &["--threads", "2"]);
    let mut observer = Connection::to(server.addr);
    let before = observer.stat("resident_bytes");
    let mut clients: Vec<_> = (0..100).map(|_| Connection::to(server.addr)).collect();
    for client in &mut clients {
        client.send_bytes(format!("ping\n*{MIB}\r\n$4\r\nmset\r\n${}\r\nk", 64 * MIB).as_bytes());
        assert_eq!(client.read().unwrap().to_string(), "PONG");
    }
    assert!(observer.stat("resident_bytes") - before < 32 << 20);
}

#[test]
fn at_max_memory_only_writes_that_add_data_are_refused() {
    let server = start(&["--max-memory", "100KiB"]);
    let (mut client, value) = (Connection::to(server.addr()), "v".repeat(1000));
    let mut stored = 0;
    while client.stat("memory_bytes") <= 100 << 10 {
        client.check(&format!("add {stored} {value} => :1"));
        stored += 1;
    }
    assert!((80..=103).contains(&stored), "{stored}");
    for write in ["add x", "set x v", "mset x v", "append 0 v", "setrange x 9 v", "incr x"] {
        let reply = client.ask(write).to_string();
        assert!(reply.starts_with("-OOM command not allowed when used memory > 'maxmemory'."));
        assert!(reply.contains("100 KiB (--max-memory)"), "{reply}");
    }
    client.check(&format!(
        "multi => OK
         set x v => -OOM...
         exec => -EXECABORT...
         dbsize => :{stored}
         get 0 => {value}
         expire 0 1000 => :1
         remove 0 => :1
         pop - + => [1]
         add x => :1"
    ));
}

#[test]
fn at_max_clients_the_next_is_refused_until_one_leaves() {
    let server = start(&["--max-clients", "2"]);
    let (mut first, mut second) = (Connection::to(server.addr()), Connection::to(server.addr()));
    second.check("ping => PONG");
    let refusal = Connection::to(server.addr()).read_to_end();
    assert_eq!(refusal, "-ERR max number of clients reached (2, --max-clients)\r\n");
    drop(second);
    eventually(|| first.stat("connections") == 1);
    Connection::to(server.addr()).check("ping => PONG");
}
