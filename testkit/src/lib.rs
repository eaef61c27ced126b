//! What skipkv's tests share: servers to test, and a client to test them with.
//!
//! - A server runs inside the test with [`start`], or as a [`Process`] when the test needs its
//!   memory, logs or signals. A [`Folder`] is a data directory for either.
//! - [`cluster`] runs members behind a network that a test can cut, with disks and clocks that
//!   it can spoil.
//! - [`Redis`] is a real redis-server, and a [`mock()`] answers as the test says.
//! - [`Connection`] is the client, and [`eventually`] and [`until`] wait.
#![allow(missing_docs, clippy::new_without_default, reason = "only tests use it")]

mod backup;
mod beside;
pub mod cluster;
mod confine;
mod connection;
mod feed;
mod folder;
mod http;
mod mirror;
mod mock;
mod port;
mod process;
mod redis;
mod reply;
mod tls;
mod unix;
mod wait;
mod waiters;

pub use backup::holds;
pub use beside::beside;
pub use connection::Connection;
pub use feed::{Change, Page};
pub use folder::{Folder, run};
pub use http::{Watched, figure};
pub use mirror::Mirror;
pub use mock::{Closed, LEADER, mock};
pub use port::Port;
pub use process::Process;
pub use redis::Redis;
pub use reply::{Frame, Reply};
pub use tls::{Files, over_tls, tls_client};
pub use unix::{over_unix, unix_client};
pub use wait::{DEADLINE, eventually, pause, until};

use std::num::NonZero;
use std::ops::Range;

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

/// How many times longer or harder than usual the tests that depend on chance should try.
pub fn effort() -> usize {
    let Ok(text) = std::env::var("TEST_EFFORT") else { return 1 };
    text.parse::<NonZero<usize>>().expect("TEST_EFFORT is a number from 1 up").get()
}

/// The seeds that an environment variable gives, or else the usual ones.
pub fn seeds(variable: &str, usual: Range<u64>) -> Range<u64> {
    let Ok(seeds) = std::env::var(variable) else { return usual };
    let (first, end) = seeds.split_once("..").expect("seeds such as 0..400");
    first.parse().unwrap()..end.parse().unwrap()
}

#[track_caller]
pub fn assert_says(text: impl ToString, parts: &[&str]) {
    let text = text.to_string();
    assert!(parts.iter().all(|part| text.contains(part)), "expected {parts:?} in: {text}");
}
