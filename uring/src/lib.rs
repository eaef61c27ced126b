//! Stream sockets for tokio that share their system calls through io_uring.
//!
//! A thread makes one [`Ring`], has it adopt its sockets, and runs its tasks in [`Ring::block_on`].
//! One system call then sends the small writes of all its [`Socket`]s and receives whatever has
//! arrived for them. Large transfers go straight between the socket and the caller's buffer.
//!
//! It needs Linux 6.1 on x86-64 or AArch64. Elsewhere the crate builds, and [`Ring::new`] fails.

// Not in a `cfg_select!`, since rustfmt does not follow modules that a macro declares.
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
#[path = "linux/mod.rs"]
mod platform;
#[cfg(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))))]
#[path = "unsupported.rs"]
mod platform;

pub use platform::{Ring, Socket, unsent_bytes};
