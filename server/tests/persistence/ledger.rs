//! Writers whose every step is known beforehand, and a record of how far each was acknowledged.
//!
//! Each step is one atomic change to the writer's own keys and database, and leaves its number in one
//! of the keys. So any data either is what a writer's first so many steps make, or is wrong.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use super::{Connection, Reply};

pub const WRITERS: usize = 3;

/// Each key as [`name`] gives it, with its value and then any expiry time after an `@`.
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

pub fn name(db: usize, key: &str) -> String {
    if db == 0 { key.into() } else { format!("{db}/{key}") }
}

pub fn everything(server: &mut Connection) -> Texts {
    let mut data = Texts::new();
    for db in (0..=WRITERS).rev() {
        server.check(&format!("SELECT {db} => OK"));
        for pair in server.ask("RANGE - + WITHVALUES").texts().chunks(2) {
            let text = match server.ask_words(&["PEXPIRETIME", &pair[0]]).integer() {
                -1 => pair[1].clone(),
                time => format!("{}@{time}", pair[1]),
            };
            data.insert(name(db, &pair[0]), text);
        }
    }
    data
}

/// Checks that `data` is what some steps from `least` to `most` make, and says which.
#[track_caller]
pub fn verify(data: &Texts, least: Steps, most: Steps, context: &str) -> Steps {
    let steps: Steps = std::array::from_fn(|writer| {
        data.get(&format!("{writer}:step")).map_or(0, |step| split(step).0.parse().unwrap())
    });
    let mut expected = Texts::new();
    for (writer, &last) in steps.iter().enumerate() {
        assert!(last >= least[writer], "{context}: {least:?} were promised, {steps:?} are there");
        assert!(last <= most[writer], "{context}: {most:?} were allowed, {steps:?} are there");
        // A step that clears the writer's keys makes all before it irrelevant.
        for step in (last - last % CYCLE).max(1)..=last {
            let mut db = 0;
            requests(writer, step)
                .iter()
                .for_each(|request| apply(request, &mut db, &mut expected));
        }
    }
    assert!(*data == expected, "{context}: the data is not that of steps {steps:?}");
    steps
}

const CYCLE: u64 = 41;

/// Between them, the steps make every kind of effect.
fn requests(writer: usize, step: u64) -> Vec<String> {
    let (counter, own_db) = (format!("{writer}:step"), writer + 1);
    let [a, b, c] = [0, 1, 3].map(|shift| format!("{writer}:k{}", (step + shift) % 5));
    // Some are longer than a sector, and some long enough to be kept in chunks.
    let value = format!("v{step}").repeat(1 + (step * step % 13) as usize * 30);
    let (time, count) = (9_000_000_000_000 + step, format!("SET {counter} {step}"));
    let script = match (step + 4 * writer as u64) % 11 {
        _ if step.is_multiple_of(CYCLE) => {
            format!("DELPREFIX {writer}:;{count};SELECT {own_db};FLUSHDB;SET {a} new;SELECT 0")
        }
        0 | 6 => format!("INCR {counter}"),
        1 | 7 => format!("MSET {a} {value} {counter} {step} {c} {step}"),
        2 => format!("DEL {b};{count};APPEND {c} {value};APPEND {a} +;APPEND {a} {step}"),
        3 => format!("{count} PXAT {time}"),
        4 => format!("PEXPIREAT {a} {time};PERSIST {b};{count};SET {writer}:brief x PXAT 1"),
        5 => format!("MOVE {a} {own_db};{count};SET {b} {value};MOVE {b} {own_db}"),
        8 => format!("SETRANGE {a} {} far;{count};SETRANGE {c} 1 near", step % 3 * 3000),
        9 => format!("APPEND {a} x;DELRANGE {writer}:k1 {writer}:k2;{count};APPEND {b} y"),
        _ => format!("POP {writer}:k0 {writer}:k9;{count};APPEND {c} {value}"),
    };
    let script = if script.contains(';') { format!("MULTI;{script};EXEC") } else { script };
    script.split(';').map(Into::into).collect()
}

/// A value and its expiry time, with the `@`.
fn split(text: &str) -> (&str, &str) {
    text.split_at(text.find('@').unwrap_or(text.len()))
}

fn apply(request: &str, db: &mut usize, data: &mut Texts) {
    let words: Vec<_> = request.split(' ').collect();
    let key = name(*db, words.get(1).unwrap_or(&""));
    let old = data.get(&key).cloned();
    let (value, expiry) = split(old.as_deref().unwrap_or_default());
    let mut put = |text: String| drop(data.insert(key.clone(), text));
    match words[..] {
        ["MULTI" | "EXEC"] | ["SET", _, _, "PXAT", "1"] => {}
        ["PEXPIREAT" | "PERSIST" | "MOVE", ..] if old.is_none() => {}
        ["SELECT", number] => *db = number.parse().unwrap(),
        ["SET", _, value] => put(value.into()),
        ["SET", _, value, "PXAT", time] => put(format!("{value}@{time}")),
        ["PEXPIREAT", _, time] => put(format!("{value}@{time}")),
        ["PERSIST", _] => put(value.into()),
        ["INCR", _] => put(format!("{}{expiry}", value.parse().unwrap_or(0u64) + 1)),
        ["APPEND", _, text] => put(format!("{value}{text}{expiry}")),
        ["SETRANGE", _, offset, text] => {
            let offset: usize = offset.parse().unwrap();
            let padded =
                value.to_owned() + &"\0".repeat((offset + text.len()).saturating_sub(value.len()));
            put(format!("{}{text}{}{expiry}", &padded[..offset], &padded[offset + text.len()..]));
        }
        ["MSET", ref pairs @ ..] => {
            data.extend(pairs.chunks(2).map(|pair| (pair[0].into(), pair[1].into())));
        }
        ["MOVE", _, to] => {
            let to = name(to.parse().unwrap(), &key);
            if !data.contains_key(&to) {
                data.extend(old.map(|text| (to, text)));
                data.remove(&key);
            }
        }
        ["DEL", _] => drop(data.remove(&key)),
        ["DELPREFIX", _] | ["FLUSHDB"] => data.retain(|name, _| !name.starts_with(&key)),
        ["DELRANGE", from, to] => data.retain(|name, _| !(from..=to).contains(&name.as_str())),
        ["POP", _, to] => drop(data.extract_if(key..=to.into(), |_, _| true).next()),
        _ => panic!("not in the model: {request}"),
    }
}
