//! Random writes of every kind, on few keys.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use skipkv_testkit::Reply;

use super::serve;

/// As they are written between double quotes.
#[rustfmt::skip]
const KEYS: &[&str] = &[
    "-40", "-4", "-0", "0", "3", "4", "5", "39", "40", "41", "49", "50", "400", "4999", "04", "4x",
    r"4\x00", "4000000000000000000", "40000000000000000000", "", "+", "a", r"a\xff", r"a\xff\xff",
    "b", "user", "user:", "user:1", "user:10", "user:9", "user;", r"\xff",
];

const PREFIXES: &[&str] = &["4", "40", "-", "-4", "0", "3", "user:", "user:1", r"a\xff", r"\xff"];

/// Each upper-case word stands for an argument, and of `a|b` one is taken.
const FORMS: &[&str] = &[
    "set|setnx|getset|add KEY VALUE",
    "set KEY VALUE",
    "set KEY VALUE nx|xx|keepttl|get",
    "set KEY VALUE px MILLIS",
    "set KEY VALUE ifeq 7",
    "setex KEY 9000 VALUE",
    "psetex KEY MILLIS VALUE",
    "mset|mset|msetnx KEY VALUE KEY VALUE KEY VALUE",
    "append KEY VALUE",
    "setrange KEY OFFSET VALUE",
    "setbit KEY OFFSET 0|1",
    "bitop and|or|xor KEY KEY KEY",
    "bitop not KEY KEY",
    "incr|decr KEY",
    "incrby|decrby|incrbyfloat KEY 7",
    "del|unlink KEY KEY",
    "remove|getdel KEY",
    "delifeq KEY 7",
    "rename|renamenx|copy KEY KEY",
    "copy KEY KEY db 0|1 replace",
    "move KEY 0|1",
    "pexpire KEY MILLIS",
    "expire KEY 9000|-1 nx|xx|gt|lt",
    "expireat|pexpireat KEY 1|9000000000000",
    "getex KEY px MILLIS",
    "getex KEY persist",
    "persist KEY",
    // A read can remove a key that has expired.
    "get|exists KEY",
    "select 0|0|1",
];

/// Rarer, so that there are keys for the others to work on.
const RANGE_FORMS: &[&str] = &[
    "pop BOUND BOUND limit 1|3",
    "pop BOUND BOUND rev block 1",
    "delrange BOUND BOUND",
    "delprefix PREFIX",
    "delprefix PREFIX",
];
const FLUSH: &str = "flushdb|flushdb|flushall";

/// Runs the commands in its arguments, each of which ends with a semicolon.
const RUN_ALL: &str = "local words = {} for _, word in ipairs(ARGV) do \
    if word == ';' then redis.pcall(unpack(words)) words = {} else words[#words + 1] = word end end";
/// A script that fails keeps its writes. One whose reply has no end is undone.
const ENDINGS: &[&str] = &["", "error('failed')", "local t = {} t[1] = t return t"];

pub struct Writes {
    random: SmallRng,
    flushes: bool,
}

impl Writes {
    pub fn new(seed: u64, flushes: bool) -> Writes {
        Writes { random: SmallRng::seed_from_u64(seed), flushes }
    }

    /// Requests to send together.
    pub fn pipeline(&mut self) -> Vec<String> {
        let mut requests: Vec<_> =
            (0..self.random.random_range(1..10)).map(|_| self.request()).collect();
        if self.random.random_ratio(1, 3) {
            requests.insert(0, "multi".into());
            requests.push(self.expand("exec|exec|exec|exec|discard"));
        }
        requests
    }

    fn request(&mut self) -> String {
        if !self.random.random_ratio(1, 12) {
            return self.command();
        }
        let commands: String = (0..5).map(|_| self.command() + " ; ").collect();
        format!(r#"eval "{RUN_ALL} {}" 0 {commands}"#, self.pick(ENDINGS))
    }

    fn command(&mut self) -> String {
        let form = match self.random.random_range(0..300) {
            0 if self.flushes => FLUSH,
            0..16 => self.pick(RANGE_FORMS),
            _ => self.pick(FORMS),
        };
        self.expand(form)
    }

    fn expand(&mut self, form: &str) -> String {
        Vec::from_iter(form.split(' ').map(|word| self.word(word))).join(" ")
    }

    fn word(&mut self, kind: &str) -> String {
        match kind {
            "KEY" => format!(r#""{}""#, self.pick(KEYS)),
            "PREFIX" => format!(r#""{}""#, self.pick(PREFIXES)),
            "BOUND" if self.random.random_ratio(1, 8) => self.word("-|+"),
            "BOUND" => format!(r#""{}{}""#, self.word("[|("), self.pick(KEYS)),
            "MILLIS" => self.word("1|2|5|20|9000000"),
            "OFFSET" => self.word("0|1|5|30|30|9000"),
            "VALUE" => match self.random.random_range(0..24) {
                0 => self
                    .random
                    .random::<u32>()
                    .to_string()
                    .repeat(self.random.random_range(100..2000)),
                1..8 => self.word(r#"7|-1|""|"\x00\r\n""#),
                _ => format!("v{}", self.random.random::<u32>()),
            },
            _ => self.pick(&Vec::from_iter(kind.split('|'))).into(),
        }
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.random).unwrap()
    }
}

#[test]
fn every_command_that_writes_has_a_form() {
    let (_server, mut db) = serve(&[]);
    let forms = FORMS.iter().chain(RANGE_FORMS).chain([&FLUSH]);
    let names: Vec<_> = forms.flat_map(|form| form.split(' ').next().unwrap().split('|')).collect();
    let commands = db.ask("COMMAND");
    let writes = commands.items().iter().map(Reply::items);
    let writes: Vec<_> = writes.filter(|row| row[2].texts().contains(&"write".into())).collect();
    assert!(writes.len() > 30);
    for name in writes.iter().map(|row| row[0].to_string()) {
        assert!(names.contains(&name.as_str()), "the mirrors never meet {name}");
    }
}

#[test]
fn every_form_is_well_formed() {
    let ((_server, mut db), mut writes) = (serve(&[]), Writes::new(0, true));
    for form in FORMS.iter().chain(RANGE_FORMS).chain([&FLUSH]) {
        db.run("MSET 0 7 3 7 4 7 5 7");
        let replies = db.ask_all((0..100).map(|_| writes.expand(form)));
        assert!(replies.iter().any(|reply| !matches!(reply, Reply::Error(_))), "{form}");
    }
}
