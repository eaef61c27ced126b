//! Keeps clients from taking the file descriptors that the data directory and health checks need.
//!
//! The system always gives out the lowest free descriptor. So refusing each client whose socket is
//! among the highest keeps those free, whatever else is open and however the limit changes.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// How many are reserved, unless that is over a quarter of the limit.
const RESERVED: u64 = 32;

/// The usual soft limit of 1,024 open files is far below the default number of clients.
pub fn raise_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

pub fn limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

fn first_reserved() -> u64 {
    let limit = limit();
    limit - RESERVED.min(limit / 4)
}

pub fn is_reserved(socket: impl AsFd) -> bool {
    socket.as_fd().as_raw_fd() as u64 >= first_reserved()
}

/// Call this once the server has opened all that it keeps open.
pub fn warn_if_too_few(max_clients: usize) {
    let Ok(lowest_free) = io::stderr().as_fd().try_clone_to_owned() else { return };
    let room = first_reserved().saturating_sub(lowest_free.as_raw_fd() as u64);
    if room < max_clients as u64 {
        tracing::warn!(
            "only {} files may be open, which leaves room for {room} clients and not \
             --max-clients {max_clients}; see `ulimit -n`",
            limit()
        );
    }
}
