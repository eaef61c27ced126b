//! The change feed and the blocking `POP`, as their clients see them.
//!
//! - `mirrors`: copies of ranges, kept from the feed under the random writes of `writes`.
//! - `replies`: what each write reports, and the arguments.
//! - `races`: readers beside writers. `history`: what is kept, and what is compacted.
//! - `forgetting`: what a flush and age take out of the history.
//! - `restarts`: which cursors a new run of the server honours.
//! - `queue`: which waiter gets a job. `blocking`: the life of a blocked connection.
//! - `locks`: a waiter whose range is locked.

mod blocking;
mod forgetting;
mod history;
mod locks;
mod mirrors;
mod queue;
mod races;
mod replies;
mod restarts;
mod writes;

use skipkv_testkit::Connection;

/// A server inside this process, and a connection to it.
fn serve(flags: &[&str]) -> (skipkv_server::Server, Connection) {
    let server = skipkv_testkit::start(flags);
    let client = Connection::to(server.addr());
    (server, client)
}

/// Runs `test` on a server in memory, and on one with a data directory.
fn with_and_without_a_log(flags: &[&str], test: impl Fn(&mut Connection)) {
    println!("in memory");
    test(&mut serve(flags).1);
    println!("with a data directory");
    test(&mut skipkv_testkit::Folder::new().serve(&[&["--fsync", "everysec"], flags].concat()).1);
}
