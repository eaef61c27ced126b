//! Asks the kernel how much a socket has yet to send.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;

use rustix::ioctl::{Getter, Opcode, ioctl};

// The numbers of these requests on x86-64 and AArch64.
const SIOCOUTQ: Opcode = 0x5411;
const SIOCOUTQNSD: Opcode = 0x894B;

/// The bytes that were written to a stream socket and have not left it. Those in flight do not count.
///
/// The socket need not belong to a ring. For a Unix socket the figure includes the kernel's overhead.
pub fn unsent_bytes(socket: BorrowedFd) -> Option<u64> {
    // SAFETY: each request writes one `int` through its argument, and changes nothing else.
    let bytes = unsafe {
        // A Unix socket knows only the second, and has nothing in flight.
        ioctl(socket, Getter::<SIOCOUTQNSD, c_int>::new())
            .or_else(|_| ioctl(socket, Getter::<SIOCOUTQ, c_int>::new()))
    };
    bytes.ok()?.try_into().ok()
}
