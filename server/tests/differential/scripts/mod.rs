//! Scripts get the same replies as from Redis, in RESP2 and RESP3.
//!
//! The cases are in the text files beside this one. Each starts a line, and goes on over any
//! indented lines. A line that starts with `--` is a comment.

mod programs;
mod random;

use skipkv_server::Server;
use skipkv_testkit::Redis;

use crate::differential::twins::Difference;
use crate::differential::wire::{Frame, Request, Wire};
use crate::differential::{assert_none, requests};

/// Defines `show`, which spells out its arguments in full. A reply would lose fractions and fields.
const SHOW: &str = include_str!("show.lua");

/// Both servers, and a connection to each.
struct Pair {
    wires: [Wire; 2],
    differences: Vec<Difference>,
    _servers: (Server, Redis),
}

impl Pair {
    fn start() -> Pair {
        let (skipkv, redis) = (skipkv_testkit::start(&[]), crate::differential::start_redis(&[]));
        let wires = [skipkv.addr(), redis.addr].map(Wire::to);
        Pair { wires, differences: Vec::new(), _servers: (skipkv, redis) }
    }

    /// Notes a difference unless `agree(ours, theirs)`, and returns Redis's reply.
    fn compare(&mut self, request: &Request, agree: fn(&Frame, &Frame) -> bool) -> Frame {
        let [ours, theirs] = self.wires.each_mut().map(|wire| wire.ask(request.clone()));
        if !agree(&ours, &theirs) {
            let preamble = one_line(SHOW).escape_default().to_string();
            let request = request.to_string().replace(&preamble, "");
            self.differences.push(format!("{request}\n  skipkv: {ours}\n  Redis:  {theirs}"));
        }
        theirs
    }

    /// Empties both servers, and starts the connections afresh.
    fn reset(&mut self, protocol: u8) {
        for request in requests(&format!("reset; flushall; script flush; hello {protocol}")) {
            self.compare(&request, |ours, theirs| ours.head == theirs.head);
        }
    }

    /// Runs each script on the same two keys, and compares what it leaves in them too.
    fn compare_scripts(&mut self, scripts: &[String], agree: fn(&Frame, &Frame) -> bool) {
        for protocol in [2, 3] {
            for script in scripts {
                self.reset(protocol);
                self.compare(&Request::of("mset text hello number 10"), Frame::eq);
                let mut request = Request::of("eval SCRIPT 2 text number first 2");
                request.0[1] = script.clone().into_bytes();
                self.compare(&request, agree);
                self.compare(&Request::of("mget text number new"), Frame::eq);
            }
            // The second protocol would only repeat the first one's differences.
            assert_none(&self.differences);
        }
    }
}

fn cases(file: &str) -> Vec<String> {
    let mut cases: Vec<String> = Vec::new();
    for line in file.lines().filter(|line| !line.is_empty() && !line.starts_with("--")) {
        match cases.last_mut() {
            Some(case) if line.starts_with(' ') => case.extend(["\n", line]),
            _ => cases.push(line.into()),
        }
    }
    assert!(!cases.is_empty());
    cases
}

fn one_line(code: &str) -> String {
    code.lines().flat_map(|line| [line.trim(), " "]).collect()
}

/// A script that returns the values of `expressions`, which stay on line 1.
fn showing(expressions: &str) -> String {
    format!("{}return show({expressions})", one_line(SHOW))
}

/// Whether both are errors with the same code, from the same line of the same script.
fn same_but_for_wording(ours: &Frame, theirs: &Frame) -> bool {
    let outline = |error: &Frame| {
        let text = String::from_utf8_lossy(&error.head).into_owned();
        let code = text.strip_prefix('-')?.split(' ').next()?.to_owned();
        let (_, place) = text.rsplit_once(" script: ")?;
        Some((code, place.to_owned()))
    };
    outline(theirs).is_some() && outline(ours) == outline(theirs)
}

#[test]
#[ignore = "needs redis-server"]
fn lua_values_become_the_same_replies() {
    Pair::start().compare_scripts(&cases(include_str!("replies.txt")), Frame::eq);
}

#[test]
#[ignore = "needs redis-server"]
fn scripts_call_commands_in_the_same_way() {
    Pair::start().compare_scripts(&cases(include_str!("calls.txt")), Frame::eq);
}

#[test]
#[ignore = "needs redis-server"]
fn lua_errors_are_the_same() {
    Pair::start().compare_scripts(&cases(include_str!("errors.txt")), Frame::eq);
}

#[test]
#[ignore = "needs redis-server"]
fn reworded_errors_have_the_same_code_and_line() {
    Pair::start().compare_scripts(&cases(include_str!("reworded.txt")), same_but_for_wording);
}

#[track_caller]
fn assert_same_values(file: &str) {
    let scripts: Vec<_> = cases(file).iter().map(|case| showing(case)).collect();
    Pair::start().compare_scripts(&scripts, Frame::eq);
}

#[test]
#[ignore = "needs redis-server"]
fn the_language_is_lua_5_1() {
    assert_same_values(include_str!("language.txt"));
}

#[test]
#[ignore = "needs redis-server"]
fn the_libraries_give_the_same_values_and_errors() {
    assert_same_values(include_str!("libraries.txt"));
}

#[test]
#[ignore = "needs redis-server"]
fn the_script_commands_answer_in_the_same_way() {
    let mut pair = Pair::start();
    for protocol in [2, 3] {
        for session in cases(include_str!("commands.txt")) {
            pair.reset(protocol);
            for request in requests(&session) {
                pair.compare(&request, Frame::eq);
            }
        }
        assert_none(&pair.differences);
    }
}
