//! A server, skipkv or Redis, reached over sockets.
//!
//! - [`connection`] opens a [`stream`] and asks one thing at a time.
//! - [`dialect`] spells each operation for each server, and [`encoder`] does so quickly.
//! - [`driver`] keeps many connections busy from one thread, and [`crowd`] does so to a deadline.
//! - [`replay`] is a client whose next request depends on the last reply.
//! - [`script`] has the Lua scripts, and [`fan_out`] the publishers and subscribers.
//! - [`changes`] has the readers of the change feed.

mod changes;
mod connection;
mod crowd;
mod dialect;
mod driver;
mod encoder;
mod fan_out;
mod replay;
mod script;
mod stream;

use anyhow::{Context, Result, ensure};

pub use changes::{BlockedReaders, Follower};
pub use connection::{Connection, Endpoint, ErrorReply, PATIENCE};
pub use crowd::{Crowd, Errand, Served};
pub use dialect::Dialect;
pub use fan_out::FanOut;
pub use replay::OnMiss;
pub use script::Script;

use super::{Records, Store};
use crate::interrupt;
use crate::outcome::Outcome;
use crate::output::printable;
use crate::race::{Watch, race};
use crate::workload::{Plan, Workload};

/// How many keys to ask for at a time when reading them all.
const PAGE: &[u8] = b"10000";
/// About how much to ask for at a time where the values come with the keys.
const PAGE_BYTES: usize = 1 << 20;

pub struct Remote {
    pub endpoint: Endpoint,
    pub dialect: Dialect,
    pub records: Records,
}

impl Remote {
    /// Removes the keys under our prefix. Bare integers are only used on servers of our own.
    pub fn remove_keys(&self) -> Result<()> {
        let prefix = self.records.prefix.as_ref().context("the keys have no prefix")?;
        let mut connection = self.endpoint.connect()?;
        match self.dialect {
            Dialect::Skipkv => connection.call(&["DELPREFIX", prefix]).map(drop),
            Dialect::RedisSortedSet => {
                connection.call(&[b"UNLINK", &dialect::set_name(&self.records)[..]]).map(drop)
            }
            Dialect::RedisStrings => connection.scan(&self.pattern(), PAGE, |connection, keys| {
                connection.call(&[&[b"UNLINK".to_vec()], keys].concat()).map(drop)
            }),
        }
    }

    /// How many keys there are, on a server that holds no others.
    pub fn count_keys(&self) -> Result<u64> {
        let mut connection = self.endpoint.connect()?;
        match self.dialect {
            Dialect::RedisSortedSet => {
                connection.number(&[b"ZCARD", &dialect::set_name(&self.records)[..]])
            }
            _ => connection.number(&["DBSIZE"]),
        }
    }

    /// [`Store::drive`], with the clients dealt out among servers that hold the same keys.
    pub fn drive_on(
        &self,
        endpoints: &[Endpoint],
        workload: &Workload,
        plan: &Plan,
        watch: Watch<'_>,
    ) -> Result<Outcome> {
        let mut groups: Vec<_> = (0..plan.threads.min(plan.clients)).map(|_| Vec::new()).collect();
        for (number, endpoint) in (0..plan.clients).zip(endpoints.iter().cycle()) {
            interrupt::check()?;
            let connection = endpoint.connect();
            let connection = connection.with_context(|| format!("client {}", number + 1))?;
            groups[number % plan.threads]
                .push(driver::LoadClient::new(connection, workload, plan, number)?);
        }
        let (parts, elapsed) = race(&mut groups, plan.duration, watch, |clients, signals| {
            let encoder = encoder::Encoder::new(self.dialect, &self.records, workload.keys);
            driver::drive(clients, encoder, plan, signals)
        })?;
        Ok(Outcome::merged(&parts, elapsed))
    }

    fn pattern(&self) -> Vec<u8> {
        [self.records.prefix(), b"*"].concat()
    }

    /// The page of keys that follows `last`, the `seen`th key.
    fn page(&self, on: &mut Connection, seen: usize, last: Option<&[u8]>) -> Result<Vec<Vec<u8>>> {
        if self.dialect == Dialect::RedisSortedSet {
            let members = PAGE_BYTES.div_ceil(self.records.value.len() + 100);
            let (set, from, to) = (dialect::set_name(&self.records), seen, seen + members - 1);
            return on.call(&[
                "ZRANGE".into(),
                set,
                from.to_string().into(),
                to.to_string().into(),
            ]);
        }
        let (low, high) = dialect::bounds(&self.records);
        let from = last.map_or(low, |last| [b"(", last].concat());
        on.call(&[b"RANGE", &from[..], &high, b"LIMIT", PAGE])
    }
}

impl Store for Remote {
    fn drive(&self, workload: &Workload, plan: &Plan, watch: Watch<'_>) -> Result<Outcome> {
        self.drive_on(std::slice::from_ref(&self.endpoint), workload, plan, watch)
    }

    fn visit_keys(&self, visit: &mut dyn FnMut(u64) -> Result<()>) -> Result<()> {
        let mut connection = self.endpoint.connect()?;
        if self.dialect == Dialect::RedisStrings {
            // A hash table has no order to check, and its SCAN may return a key twice.
            let mut numbers = std::collections::BTreeSet::new();
            connection.scan(&self.pattern(), PAGE, |_, keys| {
                for key in keys {
                    numbers.insert(self.records.number(key)?);
                }
                Ok(interrupt::check()?)
            })?;
            return numbers.into_iter().try_for_each(visit);
        }
        let (mut seen, mut last) = (0, None);
        loop {
            interrupt::check()?;
            let mut keys = self.page(&mut connection, seen, last.as_deref())?;
            let mut before = last.as_ref();
            for key in &keys {
                let mut rank = self.records.number(key)?;
                if !self.records.sorts_by_number() {
                    let sorted = before.replace(key).is_none_or(|before| before < key);
                    ensure!(sorted, "key {} is out of order", printable(key));
                    rank = seen as u64;
                }
                visit(rank)?;
                seen += 1;
            }
            last = keys.pop();
            if last.is_none() {
                return Ok(());
            }
        }
    }
}
