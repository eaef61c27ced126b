//! All of `loadgen`'s tests. They are one program, since each program costs a link.

mod loadgen;
// The program's source is here for its unit tests.
#[allow(dead_code, reason = "nothing calls its `main`")]
#[path = "../src/main.rs"]
mod program;

// That source looks for its modules at the root of the crate.
use program::*;
