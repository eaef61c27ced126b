//! Sockets: who gets in, which thread serves them, and when bytes are read and written.
//!
//! - `listener`: accepts connections, and ends those that are idle or stuck.
//! - `worker`: a thread with an event loop of its own; a connection stays on one for life.
//! - `transport`: io_uring, tokio's sockets or TLS, whichever carries the bytes.
//! - `connection`: one client's loop of reading, answering and writing.
//! - `pool`: the buffers of connections that have nothing under way.
//! - `tls`: the certificate and key.
//! - `metrics`, `http`, `figures`: the port for Prometheus and health checks, and what it shows.
//! - `trim`: when a worker gives freed memory back to the system.

mod connection;
mod figures;
mod http;
mod listener;
mod metrics;
mod pool;
#[cfg(test)]
mod tests;
mod tls;
mod transport;
mod trim;
mod worker;

pub use listener::{Listener, bind};
pub use metrics::Metrics;
pub use tls::load_tls;
pub use transport::new_runtime;
