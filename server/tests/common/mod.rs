//! Starts servers and talks to them over a socket.
#![allow(dead_code, reason = "each test program uses a part")]

mod connection;
mod http;
mod process;
mod tls;
mod watch;

#[allow(unused_imports, reason = "each test program uses a part")]
pub use {
    connection::{Connection, Reply},
    http::{Watched, figure},
    process::Process,
    tls::{Files, over_tls, tls_client},
    watch::eventually,
};

use skipkv_collections::BACKENDS;
use skipkv_server::Server;

/// A server inside this process, on a free port.
pub fn start(flags: &[&str]) -> Server {
    Server::start(["--port", "0"].iter().chain(flags)).unwrap()
}

/// Why a server with these flags does not start.
pub fn refusal(flags: &[&str]) -> String {
    Server::start(["--port", "0"].iter().chain(flags)).err().expect("it started").to_string()
}

/// Runs `test` on a fresh server for each backend.
pub fn on_every_backend(flags: &[&str], test: impl Fn(&Server)) {
    for backend in BACKENDS {
        println!("backend {}", backend.name);
        test(&start(&[&["--backend", backend.name], flags].concat()));
    }
}
