//! The server among what surrounds it in production: signals, pipes, limits, sockets and systemd.

mod descriptors;
mod lifecycle;
mod logs;
mod mistakes;
mod reload;
mod sockets;
