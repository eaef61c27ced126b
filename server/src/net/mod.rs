//! Sockets: who gets in, which thread serves them, and when bytes are read and written.
//!
//! - `tcp`, `unix`: the sockets that listen. `descriptors`: how many clients there is room for.
//! - `in_process`: clients that need no socket.
//! - `listener`: accepts connections, and ends those that are idle or stuck.
//! - `worker`: a thread with an event loop of its own; a connection stays on one for life.
//! - `transport`: io_uring, tokio's sockets or TLS, whichever carries the bytes.
//! - `connection`: one client's loop of reading, answering and writing, on any `stream`.
//! - `output`: the writing half of that loop. `linger`: its end.
//! - `blocked`: that loop while a request waits in `BLOCK`.
//! - `spare_buffers`: the buffers of connections that have nothing under way.
//! - `pressure`: how a connection keeps to `--max-client-memory`. `pace`: how fast its client is.
//! - `evictor`: who gets room when it is short, and who is closed to make it.
//! - `tls`: the certificate and key.
//! - `members`: the thread that runs Raft, and the port for the other members.
//! - `sentinel`: the port on which clients ask who leads.
//! - `metrics`, `http`, `figures`: the port for Prometheus and health checks, and what it shows.
//! - `short_lived`: connections that get one answer. `thread`: a thread with its own runtime.
//! - `retry`: a request that must wait for a lock, or run on the `blocking_pool`.
//! - `trim`: when a worker gives freed memory back to the system.

mod blocked;
mod blocking_pool;
mod connection;
pub mod descriptors;
mod evictor;
mod figures;
mod http;
mod in_process;
mod linger;
mod listener;
mod members;
mod metrics;
mod output;
mod pace;
mod pressure;
mod retry;
mod run_ahead;
mod sentinel;
mod short_lived;
mod spare_buffers;
mod stream;
mod tcp;
#[cfg(test)]
mod tests;
mod thread;
mod tls;
mod transport;
mod trim;
mod unix;
mod worker;

pub use evictor::Evictor;
pub use in_process::InProcessStream;
pub use listener::Listener;
pub use members::RaftThread;
pub use metrics::Metrics;
pub use sentinel::SentinelPort;
pub use tcp::Port;
pub use thread::RuntimeThread;
pub use tls::Tls;
pub use unix::UnixSocket;
