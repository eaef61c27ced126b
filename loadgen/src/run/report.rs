//! The result of a load run, for people and as JSON.

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;
use serde_json::{Map, Value, json};

use super::args::RunArgs;
use crate::outcome::{Outcome, Tally};
use crate::output::{figure, grouped};
use crate::store::{Lifetime, Local};
use crate::workload::Op;

const QUANTILES: [(&str, f64); 4] = [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

/// What took the load. In process there is neither server nor address.
pub struct Subject {
    pub server: Option<&'static str>,
    pub backend: Option<String>,
    pub addr: Option<String>,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.server.unwrap_or("in process"))?;
        if let Some(backend) = &self.backend {
            write!(f, " ({backend})")?;
        }
        self.addr.iter().try_for_each(|addr| write!(f, " at {addr}"))
    }
}

pub struct Report<'a> {
    pub args: &'a RunArgs,
    pub subject: Subject,
    pub outcome: &'a Outcome,
    /// The number of keys at the end, if the set passed its check.
    pub check: &'a Result<u64>,
}

impl Report<'_> {
    pub fn text(&self) -> String {
        let mut lines = self.settings();
        lines.push(format!(
            "\n{} operations in {} s: {} a second\n",
            grouped(self.outcome.operations()),
            figure(self.outcome.elapsed.as_secs_f64()),
            figure(self.outcome.per_second()),
        ));
        let quantiles = QUANTILES.map(|(name, _)| format!("{name} µs"));
        lines.push(table_row("operation", "count", "hits", quantiles));
        for (label, tally) in self.tallies() {
            let micros = QUANTILES.map(|(_, quantile)| figure(tally.micros(quantile)));
            lines.push(table_row(label, &grouped(tally.count), &grouped(tally.hits), micros));
        }
        lines.push(String::new());
        if self.args.in_process {
            lines.push(format!("Latencies are of one operation in {}.", Local::TIMED_ONE_IN));
        }
        if self.outcome.unsent > 0 {
            let unsent = grouped(self.outcome.unsent);
            lines.push(format!("{unsent} requests were due but not yet sent at the end."));
        }
        lines.push(match self.check {
            Ok(keys) if self.args.ratio.is_some() => {
                format!("Check passed: sorted, none twice, size {}", grouped(*keys))
            }
            Ok(keys) => format!(
                "Check passed: sorted, none twice, size {} = {} + {} added - {} removed",
                grouped(*keys),
                grouped(self.args.starting_keys()),
                grouped(self.outcome.added()),
                grouped(self.outcome.removed()),
            ),
            Err(_) => "Check FAILED".into(),
        });
        lines.join("\n")
    }

    fn settings(&self) -> Vec<String> {
        let (workload, plan) = (self.args.workload(), self.args.plan());
        let shares = workload.mixes[0].percentages().map(|(op, n)| format!("{n}% {}", op.label()));
        let preset = self.preset().map(|name| format!("{name}: ")).unwrap_or_default();
        let expiry = self.expiry().map(|expiry| format!(", {expiry}")).unwrap_or_default();
        let pace = match plan.rate {
            _ if self.args.in_process => "threads".into(),
            None => format!("connections, pipeline {}, closed loop", plan.pipeline),
            Some(rate) => {
                let rate = grouped(rate as u64);
                format!("connections, pipeline {}, open loop at {rate} a second", plan.pipeline)
            }
        };
        vec![
            format!("target   {}", self.subject),
            format!("mix      {preset}{}", shares.collect::<Vec<_>>().join(", ")),
            format!(
                "keys     {}{}, {}, values of {} bytes{expiry}, seed {}",
                grouped(workload.keys),
                if self.args.has_uuids() { " UUIDs" } else { "" },
                workload.distribution.label(),
                self.args.value_size(),
                plan.seed,
            ),
            format!("clients  {} {pace}", plan.clients),
        ]
    }

    pub fn json(&self) -> Value {
        let (workload, plan) = (self.args.workload(), self.args.plan());
        // A whole share stays an integer, for readers that tell 33 from 33.0.
        let number =
            |share: f64| if share.fract() == 0.0 { json!(share as u64) } else { json!(share) };
        let mix =
            workload.mixes[0].percentages().map(|(op, share)| (op.label().into(), number(share)));
        let by_operation = self.tallies().into_iter().map(|(label, tally)| {
            let micros = QUANTILES.map(|(name, at)| (name.into(), tally.micros(at).into()));
            let micros = Map::from_iter(micros);
            (label.into(), json!({"count": tally.count, "hits": tally.hits, "latency_us": micros}))
        });
        json!({
            "target": self.subject.server.unwrap_or("in-process"),
            "backend": self.subject.backend,
            "addr": self.subject.addr,
            "preset": self.preset(),
            "mix": Map::from_iter(mix),
            "keys": workload.keys,
            "distribution": workload.distribution.label(),
            "value_size": self.args.value_size(),
            "key_format": if self.args.has_uuids() { "uuid" } else { "number" },
            "expiry": self.expiry(),
            "clients": plan.clients,
            "pipeline": plan.pipeline,
            "rate": plan.rate,
            "seed": plan.seed,
            "operations": self.outcome.operations(),
            "seconds": self.outcome.elapsed.as_secs_f64(),
            "operations_per_second": self.outcome.per_second(),
            "unsent": self.outcome.unsent,
            "by_operation": Map::from_iter(by_operation),
            "check": {
                "passed": self.check.is_ok(),
                "error": self.check.as_ref().err().map(|error| format!("{error:#}")),
                "keys_before": self.args.starting_keys(),
                "added": self.outcome.added(),
                "removed": self.outcome.removed(),
                "keys_after": self.check.as_ref().ok(),
            },
        })
    }

    fn expiry(&self) -> Option<String> {
        self.args.expiry_range.as_ref().map(Lifetime::describe)
    }

    fn preset(&self) -> Option<String> {
        Some(self.args.preset?.to_possible_value()?.get_name().into())
    }

    /// Each operation that ran, and then all of them together.
    fn tallies(&self) -> Vec<(&'static str, Tally)> {
        let each = Op::ALL.into_iter().map(|op| (op.label(), self.outcome.tally(op).clone()));
        each.filter(|(_, tally)| tally.count > 0).chain([("all", self.outcome.total())]).collect()
    }
}

fn table_row(label: &str, count: &str, hits: &str, latencies: [String; 4]) -> String {
    let latencies = latencies.map(|cell| format!(" {cell:>9}")).concat();
    format!("{label:<17} {count:>11} {hits:>11}{latencies}")
}
