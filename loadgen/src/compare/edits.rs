//! The wall time of many small changes to one large value, in a fresh process for each turn.

use std::iter;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::bench::Bench;
use super::data::Data;
use super::setup::Setup;
use super::table::{Better, Line, millis, nothing};
use crate::interrupt;
use crate::output::grouped;
use crate::store::Connection;
use crate::workload::scramble;

const KEY: &str = "edited";
const CHUNK: &str = "twenty bytes of text";
const APPEND_PIPELINE: usize = 500;
const SETRANGE_VALUE_SIZE: usize = 1 << 20;

pub fn append(bench: &mut Bench) -> Result<Vec<Line>> {
    let count = bench.args.scaled_down(100_000);
    let [all, tenth] = bench.take_turns(&mut bench.sides(), |&mut side, _| {
        let server = bench.start(side, Data::SMALL, Setup::default())?;
        let connection = &mut server.connect()?;
        // A new process is slow at first, which would flatter the ratio of the two times.
        time_appends(connection, count / 10)?;
        let tenth = time_appends(connection, count / 10)?;
        Ok([time_appends(connection, count)?, tenth].map(millis))
    })?;
    let measure = format!(
        "{} APPENDs of {} bytes to one key, pipeline {APPEND_PIPELINE}: per wall second",
        grouped(count as u64),
        CHUNK.len()
    );
    let rates: Vec<_> = all.iter().map(|millis| 1000.0 * count as f64 / millis).collect();
    Ok(vec![
        bench.line(measure, Better::More, &rates, |versus| {
            format!("takes {} ms", versus.both(&all))
        }),
        Line::against_itself(
            "a tenth as many",
            "the same: ms".into(),
            [all[0], tenth[0]],
            "a ratio of 10 is linear".into(),
        ),
    ])
}

fn time_appends(connection: &mut Connection, count: usize) -> Result<Duration> {
    connection.call(&["DEL", KEY])?;
    let mut time = Duration::ZERO;
    for done in (0..count).step_by(APPEND_PIPELINE) {
        interrupt::check()?;
        let batch = APPEND_PIPELINE.min(count - done);
        let start = Instant::now();
        let replies = connection.call_all(iter::repeat_n(["APPEND", KEY, CHUNK], batch))?;
        time += start.elapsed();
        let lengths = (done + 1..=done + batch).map(|chunks| chunks * CHUNK.len());
        let expected = lengths.map(|length| length.to_string().into_bytes());
        ensure!(expected.eq(replies), "check failed: APPEND gave a wrong length");
    }
    check_value(connection, CHUNK.repeat(count).as_bytes())?;
    Ok(time)
}

pub fn setrange(bench: &mut Bench) -> Result<Vec<Line>> {
    let count = bench.args.scaled_down(1000);
    let [time] = bench.take_turns(&mut bench.sides(), |&mut side, _| {
        let server = bench.start(side, Data::SMALL, Setup::default())?;
        Ok([millis(time_setranges(&mut server.connect()?, count)?)])
    })?;
    let measure = format!(
        "transaction of {} one-byte SETRANGEs on a value of {} MiB: ms",
        grouped(count as u64),
        SETRANGE_VALUE_SIZE >> 20
    );
    Ok(vec![bench.line(measure, Better::Less, &time, nothing)])
}

fn time_setranges(connection: &mut Connection, count: usize) -> Result<Duration> {
    let mut value = vec![b'a'; SETRANGE_VALUE_SIZE];
    connection.call(&[b"SET", KEY.as_bytes(), &value])?;
    let mut commands = vec![vec!["MULTI".to_owned()]];
    for index in 0..count as u64 {
        let offset = scramble(index) as usize % value.len();
        value[offset] = b'b';
        commands.push(vec!["SETRANGE".into(), KEY.into(), offset.to_string(), "b".into()]);
    }
    commands.push(vec!["EXEC".into()]);
    let start = Instant::now();
    let replies = connection.call_all(&commands)?;
    let time = start.elapsed();
    let lengths = vec![value.len().to_string().into_bytes(); count];
    ensure!(replies.ends_with(&lengths), "check failed: SETRANGE gave a wrong length");
    check_value(connection, &value)?;
    Ok(time)
}

fn check_value(connection: &mut Connection, expected: &[u8]) -> Result<()> {
    let value = connection.call(&["GET", KEY])?;
    ensure!(value == [expected], "check failed: the value is not what the edits should leave");
    Ok(())
}
