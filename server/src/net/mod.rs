//! Sockets: who gets in, which thread serves them, and when bytes are read and written.
//!
//! - `listener`: accepts connections, and ends those that are idle or stuck.
//! - `worker`: a thread with a runtime of its own; a connection stays on one for life.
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
mod tls;
mod trim;
mod worker;

pub use listener::{Listener, bind};
pub use metrics::Metrics;
pub use tls::load_tls;
pub use worker::new_runtime;
