//! Flags that cannot work get an error that names the cause.

use super::support::{closed_addr, exits, loadgen, server};

#[test]
fn wrong_usage_exits_2_and_names_the_cause() {
    for (flags, cause) in [
        ("--mix 33/33/33", "add up to 99, not 100"),
        ("--mix 50/50", "add/remove/contains"),
        ("--clients 0", "--clients"),
        ("--keys 0", "--keys"),
        ("--rate 0", "--rate"),
        ("--duration soon", "500ms"),
        ("--backend lazy-skiplst", "lazy-skiplist"),
        ("-h 127.0.0.1 -p 1", "give --addr HOST:PORT"),
        ("--addr localhost", "HOST:PORT"),
        ("--preset ycsb-a --mix 33/33/34", "cannot be used with"),
        ("--in-process --pipeline 8", "cannot be used with"),
        ("--backend lazy-list --target redis", "does not go with --target redis"),
        ("--backend lazy-list --unix-socket s", "cannot be used with"),
        ("--backend lazy-list --tls", "has no TLS"),
        ("--value-size 60000000 --pipeline 1000", "in flight"),
        ("--ratio 10", "SETS:GETS"),
        ("--ratio 0:0", "neither sets nor gets"),
        ("--ratio 1:10 --mix 33/33/34", "cannot be used with"),
        ("--ratio 1:10 --preset ycsb-a", "cannot be used with"),
        ("--ratio 1:10 --expiry-range 60-10", "60 is longer than 10"),
        ("--ratio 1:10 --expiry-range 0", "from 1ms"),
        ("--ratio 1:10 --ttl 5 --in-process", "cannot be used with"),
        ("--ratio 1:10 --key-format uuid --in-process", "cannot be used with"),
        ("--expiry-range 60", "--expiry-range is for plain SETs and GETs, so it needs --ratio"),
        ("--preset ycsb-a --key-format uuid", "--key-format is for plain SETs and GETs"),
        ("compare mixx", "mix"),
        ("compare --tls", "unexpected argument"),
    ] {
        let said = exits(2, &mut loadgen(flags));
        said.assert_noted(cause);
        assert_eq!(said.stdout, "");
    }
}

#[test]
fn a_named_server_that_is_not_there_is_not_replaced_by_another() {
    let addr = closed_addr();
    exits(2, &mut loadgen(&format!("--addr {addr}")))
        .assert_noted(&format!("cannot connect to {addr}"));
}

#[test]
fn skipkv_is_not_measured_as_redis() {
    let server = server(&[]);
    exits(2, &mut loadgen(&format!("--addr {} --target redis", server.addr())))
        .assert_noted("leave out --target redis");
}

#[test]
fn help_has_examples_and_version_has_a_number() {
    assert!(exits(0, &mut loadgen("--help")).stdout.contains("loadgen --clients 12 --mix"));
    assert!(exits(0, &mut loadgen("--version")).stdout.contains(env!("CARGO_PKG_VERSION")));
}
