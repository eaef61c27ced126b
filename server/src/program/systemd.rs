//! Tells systemd how the server is doing, as `sd_notify(3)` describes.
//!
//! The `sd-notify` crate cannot reach an abstract socket, and waits for ever on a full one.

use std::ffi::OsStr;
use std::io;
#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Does nothing unless a service manager has asked to be told.
pub fn notify(state: &str) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return;
    };
    if let Err(cause) = send(&socket, state) {
        tracing::warn!("cannot send {state:?} to NOTIFY_SOCKET {socket:?}: {cause}");
    }
}

/// Reports a reload's start and end. `Type=notify-reload` needs the time, to tell it from an earlier one.
pub fn while_reloading(reload: impl FnOnce()) {
    let now: Duration = clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default();
    notify(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_micros()));
    reload();
    notify("READY=1");
}

fn send(socket: &OsStr, state: &str) -> io::Result<()> {
    let addr = match socket.as_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(Duration::from_secs(5)))?;
    sender.send_to_addr(state.as_bytes(), &addr).map(drop)
}
