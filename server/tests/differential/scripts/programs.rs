//! Seeded random scripts over Lua's own numbers, strings and tables.

use super::random::Source;
use super::{Pair, SHOW, one_line};
use crate::differential::wire::{Frame, Request};
use crate::differential::{assert_none, seeds};

/// Defines `try`, which notes the values of a function or the error that it raises.
const TRY: &str = "local out = {} local function try(f) out[#out + 1] = show(pcall(f)) end";
const CASES_PER_SCRIPT: usize = 12;

impl Source {
    /// A number as scripts meet them: small, a price, a timestamp, a text, or an extreme.
    fn operand(&mut self) -> String {
        match self.below(7) {
            0 => format!("{}", self.below(20)),
            1 => format!("{}.{:02}", self.below(200), self.below(100)),
            2 => format!("17671731{:08}", self.below(100_000_000)),
            3 => format!("'{}'", self.number()),
            4 => self.one_of("(1/0) (-1/0) 2^31 2^53 2^63 2^64 1e15 0.1 '0x1f' '1e2'").into(),
            _ => format!("({})", self.number()),
        }
    }

    fn arithmetic(&mut self, depth: usize) -> String {
        if depth == 0 {
            return self.operand();
        }
        let (a, b) = (self.arithmetic(depth - 1), self.operand());
        match self.below(5) {
            0 => {
                let names = "floor ceil abs sqrt exp log log10 sin tan atan modf frexp deg";
                format!("(math.{}({a}))", self.one_of(names))
            }
            1 => format!("math.{}({a}, {b})", self.one_of("fmod pow atan2 ldexp")),
            _ => format!("({a} {} {b})", self.one_of("+ - * / % ^")),
        }
    }

    fn numbers(&mut self) -> String {
        let (number, seed) = (self.arithmetic(2), self.integer());
        // The sign of a NaN depends on the order in which the C compiler has put the operands.
        format!(
            "local n = {number} if n ~= n then return 'nan' end math.randomseed({seed}) \
             return n, n .. '', tostring(n), table.concat({{n, 1}}, n), ('x'):gsub('x', n), \
             tonumber(n .. ''), tonumber(n, {}), redis.call('echo', n), n < 100, math.random(), \
             select(2, pcall(math.random, n)), select(2, pcall(math.random, -1, n))",
            2 + self.below(35)
        )
    }

    fn position(&mut self) -> String {
        match self.below(6) {
            0 => self.one_of("nil 2^31 -2^31 2^32+2 2^53 1/0 -1/0 1.9 '2'").into(),
            _ => (self.below(24) as i32 - 10).to_string(),
        }
    }

    /// Short, and of few bytes, so that patterns often match.
    fn text(&mut self) -> String {
        let bytes = r"a a a b b c A Z 0 1 9 \032 \t \011 ( ) [ ] % - ^ $ . _ \000 \127 \200";
        format!("'{}'", self.several(14, |source| source.one_of(bytes).into()).concat())
    }

    fn slices(&mut self) -> String {
        let (text, i, j) = (self.text(), self.position(), self.position());
        format!(
            "local s = {text} return s:upper(), s:lower(), s:reverse(), s:rep({}), s < {}, \
             {{s:byte({i}, {j})}}, {{s:find({}, {i}, true)}}, s:sub({i}, {j})",
            self.one_of("-1 0 1 3 2.7 2^32+2 '2'"),
            self.text(),
            self.one_of("'' 'a' 'ab' '.' '%' 1"),
        )
    }

    fn pattern_item(&mut self, depth: usize) -> String {
        let members = r"a b a-c 0-9 %d %s %W %] ] ^ - %- %% !-% z-a \200 %z";
        let set = |source: &mut Source| {
            let members = source.several(3, |source| source.one_of(members).into()).concat();
            format!("[{}{members}{}]", source.one_of("^  "), source.one_of("a b ( %a"))
        };
        let single = match self.below(16) {
            0 | 1 if depth > 0 => {
                return format!("({})", self.several(2, |s| s.pattern_item(depth - 1)).concat());
            }
            2 => return self.one_of(r"%b() %b[] %baa %1 %2 () $ ^").into(),
            3 if self.below(3) == 0 => return self.one_of(r"( ) [ % %b %f %0 \000 * %fa").into(),
            4 => return format!("%f{}", set(self)),
            5 | 6 => set(self),
            7..10 => self.one_of("%a %c %d %l %p %s %u %w %x %z %g %A %D %P %S %W %. %(").into(),
            _ => self.one_of(". . a a b 1").into(),
        };
        single + self.one_of("* * + - ?  ")
    }

