//! Tests of the whole crate.

mod replies;
mod requests;
