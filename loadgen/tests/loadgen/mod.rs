//! `loadgen` as a user runs it, against servers that the tests start on loopback.

mod addresses;
mod cluster;
mod compare;
mod experiment;
mod guest;
mod pace;
mod ratio;
mod redis;
mod runs;
mod scaling;
mod security;
mod support;
mod usage;