    fn patterns(&mut self) -> String {
        let items = self.several(4, |source| source.pattern_item(2)).concat();
        let (anchor, text, start) = (self.one_of("^    "), self.text(), self.position());
        let replacement = self.one_of(
            "'' '<%0>' '%1%2' '%%%-' 'x%' 1.5 {a=1,b=false,['']='e',[1]='p',c={}} \
             setmetatable({},{__index=function(_,k)return(k)..k;end}) show function(...)return(select(-1,...))end",
        );
        let call = match self.below(4) {
            0 => format!("return s:find(p, {start})"),
            1 => format!("return string.match(s, p, {start})"),
            2 => format!("return s:gsub(p, {replacement}, {})", self.one_of("nil nil nil 0 2 -1")),
            _ => "local all = {} for a, b in s:gmatch(p) do all[#all + 1] = {a, b} end return all"
                .into(),
        };
        format!("local s, p = {text}, '{anchor}{items}' {call}")
    }

    fn formats(&mut self) -> String {
        let flags = self.several(2, |source| source.one_of(r"- + # 0 \032").into()).concat();
        let (width, precision) = (self.one_of("1 8 20 100  "), self.one_of(".0 .3 .14 .17 .  "));
        let kind = self.one_of("d i u o x X c e E f g G s s q y");
        let value = if self.below(5) == 0 { self.text() } else { self.operand() };
        format!("return string.format('<%{flags}{width}{precision}{kind}>', {value})")
    }

    fn key(&mut self) -> String {
        match self.below(6) {
            0 => self.text(),
            1 => self
                .one_of("0 -1 2.5 1e9 true 'id' 'name' 'a:key:so:long:that:plain:lua:hashes:only:some:of:it'")
                .into(),
            _ => (1 + self.below(24)).to_string(),
        }
    }

    fn table_change(&mut self) -> String {
        let (value, place) = (self.below(50), self.below(30) as i32 - 3);
        match self.below(10) {
            0 | 1 => format!("t[{}] = {value}", self.key()),
            2 => format!("t[{}] = nil", self.key()),
            3 => format!("for i = 1, {place} do t[#t + 1] = i * {value} % 17 end"),
            4 => format!("table.insert(t, {value})"),
            5 => format!("table.insert(t, {place}, {})", self.one_of("1 2 3 nil")),
            6 => format!("seen[#seen + 1] = {{table.remove(t, {})}}", self.position()),
            7 => format!("seen[#seen + 1] = {{table.remove(t, {})}}", self.one_of("1 2 nil")),
            8 => {
                let order = self.one_of("nil function(a,b)return(a%5)>b%5;end rawequal");
                format!("seen[#seen + 1] = pcall(table.sort, t, {order})")
            }
            _ => "setmetatable(t, {__index = function() return 0 end, __newindex = rawset})".into(),
        }
    }

    fn tables(&mut self) -> String {
        let fields = self.several(12, |source| match source.below(5) {
            0 => format!("[{}] = {}", source.key(), source.below(9)),
            1 => "nil".into(),
            _ => source.below(9).to_string(),
        });
        let changes = self.several(10, Source::table_change).join(" ");
        let (i, j) = (self.below(12) as i32 - 2, self.below(12));
        format!(
            "local t, seen = {{{}}}, {{}} {changes} local order = {{}} \
             for key in pairs(t) do order[#order + 1] = key end \
             return t, seen, order, #t, table.maxn(t), next(t), {{unpack(t)}}, {{unpack(t, {i}, {j})}}, \
             {{pcall(table.concat, t, ',', {i}, {j})}}, {{pcall(cjson.encode, t)}}, cmsgpack.pack(t), \
             #cmsgpack.unpack(cmsgpack.pack(t))",
            fields.join(", ")
        )
    }
}

#[track_caller]
fn assert_same_results(makers: &[fn(&mut Source) -> String]) {
    let mut pair = Pair::start();
    let (mut cases, mut errors) = (0, 0);
    for seed in seeds() {
        let mut source = Source::new(seed);
        for make in makers {
            let tries =
                (0..CASES_PER_SCRIPT).map(|_| format!("try(function() {} end)", make(&mut source)));
            let script = format!(
                "{}{TRY} {} return out",
                one_line(SHOW),
                tries.collect::<Vec<_>>().join(" ")
            );
            let request = Request(["eval", &script, "0"].map(Vec::from).into());
            let reply = pair.compare(&request, Frame::eq);
            assert_eq!(
                reply.items.len(),
                CASES_PER_SCRIPT,
                "seed {seed} makes a faulty script: {reply}"
            );
            cases += reply.items.len();
            errors += reply.items.iter().filter(|item| item.body.starts_with(b"false")).count();
        }
    }
    assert_none(&pair.differences);
    assert!(errors < cases / 3, "{errors} of {cases} cases show no more than an error");
}

#[test]
#[ignore = "needs redis-server"]
fn scripts_over_numbers_give_the_same_results() {
    assert_same_results(&[Source::numbers]);
}

#[test]
#[ignore = "needs redis-server"]
fn scripts_over_strings_give_the_same_results() {
    assert_same_results(&[Source::slices, Source::patterns, Source::patterns, Source::formats]);
}

#[test]
#[ignore = "needs redis-server"]
fn scripts_over_tables_give_the_same_results() {
    assert_same_results(&[Source::tables]);
}
