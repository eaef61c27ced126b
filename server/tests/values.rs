//! Floats, bits and copies of values, and keys at random.

use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use skipkv_testkit::{Connection, Reply, on_every_backend, start};

#[test]
fn floats_have_the_digits_of_extended_precision() {
    on_every_backend(&[], |server| {
        Connection::to(server.addr()).check(
            "set f 0.1 exat 9000000000 => OK
             incrbyfloat f 0.2 => 0.3
             expiretime f => :9000000000
             incrbyfloat f -.3 => 0
             incrbyfloat f 1.05E+1 => 10.5
             incrbyfloat f 0.1 => 10.6
             incrbyfloat f 0x1.8p1 => 13.6
             incrbyfloat f 1000 => 1013.59999999999999998
             incrbyfloat tiny -1e-30 => 0
             incrbyfloat tie 18446744073709551617 => 18446744073709551616
             incrbyfloat f inf => -ERR increment would produce NaN or Infinity
             incrbyfloat f nan => -ERR value is not a valid float
             incrbyfloat f ' 1' => -ERR value is not a valid float
             incrbyfloat f 1e99999999999999999999 => -ERR value is not a valid float
             incrbyfloat f 1e-99999999999999999999 => -ERR value is not a valid float
             substr f 0 3 => 1013
             incrbyfloat huge 1e4932 => 1000000000000000000...
             incrbyfloat huge 1e4932 => -ERR increment would produce NaN or Infinity
             setrange long 1000000 1 => :1000001
             incrbyfloat long 1 => -ERR value is not a valid float",
        );
    });
}

#[test]
fn bits() {
    on_every_backend(&[], |server| {
        Connection::to(server.addr()).check(
            r#"set k ` exat 9000000000 => OK
             setbit k 7 1 => :0
             setbit k 7 1 => :1
             get k => a
             expiretime k => :9000000000
             setbit k 23 0 => :0
             strlen k => :3
             getbit k 1 => :1
             getbit k 4294967295 => :0
             bitcount k => :3
             bitcount k 2 -18 bit => :1
             bitpos k 1 3 -1 bit => :7
             bitpos k 1 1 => :-1
             bitop not inverse missing => :0
             mset a abc b "  " => OK
             bitop xor k a b => :3
             get k => ABc
             ttl k => :-1
             bitop or k missing => :0
             exists k inverse => :0
             command getkeys bitop and k a b => [k, a, b]"#,
        );
    });
}

/// Long values lie in chunks, with gaps that were never written.
#[test]
fn bits_of_long_values_are_those_of_their_bytes() {
    let (server, mut random) = (start(&[]), SmallRng::seed_from_u64(1));
    let mut client = Connection::to(server.addr());
    let mut values = [vec![0; 30_000], vec![0xff; 20_001]];
    client.check("setbit 0 239999 0 => :0");
    client.ask_words(&[b"set", &b"1"[..], &values[1]]);
    let bit = |value: &[u8], at: usize| i64::from(value[at / 8] >> (7 - at % 8) & 1);
    for round in 0..60 {
        let (key, wanted) = (round % 2, 1 - round as i64 % 2);
        let value = &mut values[key];
        let [at, start, end] = [(); 3].map(|()| random.random_range(0..8 * value.len()));
        let old = bit(value, at);
        value[at / 8] ^= 0x80 >> (at % 8);
        let count: i64 = (start..=end).map(|at| bit(value, at)).sum();
        let first = (start..=end).find(|&at| bit(value, at) == wanted).map_or(-1, |at| at as i64);
        client.check(&format!(
            "setbit {key} {at} {} => :{old}
             bitcount {key} {start} {end} bit => :{count}
             bitpos {key} {wanted} {start} {end} bit => :{first}",
            1 - old
        ));
    }
    let mut assert_result = |request: &str, combine: fn(u8, u8) -> u8| {
        let pairs = values[0].iter().zip(values[1].iter().chain([&0; 10_000]));
        let expected = Reply::Bulk(pairs.map(|(&a, &b)| combine(a, b)).collect());
        assert_eq!(client.ask(request).integer(), 30_000);
        assert!(client.ask("get result") == expected, "{request}");
    };
    assert_result("bitop and result 1 0", |a, b| a & b);
    assert_result("bitop or result 1 0", |a, b| a | b);
    assert_result("bitop xor result 0 1", |a, b| a ^ b);
    assert_result("bitop not result 0", |a, _| !a);
}

