//! The metrics. Each is read from the server's own counters when a scrape asks.
//!
//! They are written in Prometheus's text format, which every scraper and `promtool` read. There,
//! unlike in OpenMetrics, a counter is described under its full name, `_total` included.

use std::fmt;
use std::sync::Arc;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::encoding::{DescriptorEncoder, EncodeGaugeValue, NoLabelSet};
use prometheus_client::metrics::MetricType::{Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;

use crate::shared::Shared;
use crate::stats::process;

pub const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(shared: &Arc<Shared>) -> String {
    let (mut registry, mut text) = (Registry::default(), String::new());
    registry.register_collector(Box::new(Figures(Arc::clone(shared))));
    // Writing to a string cannot fail.
    let _ = encode_registry(&mut text, &registry);
    text
}

struct Figures(Arc<Shared>);

impl fmt::Debug for Figures {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Figures")
    }
}

impl Collector for Figures {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut page = Page(encoder);
        [identity, commands, traffic, data, persistence, resources]
            .iter()
            .try_for_each(|section| section(&mut page, &self.0))
    }
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    /// A counter if its name ends in `_total`, else a gauge.
    fn put(&mut self, name: &str, help: &str, value: impl EncodeGaugeValue) -> fmt::Result {
        let kind = if name.ends_with("_total") { Counter } else { Gauge };
        self.0.encode_descriptor(name, help, None, kind)?.encode_gauge(&value)
    }
}

fn identity(page: &mut Page, Shared { config, stats, .. }: &Shared) -> fmt::Result {
    let labels = [
        ("version", env!("CARGO_PKG_VERSION")),
        ("backend", config.backend.name),
        ("key_order", config.key_order.name()),
    ];
    let mut info = page.0.encode_descriptor("skipkv_info", "What is running.", None, Gauge)?;
    info.encode_family(&labels)?.encode_gauge(&1)?;
    page.put("skipkv_uptime_seconds", "Time since the start.", stats.uptime().as_secs())
}

fn commands(page: &mut Page, Shared { stats, .. }: &Shared) -> fmt::Result {
    let mut all =
        page.0.encode_descriptor("skipkv_commands_total", "Commands run.", None, Counter)?;
    for (name, calls) in stats.calls() {
        all.encode_family(&[("command", name)])?.encode_gauge(&calls)?;
    }

    let help = "Time taken to run the batch that a request arrived in.";
    let buckets: Vec<_> = stats.latency.buckets().collect();
    let requests = buckets.iter().map(|(_, requests)| requests).sum();
    page.0
        .encode_descriptor("skipkv_request_duration_seconds", help, None, Histogram)?
        .encode_histogram::<NoLabelSet>(stats.latency.total_seconds(), requests, &buckets, None)?;

    page.put("skipkv_slow_commands_total", "Commands put in SLOWLOG.", stats.slowlog.total())?;
    page.put("skipkv_errors_total", "Error replies.", stats.errors.exact())?;
    page.put("skipkv_hits_total", "Lookups that found their key.", stats.hits.exact())?;
    page.put("skipkv_misses_total", "Lookups that did not.", stats.misses.exact())
}

fn traffic(page: &mut Page, Shared { stats, clients, config, .. }: &Shared) -> fmt::Result {
    let (accepted, refused) = (&stats.connections_accepted, &stats.connections_refused);
    page.put("skipkv_connections", "Open connections.", clients.count() as u64)?;
    page.put("skipkv_max_connections", "The value of --max-clients.", config.max_clients as f64)?;
    page.put("skipkv_connections_accepted_total", "Connections served.", accepted.exact())?;
    page.put("skipkv_connections_refused_total", "Those past --max-clients.", refused.exact())?;
    page.put("skipkv_received_bytes_total", "Bytes of requests.", stats.bytes_in.exact())?;
    page.put("skipkv_sent_bytes_total", "Bytes of replies.", stats.bytes_out.exact())
}

fn data(page: &mut Page, Shared { keyspace, config, .. }: &Shared) -> fmt::Result {
    let limit = config.limits.memory.unwrap_or(0) as u64;
    page.put("skipkv_keys", "Keys stored.", keyspace.len())?;
    page.put("skipkv_expiring_keys", "Keys with a deadline.", keyspace.expiring())?;
    page.put("skipkv_expired_keys_total", "Keys removed at their deadline.", keyspace.expired())?;
    page.put("skipkv_memory_bytes", "Memory that the data takes.", keyspace.data_bytes())?;
    page.put("skipkv_max_memory_bytes", "The value of --max-memory, or 0.", limit)
}

fn persistence(page: &mut Page, Shared { store, .. }: &Shared) -> fmt::Result {
    let Some(log) = store.as_ref().map(|store| store.status()) else { return Ok(()) };
    let failing = u64::from(log.log_failure.is_some());
    page.put("skipkv_log_bytes", "Size of the logs since the last snapshot.", log.log_bytes)?;
    page.put("skipkv_log_writes_total", "Writes to the log.", log.log_writes)?;
    page.put("skipkv_log_syncs_total", "Syncs of the log.", log.log_syncs)?;
    page.put("skipkv_log_failures_total", "Writes or syncs that failed.", log.log_failures)?;
    page.put("skipkv_log_failing", "1 while write commands are refused.", failing)?;

    let snapshots = log.snapshots;
    let (running, saved) = (u64::from(snapshots.in_progress), snapshots.last_saved);
    let took = snapshots.last_duration.unwrap_or_default().as_secs_f64();
    page.put("skipkv_snapshots_total", "Snapshots finished.", snapshots.completed)?;
    page.put("skipkv_snapshot_failures_total", "Snapshots that failed.", snapshots.failed)?;
    page.put("skipkv_snapshot_in_progress", "1 while one is being written.", running)?;
    page.put("skipkv_snapshot_bytes", "Size of the last snapshot.", snapshots.bytes)?;
    page.put("skipkv_snapshot_duration_seconds", "Time that the last one took.", took)?;
    page.put("skipkv_snapshot_timestamp_seconds", "When it ended, or else the start.", saved)
}

fn resources(page: &mut Page, _: &Shared) -> fmt::Result {
    let cpu_seconds = process::cpu_time().as_secs_f64();
    page.put("process_resident_memory_bytes", "Resident memory.", process::resident_bytes())?;
    page.put("process_cpu_seconds_total", "User and system time.", cpu_seconds)
}
