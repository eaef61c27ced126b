//! Asks the kernel how much a socket has yet to deliver.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;

use rustix::ioctl::{Getter, Opcode, ioctl};

/// The number of this request on x86-64 and AArch64.
const SIOCOUTQ: Opcode = 0x5411;

/// The bytes that were written to a stream socket and that its peer has not yet acknowledged.
///
/// The socket need not belong to a ring. For a Unix socket the figure includes the kernel's overhead.
pub fn unsent_bytes(socket: BorrowedFd) -> Option<u64> {
    // SAFETY: `SIOCOUTQ` writes one `int` through its argument, and changes nothing else.
    let bytes = unsafe { ioctl(socket, Getter::<SIOCOUTQ, c_int>::new()) };
    bytes.ok()?.try_into().ok()
}
