//! Scripts that compute and touch no key, which measure the Lua machine alone.

use std::time::Instant;

use anyhow::{Result, ensure};
use skipkv_protocol::{Token, encode_request};

use super::bench::Bench;
use super::contender::CLIENTS;
use super::data::Data;
use super::table::{Better, Line};
use crate::store::{Crowd, Errand, PATIENCE};

const PIPELINE: usize = 64;

pub struct Computation {
    what: &'static str,
    source: &'static str,
    result: i64,
}

pub const LOOPS: Computation = Computation {
    what: "1,000 rounds of arithmetic that fill a table, and a loop over it",
    source: "local t, sum = {}, 0 \
             for i = 1, 1000 do t[i] = i * i % 7 end \
             for _, v in ipairs(t) do if v > 1 then sum = sum + v end end \
             return sum",
    result: 1716,
};

pub const TOSTRING: Computation = Computation {
    what: "100 rounds of tostring on an integer and a fraction",
    source: "local length = 0 \
             for i = 1, 100 do length = length + #tostring(i * 1000) + #tostring(i + 0.25) end \
             return length",
    result: 984,
};

pub const CJSON: Computation = Computation {
    what: "10 rounds of cjson.decode, an edit and cjson.encode",
    source: r#"local text = '{"id":42,"name":"Ada Lovelace","visits":0,"score":9.5,' ..
                            '"tags":["red","green","blue"],"home":{"city":"London","new":false}}'
               for i = 1, 10 do
                 local user = cjson.decode(text)
                 user.visits = user.visits + 1
                 text = cjson.encode(user)
               end
               return cjson.decode(text).visits"#,
    result: 10,
};

pub const FIND: Computation = Computation {
    what: "100 rounds of string.find, plain and with a pattern",
    source: "local line, sum = 'GET /shop/items?page=17&sort=price HTTP/1.1', 0 \
             for i = 1, 100 do \
               local _, _, page = string.find(line, 'page=(%d+)') \
               sum = sum + #page + string.find(line, 'HTTP', 1, true) \
             end \
             return sum",
    result: 3800,
};

pub const PCALL: Computation = Computation {
    what: "100 pcalls, of which a tenth fail",
    source: "local function check(n) if n % 10 == 0 then error('round') end return n end \
             local sum = 0 \
             for i = 1, 100 do local ok, n = pcall(check, i) if ok then sum = sum + n end end \
             return sum",
    result: 4500,
};

pub fn measure(bench: &mut Bench, computation: &Computation) -> Result<Vec<Line>> {
    let duration = bench.args.duration;
    let mut servers = bench.start_all(Data::SMALL)?;
    let [per_cpu_second, per_second] = bench.take_turns(&mut servers, |server, _| {
        let digest = server.connect()?.call(&["SCRIPT", "LOAD", computation.source])?.concat();
        let mut crowd = Crowd::connect(&server.store.endpoint, CLIENTS, PIPELINE)?;
        let (served, cpu_seconds) = server.timed(|_| {
            let until = Instant::now() + duration;
            let mut calls = Evaluations { digest, result: computation.result, until };
            let served = crowd.run(&mut calls, duration + PATIENCE)?;
            ensure!(crowd.is_done(), "scripts still run {PATIENCE:?} after the turn");
            Ok(served)
        })?;
        Ok([served.replies as f64 / cpu_seconds, served.per_second()])
    })?;
    let measure = format!("evalsha of {}, pipeline {PIPELINE}: per CPU second", computation.what);
    Ok(vec![bench.line(measure, Better::More, &per_cpu_second, |versus| {
        format!("wall {} a second", versus.both(&per_second))
    })])
}

struct Evaluations {
    digest: Vec<u8>,
    result: i64,
    until: Instant,
}

impl Errand for Evaluations {
    fn request(&mut self, output: &mut Vec<u8>) -> bool {
        let has_time = Instant::now() < self.until;
        if has_time {
            encode_request(output, &[b"EVALSHA", &self.digest[..], b"0"]);
        }
        has_time
    }

    fn reply(&mut self, last: Token<'_>) -> Result<()> {
        let result = self.result;
        ensure!(last == Token::Integer(result), "check failed: a script did not return {result}");
        Ok(())
    }
}
