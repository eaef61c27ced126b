//! `/health` and `/live` at moments that cannot be brought about from outside.

use std::net::{SocketAddr, TcpListener};

use clap::Parser;
use skipkv_engine::disk::Store;

use super::Connection;
use crate::Server;
use crate::config::Config;
use crate::server::Loaded;

fn statuses(addr: SocketAddr) -> [u16; 3] {
    ["/live", "/health", "/metrics"].map(|path| {
        let mut probe = Connection::to(addr);
        probe.send_bytes(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes());
        probe.read_to_end()[9..12].parse().unwrap()
    })
}

/// Gives the address of the metrics port too, as it does to `while_loading`.
fn start(directory: &str, while_loading: fn(SocketAddr)) -> (Server, SocketAddr) {
    // Another test can take the port between its choice and its use.
    let mut tries = (0..10).map(|_| {
        let addr = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let port = format!("--metrics-port={}", addr.port());
        let config = Config::parse_from(["", "--port=0", &port, "--data-dir", directory]);
        let loaded = Loaded::open(config, |path, fsync, keyspace| {
            while_loading(addr);
            Store::open(path, fsync, keyspace)
        });
        loaded.map(|loaded| (loaded.serve(|| ()).unwrap(), addr))
    });
    tries.find_map(Result::ok).unwrap()
}

#[test]
fn while_the_data_loads_it_is_live_and_not_healthy() {
    let directory = tempfile::tempdir().unwrap();
    let check = |addr| assert_eq!(statuses(addr), [200, 503, 503]);
    let (_server, addr) = start(directory.path().to_str().unwrap(), check);
    assert_eq!(statuses(addr), [200, 200, 200]);
}

#[test]
fn a_dead_thread_fails_both_probes_and_the_exit() {
    let directory = tempfile::tempdir().unwrap();
    let (server, addr) = start(directory.path().to_str().unwrap(), |_| ());
    let threads = server.shared.keyspace.threads();
    threads.spawn("finished", || ()).unwrap().join().unwrap();
    assert_eq!(statuses(addr), [200, 200, 200]);

    threads.spawn("sweeper", || panic!("a bug")).unwrap().join().unwrap();
    assert_eq!(statuses(addr), [503, 503, 200]);
    server.shared.stop.notify_one();
    assert_eq!(server.wait().unwrap_err(), r#"stopped after the sweeper thread died of "a bug""#);
}
