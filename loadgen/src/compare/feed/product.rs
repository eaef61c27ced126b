//! The servers that have a change feed, and the sizes at which each is measured.

use std::iter;
use std::path::Path;

use anyhow::Result;

use super::etcd::Etcd;
use super::skipkv::Skipkv;
use super::subject::FeedSubject;
use crate::compare::bench::Bench;
use crate::compare::data::{Data, DataKind};
use crate::compare::setup::{Setup, Side};

pub const MOST_READERS: u64 = 10_000;
/// This many changes fit well within skipkv's default `--history-size`.
const LONGEST_BACKLOG: u64 = 250_000;

#[derive(Clone, Copy)]
pub enum Product<'a> {
    Skipkv,
    Etcd(&'a Path),
}

impl<'a> Product<'a> {
    /// skipkv, and then etcd if it was asked for.
    pub fn all(bench: &Bench<'a>) -> Vec<Product<'a>> {
        iter::once(Product::Skipkv).chain(bench.args.etcd.as_deref().map(Product::Etcd)).collect()
    }

    /// etcd would take minutes to load all the keys.
    pub fn etcd_data(bench: &Bench) -> Data {
        Data { kind: DataKind::Text, keys: bench.args.keys / 100 }
    }

    pub fn data(self, bench: &Bench) -> Data {
        match self {
            Product::Skipkv => bench.data(DataKind::Text),
            Product::Etcd(_) => Product::etcd_data(bench),
        }
    }

    /// How many changes a reader has to catch up on.
    pub fn backlog(self, bench: &Bench) -> u64 {
        LONGEST_BACKLOG.min(self.data(bench).keys)
    }

    pub fn start(self, bench: &Bench) -> Result<Box<dyn FeedSubject>> {
        let data = self.data(bench);
        Ok(match self {
            Product::Skipkv => {
                // The default leaves no room for writers beside the readers.
                let setup = Setup { max_clients: Some(MOST_READERS + 100), ..Setup::default() };
                Box::new(Skipkv::new(bench.start(Side::Skipkv, data, setup)?))
            }
            Product::Etcd(program) => Box::new(Etcd::start(program, bench.server_cores(1), data)?),
        })
    }

    /// A new server that holds its keys, and is at rest.
    pub fn loaded(self, bench: &Bench) -> Result<Box<dyn FeedSubject>> {
        let mut server = self.start(bench)?;
        server.load()?;
        server.settle()?;
        Ok(server)
    }
}
