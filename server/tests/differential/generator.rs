//! Random requests: mostly well formed, on few keys, with the arguments that tend to go wrong.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::wire::Request;

/// Deadlines given as Unix times start here, in 2100; those given as times to live end sooner.
pub const FIXED_DEADLINES: i64 = 4_102_444_800;

#[rustfmt::skip]
const KEYS: &[&[u8]] = &[
    b"", b"a", b"A", b"b", b"aa", b"ab", b"abc", b"a*", b"a?", b"a[", b"a]", b"a\\", b"a-b", b"^",
    b"]", b"-", b"+", b"(a", b"[a", b"*", b"\\", b"0", b"-0", b"1", b"01", b"10", b"1a", b"9",
    b"19", b"-1", b"-10", b"1.5", b"9223372036854775807", b"9223372036854775808",
    b"-9223372036854775808", b"a b", b"a\r\nb", b"\0", b"a\0", b"a\0b", b"\xff", b"a\xff",
    b"a\xff\xff", b"\xc3\xa9", b"user:9", b"user:10", b"nx",
];

#[rustfmt::skip]
const VALUES: &[&[u8]] = &[
    b"", b"v", b"hello, world", b"\0\xff\r\n", b"$-1\r\n", b"\xc3\xa9", &[b'x'; 300], &[0xff; 40],
    &[0; 40],
];

#[rustfmt::skip]
const ODD_NUMBERS: &[&str] = &[
    "", " 1", "1 ", "+1", "-0", "00", "01", "1.0", "1e3", "0x10", "-", "one", "1\0",
    "9223372036854775807", "9223372036854775806", "9223372036854775808", "-9223372036854775807",
    "-9223372036854775808", "-9223372036854775809", "18446744073709551616", "9223372036854775",
    "9223372036854776", "-9223372036854775", "-9223372036854776",
];

/// The syntax of `strtold`, the ends of its range, and ties in reading and in printing.
#[rustfmt::skip]
const ODD_FLOATS: &[&str] = &[
    ".", ".5", "5.", "-.5e1", "+.5", "1..2", "1,5", "1_0", "--1", "e5", "1e", "1e+", "1E+2", "1e2.5",
    "\t1", "1\n", "1f", "inf", "-Infinity", "+INF", "infinit", "nan", "-NaN", "nan(1)", "0x", "0x.",
    "0x.8", "0X1P3", "-0x1e3", "0x1p", "0xg", "0b1", "-0.0", "0e99999999999999999999",
    "1e99999999999999999999", "1e-99999999999999999999", "0x1p99999999999999999999", "1e4932",
    "-1e4932", "1.18973149535723176505e4932", "1.18973149535723176506e4932", "0x1p16384",
    "0xf.fffffffffffffff7p16380", "0xf.fffffffffffffff8p16380", "1.82e-4951", "1.83e-4951",
    "0x1p-16445", "0x1p-16446", "0x1.1p-16446", "18446744073709551617", "18446744073709551619",
    "0x1p-18", "0x3p-18", "5e-18", "-5e-18", "4.9e-18", "0.99999999999999999999",
];

const PATTERN_PIECES: &str =
    r"* * * * ? ? a a b 1 9 0 - [ ] ^ \ \\ \* [ab] [^a] [a-c] [9-0] [] [^] user:";

