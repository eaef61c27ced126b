//! A page of metrics, each read from the server's own counters when a scrape asks.
//!
//! They are written in Prometheus's text format, which every scraper and `promtool` read. There,
//! unlike in OpenMetrics, a counter is described under its full name, `_total` included.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::encoding::{DescriptorEncoder, EncodeGaugeValue, NoLabelSet};
use prometheus_client::metrics::MetricType::{Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;

use super::{Stats, process, stderr};

pub const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The text of the page that `fill` fills.
pub fn render(fill: impl Fn(&mut MetricsPage) -> fmt::Result + Send + Sync + 'static) -> String {
    let (mut registry, mut text) = (Registry::default(), String::new());
    registry.register_collector(Box::new(Filler(fill)));
    // Writing to a string cannot fail.
    let _ = encode_registry(&mut text, &registry);
    text
}

struct Filler<F>(F);

impl<F> fmt::Debug for Filler<F> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Filler")
    }
}

impl<F: Fn(&mut MetricsPage) -> fmt::Result + Send + Sync + 'static> Collector for Filler<F> {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        self.0(&mut MetricsPage(encoder))
    }
}

pub struct MetricsPage<'a>(DescriptorEncoder<'a>);

impl MetricsPage<'_> {
    /// A counter if its name ends in `_total`, else a gauge.
    pub fn put(&mut self, name: &str, help: &str, value: impl EncodeGaugeValue) -> fmt::Result {
        let kind = if name.ends_with("_total") { Counter } else { Gauge };
        self.0.encode_descriptor(name, help, None, kind)?.encode_gauge(&value)
    }

    /// A gauge with a value for each of some numbered things.
    pub fn put_each(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        mut values: impl Iterator<Item = (u64, u64)>,
    ) -> fmt::Result {
        let mut all = self.0.encode_descriptor(name, help, None, Gauge)?;
        values.try_for_each(|(id, value)| all.encode_family(&[(label, id)])?.encode_gauge(&value))
    }

    /// A gauge that is always 1, and says all it has to in its labels.
    pub fn put_labels(&mut self, name: &str, help: &str, labels: &[(&str, &str)]) -> fmt::Result {
        self.0.encode_descriptor(name, help, None, Gauge)?.encode_family(&labels)?.encode_gauge(&1)
    }
}

pub fn commands(page: &mut MetricsPage, stats: &Stats) -> fmt::Result {
    let mut all =
        page.0.encode_descriptor("skipkv_commands_total", "Commands run.", None, Counter)?;
    for (name, calls) in stats.commands.calls() {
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

pub fn resources(page: &mut MetricsPage) -> fmt::Result {
    let dropped = stderr::dropped_lines();
    page.put("skipkv_dropped_log_lines_total", "Lines that standard error did not take.", dropped)?;
    let cpu_seconds = process::cpu_time().as_secs_f64();
    page.put("process_resident_memory_bytes", "Resident memory.", process::resident_bytes())?;
    page.put("process_cpu_seconds_total", "User and system time.", cpu_seconds)
}
