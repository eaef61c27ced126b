//! Scripts, where skipkv promises more than Redis does. The differential test has the rest.
//!
//! - `atomicity`: undeclared keys, who waits for whom, and the log.
//! - `stopping`: the limits, `SCRIPT KILL`, and undoing.
//! - `sandbox`: what a script cannot reach or leave behind. `cache`: the scripts that are kept.

#[path = "../common/mod.rs"]
mod common;

mod atomicity;
mod cache;
mod sandbox;
mod stopping;

use common::{Connection, eventually};
use skipkv_protocol::encode_request;

/// Runs for ever, and so must be stopped.
const SPIN: &str = "while true do end";

impl Connection {
    /// The reply to a script without keys, as it is displayed.
    fn eval(&mut self, script: &str) -> String {
        self.ask_words(&["EVAL", script, "0"]).to_string()
    }

    fn send_words(&mut self, words: &[&str]) {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.send_bytes(&request);
    }

    fn next_reply(&mut self) -> String {
        self.read().unwrap().to_string()
    }

    /// A field of `INFO`.
    fn info(&mut self, field: &str) -> String {
        let text = self.ask("INFO ALL").to_string();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_default().to_owned()
    }

    /// Waits until this many long scripts are under way.
    fn await_running(&mut self, scripts: usize) {
        eventually(|| self.info("running_scripts") == scripts.to_string());
    }
}

#[track_caller]
fn assert_has(reply: &str, part: &str) {
    assert!(reply.contains(part), "no {part:?} in {reply:.300}");
}