/// Each upper-case word stands for an argument. Of `a|b` one is taken, `a+B` is two words, and
/// `a...` is there up to three times.
const ON_KEYS: &[&str] = &[
    "get KEY",
    "set KEY VALUE",
    "set KEY NUMBER",
    "set KEY VALUE nx|xx|get|keepttl|ex+SECONDS|px+MILLIS|exat+UNIX|pxat+UNIXMILLIS|persist...",
    "set KEY NUMBER ex+SECONDS|px+MILLIS|exat+UNIX|pxat+UNIXMILLIS nx|xx|get...",
    "setnx|getset|append KEY VALUE|NUMBER",
    "setex KEY SECONDS VALUE",
    "psetex KEY MILLIS VALUE",
    "getdel|strlen|type|persist KEY",
    "getex KEY persist|ex+SECONDS|px+MILLIS|exat+UNIX|pxat+UNIXMILLIS|keepttl|nx|get...",
    "mget|exists|touch|del|unlink KEY KEY...",
    "mset|msetnx KEY VALUE KEY+VALUE...",
    "getrange|substr KEY NUMBER NUMBER",
    "setrange KEY NUMBER VALUE",
    "incr|decr KEY",
    "incrby|decrby KEY NUMBER",
    "incrbyfloat KEY FLOAT|FLOAT|NUMBER",
    "setbit KEY OFFSET 0|1|0|1|1|1|NUMBER",
    "getbit KEY OFFSET|OFFSET|4294967295",
    "bitcount+KEY|bitcount+KEY+NUMBER+NUMBER|bitcount+KEY+INDEX+INDEX+UNIT",
    "bitpos KEY 0|1|0|1|0|1|NUMBER NUMBER...",
    "bitpos KEY 0|1 INDEX INDEX UNIT",
    "bitop and|or|xor|and|or|xor|not|nand KEY KEY KEY...",
    "bitop not KEY KEY",
    "copy KEY KEY replace|replace|replace|db+0|db+1|db+15|db+NUMBER|db...",
    "randomkey",
    "rename|renamenx KEY KEY",
    "move KEY 0|1|1|15|16|NUMBER",
    "select 0|0|0|1",
    "expire+KEY+SECONDS|pexpire+KEY+MILLIS nx|xx|gt|lt...",
    "expireat+KEY+UNIX|pexpireat+KEY+UNIXMILLIS nx|xx|gt|lt...",
    "expireat+KEY+UNIX|pexpireat+KEY+UNIXMILLIS nx|xx|gt|lt",
    "ttl|pttl|expiretime|pexpiretime KEY",
    "keys PATTERN",
    // A page this large holds every key, so Redis's cursor is 0 too.
    "scan CURSOR count 1000 match+PATTERN|type+string|type+STRING|type+hash|count+0|count+x...",
];

const OTHERS: &[&str] = &[
    "flushall|flushdb sync|async...",
    "multi|exec|discard|unwatch|reset",
    "watch KEY KEY...",
    "ping|echo VALUE...",
    "select 0|15|16|-1|2147483648|NUMBER",
    "auth default|VALUE VALUE...",
    "hello 2|3|NUMBER",
    "hello 2|3 setname+KEY|auth+default+VALUE+setname+KEY|auth+KEY+VALUE|auth+default|setname|KEY",
    "client id|getname|setname+KEY|nothing|list+type+pubsub|list+type+KEY|list+id+ODD",
    "client kill id+ODD|addr+KEY|laddr+KEY type+normal|type+KEY|skipme+yes|skipme+KEY...",
    "command getkeys get|set|mset|del|rename|ping|keys|client|client+setname|nothing KEY KEY...",
    "command getkeys bitop|copy|touch|bitcount|memory+usage|randomkey|role KEY KEY...",
    // Redis gives the size of an expired key too, so keys that may be there are left to the audit.
    "memory usage+absent|usage+absent|nothing samples+NUMBER|samples|KEY...",
    "nothing|LONG|KEY KEY|VALUE|LONG...",
];

pub struct Generator {
    random: Xoshiro256PlusPlus,
    pub keys: Vec<&'static [u8]>,
}

impl Generator {
    pub fn new(seed: u64) -> Generator {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let count = *[2, 5, 12, KEYS.len()].choose(&mut random).unwrap();
        Generator { keys: KEYS.sample(&mut random, count).copied().collect(), random }
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.random.random_range(0..end)
    }

    /// Requests to send together: a few commands, a transaction, or the `WATCH` before one.
    pub fn pipeline(&mut self) -> Vec<Request> {
        let mut requests: Vec<_> = (0..=self.below(5)).map(|_| self.request()).collect();
        match self.below(6) {
            0 => requests = vec![self.expand("watch KEY KEY...")],
            1 | 2 => {
                requests.insert(0, self.expand("multi"));
                requests.push(self.expand("exec|exec|exec|exec|exec|discard"));
            }
            _ => {}
        }
        requests
    }

    fn request(&mut self) -> Request {
        let forms = if self.below(8) == 0 { OTHERS } else { ON_KEYS };
        let form = self.pick(forms);
        let Request(mut words) = self.expand(form);
        // Only the end is spoilt: a word that moved could become a time to live of a few moments.
        match (self.below(30), form.split(' ').next().unwrap()) {
            (_, "scan" | "hello") => {}
            (0, _) if words.len() > 1 => drop(words.pop()),
            (1, _) => words.push(self.word("VALUE")),
            (2, name) if name != "command" => words.truncate(1),
            _ => {}
        }
        Request(words)
    }

