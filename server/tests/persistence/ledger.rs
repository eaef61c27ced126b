//! Writers whose every step is known beforehand, and a record of how far each was acknowledged.
//!
//! Each step is one atomic change to the writer's own keys, and leaves its number in one of them.
//! So any data either is what a writer's first so many steps make, or is wrong.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use super::{Connection, Reply};

pub const WRITERS: usize = 3;

pub type Texts = BTreeMap<String, String>;
/// A step's number for each writer.
pub type Steps = [u64; WRITERS];

#[derive(Default)]
pub struct Ledger {
    sent: [AtomicU64; WRITERS],
    /// Acknowledged to the writer, or shown to a reader.
    promised: [AtomicU64; WRITERS],
}

impl Ledger {
    pub fn starting_at(steps: Steps) -> Ledger {
        Ledger { sent: steps.map(AtomicU64::new), promised: steps.map(AtomicU64::new) }
    }

    pub fn sent(&self) -> Steps {
        self.sent.each_ref().map(|step| step.load(SeqCst))
    }

    pub fn promised(&self) -> Steps {
        self.promised.each_ref().map(|step| step.load(SeqCst))
    }

    /// Pipelines a writer's next steps. Fails with the first error reply, or when the server is gone.
    pub fn write(&self, writer: usize, count: u64, server: &mut Connection) -> Result<(), String> {
        let first = self.sent[writer].fetch_add(count, SeqCst) + 1;
        let steps: Vec<_> = (first..first + count).map(|step| requests(writer, step)).collect();
        let lines = steps.concat().join("\n") + "\n";
        server.socket().write_all(lines.as_bytes()).map_err(|cause| cause.to_string())?;
        for (step, requests) in (first..).zip(steps) {
            requests.iter().try_for_each(|_| read(server).map(drop))?;
            self.promised[writer].fetch_max(step, SeqCst);
        }
        Ok(())
    }

    /// Reads how far each writer is, in each of the ways that the keyspace reads.
    pub fn observe(&self, server: &mut Connection) -> Result<(), String> {
        let lines = b"GET 0:step\nMGET 1:step none\nPREFIX 2:step WITHVALUES\n";
        for (promised, line) in self.promised.iter().zip(lines.split_inclusive(|&b| b == b'\n')) {
            server.socket().write_all(line).map_err(|cause| cause.to_string())?;
            let words = read(server)?.to_string();
            let step = words.split(['[', ' ', ',', ']']).find_map(|word| word.parse().ok());
            promised.fetch_max(step.unwrap_or(0), SeqCst);
        }
        Ok(())
    }
}

fn read(server: &mut Connection) -> Result<Reply, String> {
    match server.read().map_err(|cause| cause.to_string())? {
        Reply::Error(message) => Err(message),
        reply => Ok(reply),
    }
}

pub fn everything(server: &mut Connection) -> Texts {
    let words = server.ask("RANGE - + WITHVALUES").texts();
    words.chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect()
}

/// Checks that `data` is what some steps from `least` to `most` make, and says which.
#[track_caller]
pub fn verify(data: &Texts, least: Steps, most: Steps, context: &str) -> Steps {
    let steps: Steps = std::array::from_fn(|writer| {
        data.get(&format!("{writer}:step")).map_or(0, |step| step.parse().unwrap())
    });
    let mut expected = Texts::new();
    for (writer, &last) in steps.iter().enumerate() {
        assert!(last >= least[writer], "{context}: {least:?} were promised, {steps:?} are there");
        assert!(last <= most[writer], "{context}: {most:?} were allowed, {steps:?} are there");
        // A step that clears the writer's keys makes all before it irrelevant.
        for step in (last - last % CYCLE).max(1)..=last {
            requests(writer, step).iter().for_each(|request| apply(request, &mut expected));
        }
    }
    assert!(*data == expected, "{context}: the data is not that of steps {steps:?}");
    steps
}

const CYCLE: u64 = 41;

fn requests(writer: usize, step: u64) -> Vec<String> {
    let counter = format!("{writer}:step");
    let key = |shift: u64| format!("{writer}:k{}", (step + shift) % 7);
    // Some are longer than a sector.
    let value = format!("v{step}").repeat(1 + (step * step % 13) as usize * 20);
    let together = |first: String, second: String| {
        vec!["MULTI".into(), first, format!("SET {counter} {step}"), second, "EXEC".into()]
    };
    match step % 4 {
        _ if step.is_multiple_of(CYCLE) => {
            together(format!("DELPREFIX {writer}:"), format!("SET {} new", key(0)))
        }
        0 => vec![format!("INCR {counter}")],
        1 => vec![format!("MSET {} {value} {counter} {step} {} {step}", key(0), key(3))],
        2 => together(format!("DEL {}", key(1)), format!("APPEND {} {value}", key(2))),
        _ => vec![format!("SET {counter} {step} EX 100000")],
    }
}

fn apply(request: &str, data: &mut Texts) {
    match request.split(' ').collect::<Vec<_>>()[..] {
        ["MULTI" | "EXEC"] => {}
        ["SET", key, value, ..] => drop(data.insert(key.into(), value.into())),
        ["MSET", ref pairs @ ..] => {
            data.extend(pairs.chunks(2).map(|pair| (pair[0].into(), pair[1].into())));
        }
        ["INCR", key] => {
            data.insert(key.into(), (data[key].parse::<u64>().unwrap() + 1).to_string());
        }
        ["APPEND", key, value] => *data.entry(key.into()).or_default() += value,
        ["DEL", key] => drop(data.remove(key)),
        ["DELPREFIX", prefix] => data.retain(|key, _| !key.starts_with(prefix)),
        _ => panic!("not in the model: {request}"),
    }
}
