//! `CONFIG SET` on a running server.

use skipkv_testkit::{Connection, eventually, on_every_backend, start};

fn fill(client: &mut Connection, prefix: &str, count: usize, options: &str) {
    let value = "v".repeat(1000);
    let replies =
        client.ask_all((0..count).map(|key| format!("set {prefix}{key} {value} {options}")));
    assert!(replies.iter().all(|reply| reply.to_string() == "OK"));
}

#[test]
fn all_of_the_pairs_take_effect_or_none() {
    let server = start(&["--max-memory", "1GiB"]);
    let mut client = Connection::to(server.addr());
    let failed = "-ERR CONFIG SET failed (possibly related to argument";
    client.check(&format!(
        "config set MaxMemory 3MB maxmemory-policy allkeys-lfu timeout 600 => OK
         config set maxmemory 1 timeout soon => {failed} 'timeout') - argument couldn't be parsed...
         config set maxmemory 1 port 1 => {failed} 'port') - can't set immutable config
         config set maxmemory 1 hz 1 => -ERR Unknown option or number of arguments...
         config set maxmemory 1 maxmemory-policy allkeys-random => {failed} 'maxmemory-policy')...
         config set maxmemory '' => {failed} 'maxmemory') - argument must be a memory value
         config get maxmemory* => [maxmemory, 3145728, maxmemory-policy, allkeys-lru, maxmemory-clients, 268435456]
         config get timeout => [timeout, 600]"
    ));
    let info = client.ask("info memory").to_string();
    assert!(info.contains("maxmemory:3145728\r\nmaxmemory_policy:allkeys-lru"), "{info}");
    client.check("config set maxmemory 99999999999999999999gb => OK\n config get maxmemory => [maxmemory, 0]");
}

#[test]
fn a_lower_limit_refuses_writes_or_evicts_as_the_policy_says() {
    on_every_backend(&[], |server| {
        let mut client = Connection::to(server.addr());
        fill(&mut client, "kept:", 200, "");
        fill(&mut client, "lease:", 200, "ex 1000");
        client.check(
            "config set maxmemory 300kb => OK
             set k v => -OOM command not allowed when used memory > 'maxmemory'. The limit is 300 KiB...
             dbsize => :400
             config set maxmemory-policy volatile-lru => OK",
        );
        eventually(|| client.stat("memory_bytes") <= 300 << 10);
        assert_eq!(client.ask("prefix kept:").items().len(), 200);

        client.check("config set maxmemory 100kb maxmemory-policy allkeys-lru => OK");
        eventually(|| client.stat("memory_bytes") <= 100 << 10);
        assert!(client.stat("keys") > 50);
        fill(&mut client, "new:", 200, "");

        client.check("config set maxmemory 0 => OK");
        fill(&mut client, "more:", 400, "");
        assert!(client.stat("keys") > 400);
    });
}

#[test]
fn turning_eviction_off_frees_what_its_policy_kept() {
    let server = start(&["--max-memory", "256KiB", "--evict", "all"]);
    let mut client = Connection::to(server.addr());
    fill(&mut client, "k", 1000, "");
    client.check("config set maxmemory-policy noeviction => OK\n flushall => OK");
    eventually(|| client.stat("memory_bytes") == 0);
}

#[test]
fn a_writer_stops_evicting_when_eviction_is_turned_off() {
    let server = start(&["--threads", "2"]);
    let (mut writer, mut operator) = (Connection::to(server.addr()), Connection::to(server.addr()));
    fill(&mut writer, "", 30_000, "ex 1000");
    writer.send_bytes(b"config set maxmemory 64kb maxmemory-policy allkeys-lru\nset k v\n");
    eventually(|| operator.stat("evicted_keys") > 1000);
    operator.check("config set maxmemory-policy noeviction => OK");
    // The write is refused, unless it had made room by then.
    let replies = [(); 2].map(|()| writer.read().unwrap().to_string());
    let stored = i64::from(!replies[1].starts_with("-OOM"));
    eventually(|| operator.stat("keys") + operator.stat("evicted_keys") == 30_000 + stored);
}

#[test]
fn touched_keys_outlive_the_others() {
    let server = start(&[]);
    let mut client = Connection::to(server.addr());
    client.check("config set maxmemory-policy allkeys-lru => OK");
    fill(&mut client, "", 400, "");
    client.check(
        "touch 0 => :1\n touch 1 2 => :2\n exists 3 4 => :2\n config set maxmemory 300kb => OK",
    );
    eventually(|| client.stat("memory_bytes") <= 300 << 10);
    client.check("range 0 4 => [0, 1, 2]");
}

#[test]
fn a_new_timeout_closes_connections_that_are_open_already() {
    let server = start(&[]);
    let (mut active, mut silent) = (Connection::to(server.addr()), Connection::to(server.addr()));
    silent.check("ping => PONG");
    active.check("config set timeout 2 => OK");
    eventually(|| active.stat("connections") == 1);
    assert_eq!(silent.read_to_end(), "");
}

#[test]
fn the_slow_log_can_keep_everything_or_nothing() {
    let server = start(&[]);
    let mut client = Connection::to(server.addr());
    client.check("config set slowlog-log-slower-than 0 => OK\n get k => nil");
    assert_eq!(client.ask("slowlog get 1").items()[0].items()[3].texts(), ["get", "k"]);
    client.check(
        "config set slowlog-log-slower-than -1 => OK
         slowlog reset => OK
         keys * => []
         config get slowlog-log-slower-than => [slowlog-log-slower-than, -1]
         slowlog len => :0",
    );
}