    pub fn expand(&mut self, form: &str) -> Request {
        let mut words = Vec::new();
        for part in form.split(' ') {
            let (part, times) = part.strip_suffix("...").map_or((part, 1), |p| (p, self.below(4)));
            for _ in 0..times {
                let choice = self.pick(&part.split('|').collect::<Vec<_>>());
                words.extend(choice.split('+').map(|word| self.word(word)));
            }
        }
        Request(words)
    }

    fn word(&mut self, kind: &str) -> Vec<u8> {
        let number = |number: i64| number.to_string().into_bytes();
        let is_time = matches!(kind, "SECONDS" | "MILLIS" | "UNIX" | "UNIXMILLIS");
        match kind {
            _ if is_time && self.below(4) == 0 => self.word("ODD"),
            _ if is_time && self.below(8) == 0 => number(self.pick(&[0, -1, -5000])),
            // Far off and far apart, so that no reply depends on how long the test takes.
            "SECONDS" => number(self.random.random_range(10..1_000_000) * 1000),
            "MILLIS" => number(self.random.random_range(10..1_000_000) * 1_000_000),
            "UNIX" | "UNIXMILLIS" if self.below(6) == 0 => number(1),
            "UNIX" => number(FIXED_DEADLINES + self.pick(&[0, 1, 2])),
            "UNIXMILLIS" => number(FIXED_DEADLINES * 1000 + self.pick(&[0, 499, 500, 1000])),
            "NUMBER" if self.below(4) > 0 => number(self.random.random_range(-15..15)),
            "NUMBER" | "ODD" => self.pick(ODD_NUMBERS).into(),
            "OFFSET" | "INDEX" if self.below(8) == 0 => self.word("ODD"),
            "OFFSET" if self.below(16) == 0 => number(self.pick(&[-1, 9000, 70_000, 1 << 32])),
            "OFFSET" => number(self.random.random_range(0..120)),
            "INDEX" => number(self.random.random_range(-120..120)),
            "UNIT" => self.expand("bit|bit|bit|bit|byte|byte|bits").0.remove(0),
            "FLOAT" => self.float().into(),
            "CURSOR" if self.below(4) > 0 => number(0),
            "CURSOR" => self.pick(&["00", "+0", " 0", "0 ", "x", "1.0", "-"]).into(),
            "KEY" => self.keys.choose(&mut self.random).unwrap().to_vec(),
            "VALUE" => self.pick(VALUES).into(),
            "LONG" => vec![b'w'; self.pick(&[17, 60, 127, 128, 129])],
            "PATTERN" => self.pattern(),
            _ if self.below(3) == 0 => kind.to_uppercase().into(),
            _ => kind.into(),
        }
    }

    fn float(&mut self) -> String {
        let (sign, style) = (self.pick(&["", "-"]), self.below(8));
        let (radix, most) = (if style == 1 { 16 } else { 10 }, self.pick(&[2, 4, 25]));
        let mut digits = || -> String {
            let digit = |random: &mut Xoshiro256PlusPlus| random.random_range(0..radix);
            (0..self.below(most))
                .flat_map(|_| char::from_digit(digit(&mut self.random), 16))
                .collect()
        };
        let number = format!("{}.{}", digits(), digits());
        match style {
            0 => self.pick(ODD_FLOATS).into(),
            1 => format!("{sign}0x{number}p{}", self.random.random_range(-90..70)),
            2 => format!("{sign}{number}e{}", self.random.random_range(-40..40)),
            3 if self.below(4) == 0 => {
                format!("{number}e{}", self.random.random_range(-5000..5000))
            }
            _ => format!("{sign}{number}"),
        }
    }

    /// No range in it ends above 0x7f: there Redis's answer depends on the processor.
    fn pattern(&mut self) -> Vec<u8> {
        let mut pattern = if self.below(2) == 0 { self.word("KEY") } else { Vec::new() };
        pattern.truncate(self.below(4) + self.below(2) * 20);
        let pieces: Vec<_> = PATTERN_PIECES.split(' ').collect();
        for _ in 0..self.below(5) {
            pattern.extend(self.pick(&pieces).bytes());
        }
        pattern
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }
}
