//! Seeded random values through `cjson`, `cmsgpack`, `bit` and `struct`, and through the conversions
//! of numbers.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::{Pair, showing};
use crate::differential::wire::{Frame, Request};
use crate::differential::{assert_none, seeds};

/// Makes Lua source text.
pub struct Source(Xoshiro256PlusPlus);

impl Source {
    pub fn new(seed: u64) -> Source {
        Source(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.0.random_range(0..end)
    }

    pub fn one_of(&mut self, words: &'static str) -> &'static str {
        words.split(' ').collect::<Vec<_>>().choose(&mut self.0).unwrap()
    }

    pub fn several(&mut self, most: usize, make: impl Fn(&mut Source) -> String) -> Vec<String> {
        (0..self.below(most + 1)).map(|_| make(self)).collect()
    }

    /// At most 2^62, and often next to a power of two.
    pub fn integer(&mut self) -> String {
        let (power, sign) = (1i64 << self.below(63), self.one_of("- "));
        let magnitude = [power, power - 1, self.0.random_range(0..power)][self.below(3)];
        // Lua 5.1 takes the constants 0 and -0 for the same one.
        if magnitude == 0 { "0".into() } else { format!("{sign}{magnitude}") }
    }

    pub fn number(&mut self) -> String {
        match self.below(4) {
            0 => self.integer(),
            1 => format!("{}.5", self.integer()),
            2 => format!("{}e{}", self.integer(), self.0.random_range(-25..5)),
            _ => format!("{:e}", f64::from_bits(self.0.random_range(1..f64::MAX.to_bits()))),
        }
    }

    pub fn string(&mut self) -> String {
        let most = [3, 10, 40][self.below(3)];
        let bytes = self.several(most, |source| format!("\\{:03}", source.below(256)));
        format!("'{}'", bytes.concat())
    }

    fn value(&mut self, depth: usize) -> String {
        match self.below(if depth == 0 { 3 } else { 7 }) {
            0 => self.number(),
            1 => self.string(),
            2 => self.one_of("true false nil cjson.null {}").into(),
            3 => format!("{{[{}] = {}}}", self.string(), self.value(depth - 1)),
            4 => format!("{{[{}] = {}}}", self.one_of("0 1 2 10 -1 2.5"), self.value(depth - 1)),
            5 => self.object(depth),
            _ => format!("{{{}}}", self.several(5, |source| source.value(depth - 1)).join(", ")),
        }
    }

    fn object(&mut self, depth: usize) -> String {
        let fields = (0..self.below(7)).map(|index| {
            let name =
                self.one_of("a id name timestamp a_name_so_long_that_plain_lua_hashes_only_some");
            format!("{name}{index} = {}, ", self.value(depth - 1))
        });
        format!("{{{}}}", fields.collect::<String>())
    }

    /// An expression for `text` with one byte replaced, or with its end cut off.
    fn damaged(&mut self, text: &str, byte: usize) -> String {
        let (at, end) = (self.below(1000), self.one_of("-1 -1 -2 8"));
        format!(
            "(function(s) local at = {at} % #s \
             return (s:sub(1, at) .. '\\{byte}' .. s:sub(at + 2)):sub(1, {end}) end)({text})"
        )
    }

    fn json(&mut self) -> String {
        let json = format!("cjson.encode({})", self.value(3));
        let byte = *b"\"\\,:[]{}ue-+.0x \0".choose(&mut self.0).unwrap();
        let damaged = self.damaged(&json, byte.into());
        format!("{json}, cjson.decode({json}), pcall(cjson.decode, {damaged})")
    }

    fn json_fragments(&mut self) -> String {
        let pieces =
            r#"[ ] { } , : " " \ \u d83d dc00 00e9 0 1 9 - + . e E 0x p f inf nan ( ) null true"#;
        let texts = self.several(20, |source| {
            let text = source.several(6, |source| source.one_of(pieces).into()).concat();
            format!("{{pcall(cjson.decode, [=[{text} ]=])}}")
        });
        texts.join(", ")
    }

    fn messagepack(&mut self) -> String {
        let packed = format!("cmsgpack.pack({}, {})", self.value(3), self.value(1));
        let (object, byte) = (self.object(1), self.below(256));
        let damaged = self.damaged(&packed, byte);
        format!(
            "{packed}, {{cmsgpack.unpack({packed})}}, {{cmsgpack.unpack_one({packed})}}, \
             cmsgpack.pack(cmsgpack.unpack(cmsgpack.pack({object}))), \
             pcall(cmsgpack.unpack, {damaged})"
        )
    }

    fn bits(&mut self) -> String {
        let names = "tobit bnot bswap band bor bxor lshift rshift arshift rol ror";
        let calls = names.split(' ').map(|name| {
            format!("bit.{name}({}, {}, {}), ", self.number(), self.integer(), self.integer())
        });
        let calls: String = calls.collect();
        format!("{calls}bit.tohex({}, {})", self.number(), self.0.random_range(-9..10))
    }

    fn record(&mut self) -> String {
        let (mut format, mut values) = (String::new(), String::new());
        for _ in 0..self.below(8) {
            let (option, value) = match self.below(5) {
                0 => (self.one_of("< > ! !2 !4 x"), None),
                1 => (self.one_of("f d"), Some(self.number())),
                2 => (self.one_of("s c c3"), Some(format!("'abc' .. {}", self.string()))),
                _ => (self.one_of("b B h H l L T i I i1 I2 i3 I5 i7 i8"), Some(self.number())),
            };
            format.push_str(option);
            values.extend(value.map(|value| format!(", {value}")));
        }
        let packed = format!("struct.pack('{format}'{values})");
        let size = format!("struct.size('{}')", format.replace('s', ""));
        format!("{packed}, {size}, struct.unpack('{format}', {packed} .. ('\\0'):rep(16))")
    }

    fn numbers_as_text(&mut self) -> String {
        let (number, precision) = (self.number(), 1 + self.below(14));
        format!(
            "tostring({number}), redis.call('echo', {number}), \
             cjson.encode_number_precision({precision}), cjson.encode({number}), \
             cjson.encode_number_precision(14)"
        )
    }
}

#[test]
#[ignore = "needs redis-server"]
fn random_values_come_out_the_same() {
    let mut pair = Pair::start();
    for seed in seeds() {
        let mut source = Source::new(seed);
        for make in [
            Source::json,
            Source::json_fragments,
            Source::messagepack,
            Source::bits,
            Source::record,
            Source::numbers_as_text,
        ] {
            let request =
                Request(["eval", &showing(&make(&mut source)), "0"].map(Vec::from).into());
            let reply = pair.compare(&request, Frame::eq);
            assert!(reply.head.starts_with(b"$"), "seed {seed} makes a faulty script: {reply}");
        }
    }
    assert_none(&pair.differences);
}
