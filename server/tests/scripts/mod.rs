//! Scripts, where skipkv promises more than Redis does. The differential test has the rest.
//!
//! - `atomicity`: undeclared keys, who waits for whom, and the log.
//! - `stopping`: the limits, `SCRIPT KILL`, and undoing. `memory`: that of all scripts together.
//! - `sandbox`: what a script cannot reach or leave behind. `cache`: the scripts that are kept.
//! - `advisories`: the published holes in Lua 5.1 and in Redis's use of it.

mod advisories;
mod atomicity;
mod cache;
mod memory;
mod sandbox;
mod stopping;

/// Runs for ever, and so must be stopped.
const SPIN: &str = "while true do end";

#[track_caller]
fn assert_has(reply: &str, part: &str) {
    assert!(reply.contains(part), "no {part:?} in {reply:.300}");
}
