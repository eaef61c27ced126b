//! A structure in this process, with a thread for each client.

use std::hint::black_box;
use std::ops::{Bound, ControlFlow};
use std::time::Instant;

use anyhow::{Result, bail};
use skipkv_collections::{Backend, Change, Direction, Entry, EntryRef, OrderedMap, pin};

use super::Store;
use crate::outcome::Outcome;
use crate::race::{Signals, Watch, race};
use crate::workload::{Generator, Op, Plan, Request, Workload};

/// Keys are eight bytes, big-endian.
pub struct Local {
    map: Box<dyn OrderedMap>,
    value: Vec<u8>,
}

impl Local {
    /// One operation in this many is timed, since reading the clock can cost as much as one.
    pub const TIMED_ONE_IN: u64 = 64;
    /// Threads report their progress only this often, so that the shared cache line does not affect
    /// the measurement.
    const REPORT_EVERY: u64 = 64 * Local::TIMED_ONE_IN;

    pub fn new(backend: &Backend, value_size: usize) -> Local {
        Local { map: backend.create(), value: vec![b'v'; value_size] }
    }

    fn client(&self, mut generator: Generator, quota: u64, signals: &Signals) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        let mut done = 0;
        while done < quota && !signals.should_stop() {
            let count = Local::TIMED_ONE_IN.min(quota - done);
            for (index, request) in generator.batch(count).enumerate() {
                let start = (index == 0).then(Instant::now);
                let hit = self.apply(request)?;
                let tally = outcome.tally_mut(request.op);
                if let Some(start) = start {
                    tally.record_latency(start.elapsed().as_nanos() as u64);
                }
                tally.count_one(hit);
            }
            done += count;
            if done % Local::REPORT_EVERY == 0 {
                signals.report_done(Local::REPORT_EVERY);
            }
        }
        Ok(outcome)
    }

    #[inline]
    fn apply(&self, request: Request) -> Result<bool> {
        let (map, guard) = (&self.map, &pin());
        let (key, value) = (&request.key.to_be_bytes(), &self.value);
        Ok(match request.op {
            Op::Add | Op::Insert => map.add(key, value, guard),
            Op::Remove => map.remove(key, guard).is_some(),
            Op::Contains => map.contains(key, guard),
            Op::Get => black_box(map.get(key, guard).map(EntryRef::value)).is_some(),
            Op::Set => map.set(key, value, guard).is_some(),
            Op::ReadModifyWrite => {
                let mut rewrite = |old: Option<EntryRef>| match old {
                    Some(old) => Change::Put(Entry::new(key, old.value())),
                    None => Change::Keep,
                };
                map.update(key, guard, &mut rewrite).is_some()
            }
            Op::Range => {
                let mut seen = 0;
                let range = (Bound::Included(&key[..]), Bound::Unbounded);
                map.scan(range, Direction::Forward, guard, &mut |entry| {
                    black_box((entry.key(), entry.value()));
                    seen += 1;
                    if seen < request.length {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                });
                seen > 0
            }
            op => bail!("{} needs a server", op.label()),
        })
    }
}

impl Store for Local {
    fn drive(&self, workload: &Workload, plan: &Plan, watch: Watch<'_>) -> Result<Outcome> {
        let (parts, elapsed) = race(0..plan.clients, plan.duration, watch, |client, signals| {
            self.client(Generator::new(workload, plan.seed, client), plan.quota(client), signals)
        })?;
        Ok(Outcome::merged(&parts, elapsed))
    }

    fn visit_keys(&self, visit: &mut dyn FnMut(u64) -> Result<()>) -> Result<()> {
        let mut result = Ok(());
        let everything = (Bound::Unbounded, Bound::Unbounded);
        self.map.scan(everything, Direction::Forward, &pin(), &mut |entry| {
            let key = entry.key().try_into().map_err(anyhow::Error::from);
            result = key.map(u64::from_be_bytes).and_then(&mut *visit);
            if result.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        result
    }
}
