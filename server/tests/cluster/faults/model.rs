//! The calls that clients make on a group of keys, and what a single server would reply.

use rand::RngExt;
use rand::rngs::SmallRng;
use skipkv_testkit::Reply;

/// The last one holds only numbers.
const KEYS: [&str; 4] = ["a", "b", "c", "n"];
const COUNTER: usize = 3;

/// Runs each of its arguments as a command.
const SCRIPT: &str = "local replies = {} \
    for at, line in ipairs(ARGV) do \
        local words = {} \
        for word in line:gmatch('%S+') do words[#words + 1] = word end \
        replies[at] = redis.call(unpack(words)) \
    end \
    return replies";

/// The value of each key of a group.
pub type Values = [Option<String>; KEYS.len()];

/// A number is an index into `KEYS`.
#[derive(Clone, Debug)]
pub enum Call {
    Get(usize),
    GetAll,
    Range,
    Set(usize, String),
    SetIfNew(usize, String),
    SetIfEqual(usize, String, String),
    Swap(usize, String),
    Append(usize, String),
    Incr,
    Del(usize),
    Pop,
    DelRange,
    Transaction(Vec<Call>),
    Script(Vec<Call>),
}

/// Makes up one client's calls. No two write the same text, so a read shows whose write it saw.
pub struct Caller {
    pub random: SmallRng,
    name: String,
    written: u64,
}

impl Caller {
    pub fn new(name: String, random: SmallRng) -> Caller {
        Caller { random, name, written: 0 }
    }

    pub fn read(&mut self) -> Call {
        match self.random.random_range(0..10) {
            0 => Call::Transaction(vec![self.plain_read(), self.plain_read()]),
            1 => Call::Script(vec![self.plain_read(), self.plain_read()]),
            _ => self.plain_read(),
        }
    }

    /// `seen` is what the group held not long ago, so that conditions often hold.
    pub fn write(&mut self, seen: &Values) -> Call {
        let several = |caller: &mut Caller| {
            vec![caller.plain_read(), caller.plain_write(seen), caller.plain_write(seen)]
        };
        match self.random.random_range(0..10) {
            0 | 1 => Call::Transaction(several(self)),
            2 => Call::Script(several(self)),
            _ => self.plain_write(seen),
        }
    }

    fn plain_read(&mut self) -> Call {
        match self.random.random_range(0..4) {
            0 => Call::GetAll,
            1 => Call::Range,
            _ => Call::Get(self.random.random_range(0..KEYS.len())),
        }
    }

    fn plain_write(&mut self, seen: &Values) -> Call {
        self.written += 1;
        let text = format!("{}.{};", self.name, self.written);
        let key = self.random.random_range(0..COUNTER);
        match self.random.random_range(0..20) {
            0..=4 => Call::Set(key, text),
            5 | 6 => Call::SetIfNew(key, text),
            7..=9 => Call::SetIfEqual(key, seen[key].clone().unwrap_or("none".into()), text),
            10 => Call::Swap(key, text),
            11..=13 => Call::Append(key, text),
            14..=16 => Call::Incr,
            17 => Call::Del(key),
            18 => Call::Pop,
            _ => Call::DelRange,
        }
    }
}

