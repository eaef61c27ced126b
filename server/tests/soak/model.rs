//! What one client's keys should hold, and the reply that each command on them should get.

use std::collections::BTreeMap;
use std::fmt::Display;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// In Unix seconds, and later than any run ends.
const FAR: u64 = 9_000_000_000;

#[rustfmt::skip]
pub const COMMANDS: &[&str] = &[
    "add", "setnx", "set", "setex", "psetex", "getset", "mset", "msetnx", "append", "setrange",
    "incr", "decr", "incrby", "decrby", "rename", "renamenx", "remove", "del", "unlink", "getdel",
    "delifeq", "get", "mget", "strlen", "getrange", "contains", "exists", "type", "expire",
    "pexpire", "expireat", "pexpireat", "getex", "persist", "ttl", "pttl", "expiretime",
    "pexpiretime", "range", "prefix", "keys", "scan", "count", "pop", "delrange", "delprefix",
    "copy", "touch", "substr", "bitcount",
];

/// A request, and its reply as displayed. A reply that ends in `...` need only start that way.
pub type Step = (String, String);

pub struct Model {
    pub prefix: &'static str,
    pub entries: BTreeMap<String, Entry>,
    pub random: SmallRng,
}

#[derive(Clone, Default)]
pub struct Entry {
    pub value: String,
    pub expires: bool,
}

impl Model {
    pub fn new(prefix: &'static str, seed: u64) -> Model {
        Model { prefix, entries: BTreeMap::new(), random: SmallRng::seed_from_u64(seed) }
    }

    /// All of one length, so that numeric and bytewise order agree.
    pub fn any_key(&mut self) -> String {
        format!("{}{:03}", self.prefix, self.random.random_range(0..1000))
    }

    /// Makes up arguments for a command, and applies it.
    pub fn step(&mut self, command: &str) -> Step {
        let key = self.any_key();
        let (arguments, reply) = self
            .write(command, &key)
            .or_else(|| self.read_or_remove(command, &key))
            .or_else(|| self.expiry(command, &key))
            .unwrap_or_else(|| self.range(command, &key));
        (format!("{command} {arguments}"), reply)
    }

    fn any_value(&mut self) -> String {
        match self.random.random_range(0..100) {
            0 => "large".repeat(self.random.random_range(1..4000)),
            1..50 => self.random.random_range(-999..999).to_string(),
            len => format!("v{:0len$}", self.random.random::<u32>()),
        }
    }

    fn value(&self, key: &str) -> &str {
        self.entries.get(key).map_or("nil", |entry| &entry.value)
    }

    fn put(&mut self, key: &str, value: &str, expires: bool) {
        self.entries.insert(key.into(), Entry { value: value.into(), expires });
    }

    fn write(&mut self, command: &str, key: &str) -> Option<Step> {
        let (other, value, old) = (self.any_key(), self.any_value(), self.value(key).to_owned());
        let (found, other_found) =
            (self.entries.contains_key(key), self.entries.contains_key(&other));
        let (arguments, reply) = match command {
            "add" | "setnx" if found => (value, number(0)),
            "add" | "setnx" | "set" | "getset" => {
                self.put(key, &value, false);
                let reply = match command {
                    "set" => "OK".into(),
                    "getset" => old,
                    _ => number(1),
                };
                (value, reply)
            }
            "setex" | "psetex" => {
                self.put(key, &value, true);
                (format!("{FAR} {value}"), "OK".into())
            }
            "msetnx" if found || other_found => (format!("1 {other} 2"), number(0)),
            "mset" | "msetnx" => {
                self.put(key, "1", false);
                self.put(&other, &value, false);
                (
                    format!("1 {other} {value}"),
                    if command == "mset" { "OK".into() } else { number(1) },
                )
            }
            "append" | "setrange" => {
                let value = &mut self.entries.entry(key.into()).or_default().value;
                let at = if command == "append" { value.len() } else { 0 };
                value.replace_range(at..value.len().min(at + 1), "x");
                (if command == "append" { "x" } else { "0 x" }.into(), number(value.len()))
            }
            "incr" | "decr" | "incrby" | "decrby" => {
                let (argument, size) = if command.ends_with("by") { ("7", 7) } else { ("", 1) };
                let sum = if found { old.parse::<i64>().ok() } else { Some(0) }
                    .map(|old| if command.starts_with("incr") { old + size } else { old - size });
                if let Some(sum) = sum {
                    self.entries.entry(key.into()).or_default().value = sum.to_string();
                }
                (argument.into(), sum.map_or("-ERR value is not an integer...".into(), number))
            }
            "copy" if other == key => (other, "-ERR source and destination...".into()),
            "copy" => {
                let copy = self.entries.get(key).map(|entry| (other.clone(), entry.clone()));
                self.entries.extend(copy);
                (format!("{other} replace"), number(u8::from(found)))
            }
            "rename" | "renamenx" if !found => (other, "-ERR no such key".into()),
            "renamenx" if other_found => (other, number(0)),
            "rename" | "renamenx" => {
                let entry = self.entries.remove(key)?;
                self.entries.insert(other.clone(), entry);
                (other, if command == "rename" { "OK".into() } else { number(1) })
            }
            _ => return None,
        };
        Some((format!("{key} {arguments}"), reply))
    }

