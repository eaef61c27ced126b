//! Has porcupine-rs look for an order that explains one group's history.

use std::collections::HashSet;
use std::time::Duration;

use porcupine_rs::{
    CheckResult, Model, Operation, check_operations_info_timeout, check_operations_timeout,
};
use skipkv_testkit::Reply;
use skipkv_testkit::cluster::Id;

use super::model::{Call, Values};

/// A search that is hopeless takes memory for as long as it runs.
const SEARCH: Duration = Duration::from_secs(60);

/// A call that ran, or may have.
#[derive(Clone, Debug)]
pub struct Record {
    pub group: String,
    pub member: Id,
    pub call: Call,
    pub sent: i64,
    /// When the reply came, and what it was. `None` for a write of unknown fate.
    pub answer: Option<(i64, Reply)>,
}

#[derive(Clone, Debug)]
struct Sequential;

impl Model for Sequential {
    type State = Values;
    type Op = Record;
    type Metadata = ();

    fn init() -> Values {
        Values::default()
    }

    fn step(values: &Values, record: &Record) -> (bool, Values) {
        let mut values = values.clone();
        let expected = record.call.apply(&record.group, &mut values);
        (record.answer.as_ref().is_none_or(|(_, reply)| *reply == expected), values)
    }
}

impl Record {
    /// A write of unknown fate never ends. One that never ran then fits after everything else.
    fn end(&self) -> i64 {
        self.answer.as_ref().map_or(i64::MAX, |(time, _)| *time)
    }

    fn describe(&self) -> String {
        let Record { member, call, sent, .. } = self;
        match &self.answer {
            Some((time, reply)) => format!("{sent}..{time} on {member}: {call:?} => {reply}"),
            None => format!("{sent}.. on {member}: {call:?} => unknown"),
        }
    }
}

/// An error shows the part of the history at which the search got stuck.
pub fn check(history: &[Record]) -> Result<(), String> {
    let operation = |record: &Record| Operation::<Sequential> {
        client_id: None,
        call_time: record.sent,
        return_time: record.end(),
        op: record.clone(),
        metadata: None,
    };
    let operations: Vec<_> = history.iter().map(operation).collect();
    let verdict = match check_operations_timeout(&operations, SEARCH) {
        CheckResult::Ok => return Ok(()),
        CheckResult::Illegal => "is not linearizable",
        CheckResult::Unknown => "has no order that could be found in time",
    };
    let (_, info) = check_operations_info_timeout(&operations, SEARCH / 6);
    let longest = info.partial_linearizations.iter().flatten().max_by_key(|order| order.len());
    let placed: HashSet<_> = longest.into_iter().flatten().collect();
    let left = history.iter().enumerate().filter(|(at, _)| !placed.contains(at));
    let stuck = left.map(|(_, record)| record).min_by_key(|record| record.end());
    let stuck = stuck.unwrap_or(&history[0]);

    let mut earlier: Vec<_> = history.iter().filter(|record| record.sent < stuck.end()).collect();
    earlier.sort_by_key(|record| record.sent);
    let first = earlier.partition_point(|record| record.sent < stuck.sent).saturating_sub(20);
    let shown = earlier.iter().enumerate().filter(|(at, r)| *at >= first || r.end() > stuck.sent);
    let lines: String = shown.take(80).map(|(_, record)| record.describe() + "\n").collect();
    let (group, stuck) = (&stuck.group, stuck.describe());
    Err(format!("the history of {group} {verdict}; nothing explains\n{stuck}\namong\n{lines}"))
}

fn record(call: Call, sent: i64, reply: Option<Reply>) -> Record {
    Record { group: "g:".into(), member: 1, call, sent, answer: reply.map(|r| (sent + 1, r)) }
}

#[test]
fn a_stale_read_is_rejected() {
    let write = record(Call::Incr, 0, Some(Reply::Integer(1)));
    let error =
        check(&[write, record(Call::Range, 2, Some(Reply::Array(Vec::new())))]).unwrap_err();
    assert!(error.contains("nothing explains\n2..3 on 1: Range => []"), "{error}");
}

#[test]
fn a_write_of_unknown_fate_may_land_late_or_never_but_not_come_and_go() {
    let fits = |seen: [bool; 2]| {
        let reply = |seen| if seen { Reply::Bulk(b"x".into()) } else { Reply::Nil };
        let read = |at: usize| record(Call::Get(0), 2 + 2 * at as i64, Some(reply(seen[at])));
        check(&[record(Call::Set(0, "x".into()), 0, None), read(0), read(1)]).is_ok()
    };
    let cases = [[false, false], [false, true], [true, true], [true, false]];
    assert_eq!(cases.map(fits), [true, true, true, false]);
}