#[test]
fn a_copy_has_the_value_and_expiry_time_and_then_a_life_of_its_own() {
    on_every_backend(&[], |server| {
        Connection::to(server.addr()).check(
            "setrange a 99999 x => :100000
             expireat a 9000000000 => :1
             copy a b => :1
             expiretime b => :9000000000
             setrange b 99999 y => :100000
             getrange a -1 -1 => x
             copy b a => :0
             copy b a replace => :1
             getrange a -1 -1 => y
             copy missing a replace => :0
             copy a a => -ERR source and destination objects are the same
             copy a a db 1 => :1
             touch a b missing a => :3
             select 1 => OK
             keys * => [a]",
        );
    });
}

#[test]
fn the_limits_on_values_and_memory_hold() {
    let server = start(&["--max-value-size", "100", "--max-memory", "1MiB"]);
    Connection::to(server.addr()).check(
        "setbit k 799 1 => :0
         setbit k 800 1 => -ERR string exceeds maximum allowed size (100 bytes, --max-value-size)
         incrbyfloat f 1e101 => -ERR string exceeds maximum allowed size...
         config set maxmemory 1 => OK
         setbit k 0 1 => -OOM...
         incrbyfloat f 1 => -OOM...
         bitop not other k => -OOM...
         copy k other => -OOM...
         bitcount k => :1
         dbsize => :1",
    );
}

#[test]
fn a_transaction_with_large_values_runs_once() {
    let folder = tempfile::tempdir().unwrap();
    let server = start(&["--data-dir", folder.path().to_str().unwrap(), "--fsync", "never"]);
    let mut client = Connection::to(server.addr());
    client.check("setbit large 15999999 1 => :0");
    for (command, reply) in [
        ("bitcount large", ":1"),
        ("bitpos large 1", ":15999999"),
        ("bitop xor other other large", ":2000000"),
        ("copy large new", ":1"),
    ] {
        let hits = client.stat("hits");
        let replies = client.ask_all(["del n", "multi", "incr n", command, "exec"]);
        assert_eq!(replies[4].to_string(), format!("[:1, {reply}]"));
        assert_eq!(client.stat("hits"), hits + 1, "{command}");
    }
    client.check("bitop xor other other large => :2000000\n bitcount other => :0");
}

#[test]
fn memory_usage_adds_up_to_the_memory_that_the_data_takes() {
    on_every_backend(&[], |server| {
        let mut client = Connection::to(server.addr());
        client.check("memory usage k => nil\n command getkeys memory usage k samples 5 => [k]");
        client.ask_all((0..300).map(|key| format!("set {key} {}", "v".repeat(key * key / 4 + 1))));
        let sizes = client.ask_all((0..300).map(|key| format!("memory usage {key} samples 0")));
        let (sum, all) =
            (sizes.iter().map(Reply::integer).sum::<i64>(), client.stat("memory_bytes"));
        assert!((sum - all).abs() < all / 100, "{sum} against {all}");
    });
}

#[test]
fn every_live_key_comes_up_at_random_and_no_other() {
    on_every_backend(&[], |server| {
        let mut client = Connection::to(server.addr());
        client.check("randomkey => nil");
        let mut keys = BTreeSet::from(["-7", "12", "a", "zzz"].map(String::from));
        keys.extend((0..96).map(|key| format!("{}{key}", "prefix:".repeat(20))));
        client.ask_all(keys.iter().map(|key| format!("set {key} v")));
        let mut counts = BTreeMap::new();
        for key in client.ask_all(["randomkey"; 10_000]) {
            *counts.entry(key.to_string()).or_insert(0) += 1;
        }
        assert!(counts.keys().eq(&keys));
        assert!(counts.values().all(|count| (15..600).contains(count)), "{counts:?}");

        // They all expire at one instant, and the sweeper has seldom come by yet.
        for (live, reply) in [("get z", "nil"), ("set z v", "z")] {
            client.ask_all(["select 1", "flushdb", live, "multi"]);
            client.ask_all((0..300).map(|key| format!("set {key} v px 1")));
            client.ask("exec");
            skipkv_testkit::eventually(|| client.ask("exists 0").integer() == 0);
            assert_eq!(client.ask("randomkey").to_string(), reply);
        }
    });
}

#[test]
fn a_single_server_is_a_primary_that_takes_replica_reads() {
    let server = start(&[]);
    Connection::to(server.addr()).check(
        "role => [master, :0, []]
         readonly => OK
         set k v => OK
         readwrite => OK",
    );
}
