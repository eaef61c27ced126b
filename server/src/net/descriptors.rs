//! Keeps clients from taking the file descriptors that the data directory and health checks need.
//!
//! The system always gives out the lowest free descriptor. So refusing each client whose socket is
//! among the highest keeps those free, whatever else is open and however the limit changes.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::StartError;
use crate::config::Config;

/// This many descriptors are reserved, unless that is over a quarter of the limit.
const RESERVED: u64 = 32;

/// Raises the limit on open files as far as it can go.
///
/// The usual soft limit of 1,024 open files is far below the default number of clients.
pub fn raise_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

fn limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

fn first_reserved() -> u64 {
    let limit = limit();
    limit - RESERVED.min(limit / 4)
}

pub fn is_reserved(socket: impl AsFd) -> bool {
    socket.as_fd().as_raw_fd() as u64 >= first_reserved()
}

/// About how many more clients would be admitted now.
pub fn room() -> u64 {
    let lowest_free = io::stderr().as_fd().try_clone_to_owned();
    lowest_free.map_or(0, |free| first_reserved().saturating_sub(free.as_raw_fd() as u64))
}

/// Call this once the server has opened all that it keeps open.
pub fn check_room(config: &Config) -> Result<(), StartError> {
    let (room, max_clients) = (room(), config.max_clients());
    let shortage =
        format!("only {} files may be open, which leaves room for {room} clients", limit());
    if room == 0 {
        return Err(StartError(format!("{shortage}; raise `ulimit -n`, or try fewer --threads")));
    }
    if room < max_clients as u64 {
        let shortage = format!("{shortage} and not --max-clients {max_clients}; see `ulimit -n`");
        if config.has_chosen_max_clients() {
            return Err(StartError(shortage));
        }
        tracing::warn!("{shortage}");
    }
    Ok(())
}
