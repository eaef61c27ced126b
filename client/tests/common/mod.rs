//! Servers for the tests of both the library and the program.

pub mod cluster;
pub mod mock;
