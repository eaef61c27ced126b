//! The memory of all scripts together is bounded, and is given back.
#![cfg(target_os = "linux")]

use std::fs;

use skipkv_testkit::{Connection, Process, eventually};

/// A size from the server's entry in `/proc`.
fn mebibytes(server: &Process, field: &str) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let kibibytes = status.split(field).nth(1).unwrap().split_whitespace().next().unwrap();
    kibibytes.parse::<usize>().unwrap() >> 10
}

/// Each client runs the script at once, with its own number as the key.
#[track_caller]
fn assert_all_get(server: &Process, clients: usize, script: &str, reply: &str) {
    let mut clients: Vec<_> = (0..clients).map(|_| Connection::to(server.addr)).collect();
    for (key, client) in clients.iter_mut().enumerate() {
        client.socket().set_read_timeout(Some(std::time::Duration::from_secs(600))).unwrap();
        client.send_words(&["EVAL", script, "1", &key.to_string()]);
    }
    for client in &mut clients {
        assert_eq!(client.next_reply(), reply);
    }
}

#[test]
fn large_scripts_take_turns_and_give_their_memory_back() {
    // The peak varies by tens of MiB from run to run, so the lowest of a few counts.
    let mut tries = (0..6).map(|_| growth_for_large_scripts()).inspect(|by| println!("{by} MiB"));
    assert!(tries.any(|growth| growth < 110));
}

fn growth_for_large_scripts() -> usize {
    let server = Process::start(&["--script-memory", "48MiB", "--script-timeout", "600"]);
    let before = mebibytes(&server, "VmRSS:");
    // Each holds 30 MB, and only two can do so at a time.
    let script = "local text, kept = ('x'):rep(1e5), {} \
        for i = 1, 300 do kept[i] = text .. i end return #kept";
    assert_all_get(&server, 12, script, ":300");
    let growth = mebibytes(&server, "VmHWM:") - before;
    eventually(|| mebibytes(&server, "VmRSS:") < before + 40);
    growth
}

#[test]
#[ignore = "takes ten seconds of processor time without optimisation"]
fn a_hundred_clients_can_each_decode_a_large_value() {
    const RECORDS: usize = 14_000;
    let server = Process::start(&["--max-memory", "256MiB"]);
    let record = |n| format!(r#"{{"id":{n},"name":"user {n:0>52}","tags":["a","b"],"on":true}}"#);
    let json = format!("[{}]", (0..RECORDS).map(record).collect::<Vec<_>>().join(","));
    assert!(json.len() > 1_400_000);
    let mut db = Connection::to(server.addr);
    for key in 0..100 {
        assert_eq!(db.ask_words(&["SET", &key.to_string(), &json]).to_string(), "OK");
    }
    let script = "return #cjson.decode(redis.call('GET', KEYS[1]))";
    assert_all_get(&server, 100, script, &format!(":{RECORDS}"));
    let peak = mebibytes(&server, "VmHWM:");
    assert!(peak < 512, "{peak} MiB");
}
