//! The resident memory of a process that holds one set and has never held another.

use std::env;

use anyhow::{Context, Result};
use skipkv_collections::Backend;

use super::study::Mode;
use super::venue::{Venue, plan};
use crate::child::Child;
use crate::flags::backend_parser;
use crate::race::{Watch, race, unwatched};
use crate::workload::Op;
use crate::{host, output};

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct WeighArgs {
    #[arg(value_parser = backend_parser())]
    pub backend: &'static Backend,
    #[arg(value_parser = clap::value_parser!(u64).range(1..1 << 31))]
    pub keys: u64,
    #[arg(value_parser = clap::value_parser!(u64).range(1..1024))]
    pub threads: u64,
    pub seed: u64,
}

/// Resident bytes before and after the keys went in.
pub struct Weight {
    pub empty: u64,
    pub full: u64,
}

/// The hidden `weigh` command. It gives the in-process measurement a fresh process, as a server
/// would have.
pub fn main(args: WeighArgs) -> Result<()> {
    let Weight { empty, full } = fill(Mode::InProcess, args, &mut unwatched)?;
    output::print(format_args!("{empty} {full}"))
}

pub(super) fn weigh(mode: Mode, args: WeighArgs, watch: Watch<'_>) -> Result<Weight> {
    if mode == Mode::Sockets {
        return fill(mode, args, watch);
    }
    let mut arguments = vec!["weigh".into(), args.backend.name.into()];
    arguments.extend([args.keys, args.threads, args.seed].map(|number| number.to_string().into()));
    let child = Child::spawn(Some(&env::current_exe()?), &[], &arguments)?;
    // Waiting on another thread keeps the progress bar moving.
    let said = race([child], None, watch, |child, _| child.finish())?.0.concat();
    let read = |(empty, full): (&str, &str)| {
        Some(Weight { empty: empty.parse().ok()?, full: full.parse().ok()? })
    };
    let sizes = said.lines().last().and_then(|line| line.split_once(' ')).and_then(read);
    sizes.with_context(|| format!("expected two sizes, but the child said {said:?}"))
}

fn fill(mode: Mode, args: WeighArgs, watch: Watch<'_>) -> Result<Weight> {
    let venue = Venue::open(mode, args.backend)?;
    let empty = host::resident_bytes(venue.pid())?;
    let outcome = venue.sweep(Op::Add, args.keys, &plan(args.threads, args.seed), watch)?;
    let full = host::resident_bytes(venue.pid())?;
    venue.store.check(0, &outcome)?;
    if mode == Mode::InProcess {
        // The process is about to end, which is seconds quicker than freeing each node.
        std::mem::forget(venue);
    }
    Ok(Weight { empty, full })
}
