//! The library and `skipkv-cli`, against servers inside this process. All these tests are one
//! program, since each program costs a link.

mod cli;
mod library;
// The program's source is here for its unit tests.
#[allow(dead_code, reason = "nothing calls its `main`")]
#[path = "../src/bin/skipkv-cli/main.rs"]
mod program;

// That source looks for its modules at the root of the crate.
use program::*;
