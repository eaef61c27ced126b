//! - `ring`: the event loop. `wakeup`: how other threads end its sleep.
//! - `socket`: reading and writing, and the choice between the ring and a plain system call.
//! - `driver`: the operations in flight, and the memory that the kernel may use for them.
//! - `buffers`: the provided buffers that the kernel receives into.

mod buffers;
mod driver;
mod queue;
mod ring;
mod socket;
mod wakeup;

pub use queue::unsent_bytes;
pub use ring::Ring;
pub use socket::Socket;
