//! Measures skipkv beside Redis and Valkey, and prints a table of ratios.
//!
//! - [`rows`] lists what can be measured, and [`table`] prints it.
//! - [`bench`] starts the servers, each a [`contender`] with its own core and CPU clock. It goes by
//!   the [`settings`], the [`peers`], and a row's [`setup`] and [`data`].
//! - [`throughput`], [`scaling`], [`latency`], [`stall`], [`edits`], [`memory`], [`cache`],
//!   [`recovery`], [`scripts`], [`computing`], [`contention`], [`pubsub`], [`feed`], [`queue`] and
//!   [`cluster`] measure. Those that count operations share [`speeds`].

mod bench;
mod cache;
mod cluster;
mod computing;
mod contender;
mod contention;
mod data;
mod edits;
mod feed;
mod latency;
mod memory;
mod peers;
mod pubsub;
mod queue;
mod recovery;
mod rows;
mod scaling;
mod scripts;
mod settings;
mod setup;
mod speeds;
mod stall;
mod table;
mod throughput;

use anyhow::{Context, Result, ensure};

use crate::interrupt::Interrupted;
use crate::output::{self, Progress, grouped};
use crate::{etcd, host, interrupt};
use bench::Bench;
use settings::Settings;

const EXAMPLES: &str = "\
Examples:
  loadgen compare
  loadgen compare all > ratios.md
  loadgen compare mix-small mix --backend lockfree-skiplist
  loadgen compare sessions --redis redis-server --redis valkey-server
  loadgen compare feed --etcd etcd
  loadgen compare cluster --etcd etcd
  loadgen compare durable --keys 10000 --duration 200ms --repeat 1";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct CompareArgs {
    /// Rows, or groups of rows, to measure
    #[arg(value_name = "ROW", default_value = "core", value_parser = rows::name_parser())]
    rows: Vec<String>,

    #[command(flatten)]
    settings: Settings,
}

pub fn main(CompareArgs { rows, settings: args }: &CompareArgs) -> Result<()> {
    // The machine is described before this thread is pinned, since pinning hides the other cores.
    let machine = host::describe();
    // The servers inherit the limit, and some rows open thousands of connections.
    host::allow_many_files();
    let mut bench = Bench::new(args)?;
    let (backend, peers) = bench.identify()?;
    let etcd = args.etcd.as_deref().map(etcd::describe).transpose()?;
    output::print(format_args!(
        "skipkv with `{backend}` beside {peers}, on {machine}.\n\
         {} connections, {} keys, turns of {:?}, median of {}.\n",
        contender::CLIENTS,
        grouped(args.keys),
        args.duration,
        args.repeat,
    ))?;
    let rows = rows::select(rows);
    let of_cluster = rows.iter().filter(|row| rows::is_of_cluster(row)).count();
    if let Some(etcd) = etcd.as_ref().filter(|_| of_cluster < rows.len()) {
        output::print(format_args!(
            "The change feed is measured beside {etcd}, with its data directory {}.\n",
            etcd::EtcdServer::place()
        ))?;
    }
    if of_cluster > 0 {
        let beside = etcd.map(|etcd| format!(", beside {etcd}")).unwrap_or_default();
        let in_memory = host::is_tmpfs(&std::env::temp_dir());
        let warning = if in_memory { " That is a tmpfs, where fsync costs nothing." } else { "" };
        output::print(format_args!(
            "The cluster is measured by the wall clock{beside}. The members and the load share all \
             the cores, and the data is under `TMPDIR`.{warning}\n"
        ))?;
    }
    if cfg!(debug_assertions) {
        output::print("This is a debug build, so its figures mean nothing.\n")?;
    }
    output::print(table::HEADER)?;

    let mut failed = Vec::new();
    for (index, row) in rows.iter().enumerate() {
        let progress = Progress::new();
        progress.show(index as f64 / rows.len() as f64, row.name.into());
        let lines = (row.measure)(&mut bench).context(row.name);
        drop(progress);
        match lines {
            Ok(lines) => {
                lines.iter().try_for_each(|line| output::print(line.markdown(row.name)))?
            }
            Err(error) if error.is::<Interrupted>() => return Err(error),
            // The other rows go on, since they take minutes and one broken row does not spoil them.
            Err(error) => {
                output::note(format_args!("loadgen: {error:#}"));
                bench.forget_servers();
                failed.push(row.name);
            }
        }
        interrupt::check()?;
    }
    ensure!(failed.is_empty(), "could not measure {}", failed.join(", "));
    Ok(())
}