impl Call {
    pub fn kind(&self) -> &'static str {
        match self {
            Call::Get(_) => "GET",
            Call::GetAll => "MGET",
            Call::Range => "RANGE",
            Call::Set(..) | Call::Swap(..) => "SET",
            Call::SetIfNew(..) | Call::SetIfEqual(..) => "conditional SET",
            Call::Append(..) => "APPEND",
            Call::Incr => "INCR",
            Call::Del(_) => "DEL",
            Call::Pop => "POP",
            Call::DelRange => "DELRANGE",
            Call::Transaction(_) if self.writes() => "MULTI",
            Call::Transaction(_) => "reading MULTI",
            Call::Script(_) if self.writes() => "EVAL",
            Call::Script(_) => "reading EVAL",
        }
    }

    pub fn writes(&self) -> bool {
        match self {
            Call::Get(_) | Call::GetAll | Call::Range => false,
            Call::Transaction(calls) | Call::Script(calls) => calls.iter().any(Call::writes),
            _ => true,
        }
    }

    /// The requests, on the keys that start with `group`. The last one's reply is the call's.
    pub fn lines(&self, group: &str) -> Vec<String> {
        let keys = KEYS.map(|key| format!("{group}{key}"));
        vec![match self {
            Call::Get(key) => format!("GET {}", keys[*key]),
            Call::GetAll => format!("MGET {}", keys.join(" ")),
            Call::Range => format!("RANGE [{group}a [{group}z WITHVALUES"),
            Call::Set(key, text) => format!("SET {} {text}", keys[*key]),
            Call::SetIfNew(key, text) => format!("SET {} {text} NX", keys[*key]),
            Call::SetIfEqual(key, old, text) => format!("SET {} {text} IFEQ {old}", keys[*key]),
            Call::Swap(key, text) => format!("SET {} {text} GET", keys[*key]),
            Call::Append(key, text) => format!("APPEND {} {text}", keys[*key]),
            Call::Incr => format!("INCR {}", keys[COUNTER]),
            Call::Del(key) => format!("DEL {}", keys[*key]),
            Call::Pop => format!("POP [{group}a [{group}c WITHVALUES"),
            Call::DelRange => format!("DELRANGE [{group}b [{group}c"),
            Call::Script(calls) => {
                let lines = calls.iter().flat_map(|call| call.lines(group));
                let arguments: String = lines.map(|line| format!(" {line:?}")).collect();
                format!("EVAL {SCRIPT:?} {} {}{arguments}", keys.len(), keys.join(" "))
            }
            Call::Transaction(calls) => {
                let queued = calls.iter().flat_map(|call| call.lines(group)).collect();
                return [vec!["MULTI".into()], queued, vec!["EXEC".into()]].concat();
            }
        }]
    }

    pub fn apply(&self, group: &str, values: &mut Values) -> Reply {
        let bulk =
            |value: Option<String>| value.map_or(Reply::Nil, |text| Reply::Bulk(text.into()));
        let pair = |key: usize, value: Option<String>| {
            value.map(|value| [format!("{group}{}", KEYS[key]), value].map(Some).map(bulk))
        };
        match self {
            Call::Get(key) => bulk(values[*key].clone()),
            Call::GetAll => Reply::Array(values.clone().map(bulk).into()),
            Call::Range => {
                let pairs = (0..KEYS.len()).filter_map(|key| pair(key, values[key].clone()));
                Reply::Array(pairs.flatten().collect())
            }
            Call::SetIfNew(key, _) if values[*key].is_some() => Reply::Nil,
            Call::SetIfEqual(key, old, _) if values[*key].as_ref() != Some(old) => Reply::Nil,
            Call::Set(key, text) | Call::SetIfNew(key, text) | Call::SetIfEqual(key, _, text) => {
                values[*key] = Some(text.clone());
                Reply::Status("OK".into())
            }
            Call::Swap(key, text) => bulk(values[*key].replace(text.clone())),
            Call::Append(key, text) => {
                let value = values[*key].get_or_insert_default();
                value.push_str(text);
                Reply::Integer(value.len() as i64)
            }
            Call::Incr => {
                let count = values[COUNTER].as_ref().map_or(0, |text| text.parse().unwrap()) + 1;
                values[COUNTER] = Some(i64::to_string(&count));
                Reply::Integer(count)
            }
            Call::Del(key) => Reply::Integer(values[*key].take().is_some().into()),
            Call::Pop => {
                let first = (0..COUNTER).find_map(|key| pair(key, values[key].take()));
                Reply::Array(first.into_iter().flatten().collect())
            }
            Call::DelRange => {
                Reply::Integer(values[1..COUNTER].iter_mut().filter_map(Option::take).count() as i64)
            }
            Call::Transaction(calls) | Call::Script(calls) => {
                Reply::Array(calls.iter().map(|call| call.apply(group, values)).collect())
            }
        }
    }
}
