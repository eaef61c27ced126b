//! Resident memory above that of the empty server, in a fresh process for each turn.

use std::thread::sleep;

use anyhow::Result;

use super::bench::Bench;
use super::data::DataKind;
use super::setup::{Setup, Side};
use super::table::{Better, Line, nothing};
use crate::workload::Op;

pub fn per_key(bench: &mut Bench, kind: DataKind) -> Result<Vec<Line>> {
    let data = bench.data(kind);
    let [bytes] = bench.take_turns(&mut bench.sides(), |&mut side, _| {
        Ok([bench.loaded(side, data, Setup::default())?.growth()? / data.keys as f64])
    })?;
    let measure = format!("{}, added in scattered order: resident bytes per key", data.describe());
    Ok(vec![bench.line(measure, Better::Less, &bytes, nothing)])
}

pub fn churn(bench: &mut Bench) -> Result<Vec<Line>> {
    let data = bench.data(DataKind::Integers);
    let (keys, most) = (data.keys, data.keys / 10 * 9);
    let [full, emptied, refilled] = bench.take_turns(&mut [Side::Skipkv], |&mut side, _| {
        let mut server = bench.loaded(side, data, Setup::default())?;
        let full = server.growth()?;
        server.sweep(Op::Remove, 0..most)?;
        // Allocators hold on to free pages for a moment before they give them back.
        sleep(bench.args.duration);
        let emptied = server.growth()?;
        server.sweep(Op::Add, keys..keys + most)?;
        Ok([full, emptied, server.growth()?].map(|bytes| bytes / 1e6))
    })?;
    let line =
        |measure, ours| Line::against_itself("before", measure, [ours, full[0]], String::new());
    let removed = format!("{}, nine in ten removed: resident MB", data.describe());
    let added = "then as many other keys added: resident MB".into();
    Ok(vec![line(removed, emptied[0]), line(added, refilled[0])])
}
