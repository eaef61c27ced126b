//! `STATS` and `INFO`: the same counters, under skipkv's names and under Redis's.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytesize::ByteSize;
use skipkv_collections::counter::SloppyCounter;
use skipkv_engine::Census;

use super::prelude::*;
use crate::observe::{Calls, process, stderr};
use crate::pubsub::TopicKind;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Server.command("stats", "[SLOPPY]", RESENDABLE | DANGEROUS, stats)
        .help("Get the server's counters; SLOPPY reads their shared totals, which lag",
            "The counters, as a flat array of names and values. With `SLOPPY`, their \
             [shared totals](operations.md#sloppy-counters), which lag.",
            "1"),
    Server.command("info", "[section ...]", RESENDABLE | DANGEROUS, info)
        .help("Describe the server as Redis does", "Text, with Redis's sections and `field:value` lines", "1"),
];

type InfoFields = Vec<(String, String)>;
type Section = (&'static str, fn(&Shared) -> InfoFields);

macro_rules! fields {
    ($($name:literal => $value:expr),* $(,)?) => {
        vec![$(($name.to_owned(), $value.to_string())),*]
    };
}

fn stats(cx: &mut Context, request: &Request) -> Outcome {
    let read: fn(&SloppyCounter) -> i64 = match request.len() {
        1 => SloppyCounter::exact,
        2 if &keyword(request.word(1))[..] == b"sloppy" => SloppyCounter::approximate,
        2 => return Err(fail::unknown_option(request.word(1), request.command)),
        _ => return Err(SYNTAX),
    };
    cx.publish_tally();
    let Shared { keyspace, stats, clients, config, .. } = cx.shared;
    let totals = keyspace.totals();
    let [expired, evicted] = keyspace.removal_counters().map(read);
    let calls = Vec::from_iter(stats.commands.counters().map(|(name, ran)| (name, read(ran))));
    let mut fields = fields! {
        "backend" => config.backend.name,
        "key_order" => config.key_order().name(),
        "keys" => totals.keys,
        "expiring_keys" => totals.expiring,
        "expired_keys" => expired,
        "uptime_seconds" => stats.uptime().as_secs(),
        "connections" => clients.count(),
        "connections_total" => read(&stats.connections_accepted),
        "commands" => calls.iter().map(|(_, calls)| calls).sum::<i64>(),
        "errors" => read(&stats.errors),
        "hits" => read(&stats.hits),
        "misses" => read(&stats.misses),
        "bytes_in" => read(&stats.bytes_in),
        "bytes_out" => read(&stats.bytes_out),
        "memory_bytes" => keyspace.data_bytes(),
        "resident_bytes" => process::resident_bytes(),
        "cpu_seconds" => seconds(process::cpu_time()),
        "evicted_keys" => evicted,
    };
    let used = calls.into_iter().filter(|&(_, calls)| calls > 0);
    fields.extend(used.map(|(name, calls)| (format!("cmd_{name}"), calls.to_string())));
    cx.reply.array(2 * fields.len());
    for (name, value) in fields {
        cx.reply.bulk(name.as_bytes());
        cx.reply.bulk(value.as_bytes());
    }
    Ok(())
}

fn info(cx: &mut Context, request: &Request) -> Outcome {
    const SECTIONS: [Section; 10] = [
        ("Server", server),
        ("Clients", clients),
        ("Memory", memory),
        ("Persistence", persistence),
        ("Stats", traffic),
        ("Replication", super::replication::info),
        ("CPU", cpu),
        ("Commandstats", calls),
        ("Cluster", |_| fields!("cluster_enabled" => 0)),
        ("Keyspace", keyspace),
    ];
    let named =
        |name: &str| request.words_from(1).any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let (all, usual) =
        (named("all") || named("everything"), request.len() == 1 || named("default"));
    let mut text = String::new();
    cx.publish_tally();
    for (title, fields) in SECTIONS {
        if all || named(title) || (usual && title != "Commandstats") {
            let _ = write!(text, "{}# {title}\r\n", if text.is_empty() { "" } else { "\r\n" });
            for (name, value) in fields(cx.shared) {
                let _ = write!(text, "{name}:{value}\r\n");
            }
        }
    }
    cx.reply.text(&text);
    Ok(())
}

fn server(shared @ Shared { config, stats, uses_io_uring, .. }: &Shared) -> InfoFields {
    let poller = if cfg!(target_os = "linux") { "epoll" } else { "kqueue" };
    fields! {
        "server_name" => "skipkv",
        "skipkv_version" => env!("CARGO_PKG_VERSION"),
        // The release whose replies these are. Clients choose their commands by it.
        "redis_version" => "7.0.0",
        "redis_mode" => "standalone",
        "backend" => config.backend.name,
        "key_order" => config.key_order().name(),
        "threads" => config.threads(),
        "os" => std::env::consts::OS,
        "arch_bits" => usize::BITS,
        "multiplexing_api" => if uses_io_uring.load(Relaxed) { "io_uring" } else { poller },
        "process_id" => std::process::id(),
        "tcp_port" => shared.addr().port(),
        "uptime_in_seconds" => stats.uptime().as_secs(),
        "uptime_in_days" => stats.uptime().as_secs() / 86_400,
    }
}

fn clients(Shared { clients, config, running_scripts, .. }: &Shared) -> InfoFields {
    fields! {
        "connected_clients" => clients.count(),
        "maxclients" => config.max_clients(),
        "blocked_clients" => clients.blocked(),
        "running_scripts" => running_scripts.count(),
    }
}

fn memory(Shared { keyspace, scripts, client_memory, .. }: &Shared) -> InfoFields {
    let (budget, (script_count, script_bytes)) = (keyspace.budget(), scripts.usage());
    fields! {
        "used_memory" => keyspace.data_bytes(),
        "used_memory_human" => ByteSize(keyspace.data_bytes()).display().iec_short(),
        "used_memory_rss" => process::resident_bytes(),
        "used_memory_scripts" => script_bytes,
        "number_of_cached_scripts" => script_count,
        "history_bytes" => keyspace.feed().bytes(),
        "used_memory_clients" => client_memory.used(),
        "maxmemory_clients" => client_memory.limit_or_zero(),
        "maxmemory" => budget.max_memory().unwrap_or(0),
        "maxmemory_policy" => budget.evict.redis_name(),
    }
}

fn persistence(shared: &Shared) -> InfoFields {
    let Some(status) = shared.persistence() else {
        return fields!("loading" => 0, "aof_enabled" => 0, "rdb_bgsave_in_progress" => 0);
    };
    let verdict = |failure: &Option<String>| if failure.is_some() { "err" } else { "ok" };
    let snapshots = &status.snapshots;
    fields! {
        "loading" => 0,
        "aof_enabled" => 1,
        "aof_last_write_status" => verdict(&status.log_failure),
        "aof_current_size" => status.log_bytes,
        "aof_writes" => status.log_writes,
        "aof_fsyncs" => status.log_syncs,
        "aof_failures" => status.log_failures,
        "rdb_bgsave_in_progress" => u8::from(snapshots.in_progress),
        "rdb_last_save_time" => snapshots.last_saved,
        "rdb_last_bgsave_status" => verdict(&snapshots.last_failure),
        "rdb_last_bgsave_time_sec" => snapshots.last_duration.map_or(-1, |time| time.as_secs() as i64),
        "rdb_current_size" => snapshots.bytes,
        "rdb_saves" => snapshots.completed,
        "rdb_failures" => snapshots.failed,
    }
}

fn traffic(Shared { stats, keyspace, pubsub, client_memory, .. }: &Shared) -> InfoFields {
    fields! {
        "total_connections_received" => stats.connections_accepted.exact(),
        "total_commands_processed" => stats.commands.total_calls(),
        "total_net_input_bytes" => stats.bytes_in.exact(),
        "total_net_output_bytes" => stats.bytes_out.exact(),
        "total_error_replies" => stats.errors.exact(),
        "rejected_connections" => stats.connections_refused.exact(),
        "expired_keys" => keyspace.expired(),
        "evicted_keys" => keyspace.evicted(),
        "evicted_clients" => client_memory.evictions(),
        "keyspace_hits" => stats.hits.exact(),
        "keyspace_misses" => stats.misses.exact(),
        "pubsub_channels" => pubsub.count(TopicKind::Channel),
        "pubsub_patterns" => pubsub.count(TopicKind::Pattern),
        "dropped_log_lines" => stderr::dropped_lines(),
    }
}

fn cpu(_: &Shared) -> InfoFields {
    let (system, total) = (process::system_time(), process::cpu_time());
    fields!("used_cpu_sys" => seconds(system), "used_cpu_user" => seconds(total.saturating_sub(system)))
}

fn calls(shared: &Shared) -> InfoFields {
    let line = |Calls { ran, failed, rejected, nanos }| {
        let (micros, each) = (nanos / 1000, nanos as f64 / 1000.0 / ran.max(1) as f64);
        format!(
            "calls={ran},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},\
             failed_calls={failed}"
        )
    };
    let used = shared.stats.commands.all().filter(|(_, calls)| calls.ran + calls.rejected > 0);
    used.map(|(name, calls)| (format!("cmdstat_{name}"), line(calls))).collect()
}

fn keyspace(Shared { keyspace, .. }: &Shared) -> InfoFields {
    // Redis, too, gives an average of 0 when it has none.
    let line = |Census { keys, expiring }| format!("keys={keys},expires={expiring},avg_ttl=0");
    keyspace.census().into_iter().map(|(db, census)| (format!("db{db}"), line(census))).collect()
}

fn seconds(time: Duration) -> String {
    format!("{:.6}", time.as_secs_f64())
}
