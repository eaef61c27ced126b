//! Stream sockets for tokio that share their system calls through io_uring.
//!
//! A thread makes one [`Ring`], has it adopt its sockets, and runs its tasks in [`Ring::block_on`].
//! One system call then sends the small writes of all its [`Socket`]s and receives whatever has
//! arrived for them. Large transfers go straight between the socket and the caller's buffer.
//!
//! It needs Linux 6.1 on x86-64 or AArch64. Elsewhere the crate builds, and [`Ring::new`] fails.

cfg_select! {
    all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")) => {
        mod linux;
        pub use linux::{Ring, Socket};
    }
    _ => {
        mod unsupported;
        pub use unsupported::{Ring, Socket};
    }
}