    fn read_or_remove(&mut self, command: &str, key: &str) -> Option<Step> {
        let (other, found) = (self.any_key(), self.entries.contains_key(key));
        let (shown, value) = (self.value(key), if found { self.value(key) } else { "" });
        let (arguments, reply) = match command {
            "get" | "getdel" => (String::new(), shown.into()),
            "mget" => (other.clone(), list([shown, self.value(&other)])),
            "strlen" => (String::new(), number(value.len())),
            "bitcount" => (String::new(), number(value.bytes().map(u8::count_ones).sum::<u32>())),
            "getrange" | "substr" => ("0 2".into(), value.chars().take(3).collect()),
            "type" => (String::new(), if found { "string" } else { "none" }.into()),
            "delifeq" => (shown.into(), number(u8::from(found))),
            "contains" | "exists" | "touch" | "remove" | "del" | "unlink" => {
                (String::new(), number(u8::from(found)))
            }
            _ => return None,
        };
        if matches!(command, "getdel" | "delifeq" | "remove" | "del" | "unlink") {
            self.entries.remove(key);
        }
        Some((format!("{key} {arguments}"), reply))
    }

    fn expiry(&mut self, command: &str, key: &str) -> Option<Step> {
        let expired = self.entries.get(key).map(|entry| entry.expires);
        let found = number(u8::from(expired.is_some()));
        let (arguments, reply, expires) = match command {
            "expire" | "pexpire" | "expireat" => (FAR.to_string(), found, true),
            "pexpireat" => (format!("{FAR}000"), found, true),
            "getex" => (format!("exat {FAR}"), self.value(key).into(), true),
            "persist" => (String::new(), number(u8::from(expired == Some(true))), false),
            "ttl" | "pttl" | "expiretime" | "pexpiretime" => {
                let reply = expired.map_or(":-2", |expires| if expires { ":..." } else { ":-1" });
                (String::new(), reply.into(), expired == Some(true))
            }
            _ => return None,
        };
        self.entries.entry(key.into()).and_modify(|entry| entry.expires = expires);
        Some((format!("{key} {arguments}"), reply))
    }

    /// Reads take the hundred keys around `key`, and removals fewer, so that the data stays.
    fn range(&mut self, command: &str, key: &str) -> Step {
        let (hundred, ten) = (&key[..key.len() - 2], &key[..key.len() - 1]);
        let (low, high) = (format!("{hundred}00"), format!("{hundred}99"));
        let keys: Vec<_> =
            self.entries.range(low.clone()..=high.clone()).map(|(key, _)| key).collect();
        let starting = |prefix| keys.iter().copied().filter(move |key| key.starts_with(prefix));
        let (step, removed): (Step, Vec<&String>) = match command {
            "range" => ((format!("{low} {high} rev"), list(keys.iter().rev())), vec![]),
            "prefix" => {
                let entries = starting(ten).flat_map(|key| [key.as_str(), self.value(key)]);
                ((format!("{ten} withvalues"), list(entries)), vec![])
            }
            "keys" => ((format!("{ten}?"), list(starting(ten))), vec![]),
            "scan" => {
                let page = list(["0".into(), list(starting(ten))]);
                ((format!("0 match {ten}* count 100"), page), vec![])
            }
            "count" => ((format!("{low} {high}"), number(keys.len())), vec![]),
            "pop" => (
                (format!("{low} {high}"), list(keys.first())),
                keys.first().copied().into_iter().collect(),
            ),
            "delrange" => {
                let removed: Vec<_> =
                    starting(ten).filter(|key| key.ends_with(['0', '1', '2'])).collect();
                ((format!("{ten}0 ({ten}3"), number(removed.len())), removed)
            }
            "delprefix" => ((key.into(), number(starting(key).count())), starting(key).collect()),
            _ => panic!("{command} is not modelled"),
        };
        for key in removed.into_iter().cloned().collect::<Vec<_>>() {
            self.entries.remove(&key);
        }
        step
    }
}

pub fn number(number: impl Display) -> String {
    format!(":{number}")
}

pub fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    format!("[{}]", items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", "))
}
