//! Commands for whoever runs the server.

use std::time::SystemTime;

use skipkv_protocol::parse_integer;

use super::catalog;
use super::pattern::Pattern;
use super::prelude::*;
use crate::config::KEEPALIVE;
use crate::observe::SLOWLOG_LEN;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Server.command("config", -2, 0, catalog::subcommands)
        .help("subcommand ...", "Read the settings").with(&[
        Server.command("config|get", -3, ADMIN, config_get)
            .help("pattern [pattern ...]", "Get the settings whose names match"),
        Server.command("config|help", 2, 0, catalog::subcommands)
            .help("", "List these subcommands"),
    ]),
    Server.command("time", 1, FAST | REPEATABLE, time)
        .help("", "Get the Unix time as seconds and microseconds"),
    Server.command("slowlog", -2, 0, catalog::subcommands)
        .help("subcommand ...", "See the latest slow commands").with(&[
        Server.command("slowlog|get", -2, ADMIN, slowlog_get)
            .help("[count]", "List slow commands, newest first"),
        Server.command("slowlog|len", 2, ADMIN, slowlog_len)
            .help("", "Count the slow commands kept"),
        Server.command("slowlog|reset", 2, ADMIN, slowlog_reset)
            .help("", "Forget the slow commands"),
        Server.command("slowlog|help", 2, 0, catalog::subcommands)
            .help("", "List these subcommands"),
    ]),
];

fn config_get(cx: &mut Context, request: &Request) -> Outcome {
    if request.size() > 1024 {
        cx.access.require_blocking()?;
    }
    let (mut unmatched, mut matched) = (settings(cx.shared), Vec::new());
    for pattern in request.words_from(2).map(<[u8]>::to_ascii_lowercase) {
        let pattern = Pattern::new(&pattern);
        matched.extend(unmatched.extract_if(.., |(name, _)| pattern.matches(name.as_bytes())));
    }
    cx.reply.map(matched.len());
    for (name, value) in matched {
        cx.reply.bulk(name.as_bytes());
        cx.reply.bulk(value.as_bytes());
    }
    Ok(())
}

/// Under Redis's name wherever Redis has the same setting.
fn settings(Shared { config, addr, .. }: &Shared) -> Vec<(&'static str, String)> {
    let folder = config.data_dir.as_ref().and_then(|path| std::path::absolute(path).ok());
    vec![
        ("backend", config.backend.name.into()),
        ("key-order", config.key_order.name().into()),
        ("threads", config.threads().to_string()),
        ("bind", addr.ip().to_string()),
        ("port", addr.port().to_string()),
        ("databases", config.databases.to_string()),
        ("save", String::new()),
        ("appendonly", if config.data_dir.is_some() { "yes" } else { "no" }.into()),
        ("appendfsync", config.fsync.redis_name().into()),
        ("dir", folder.map(|path| path.display().to_string()).unwrap_or_default()),
        ("maxmemory", config.limits.memory.unwrap_or(0).to_string()),
        ("maxmemory-policy", config.limits.evict.redis_name().into()),
        ("maxclients", config.max_clients.to_string()),
        ("proto-max-bulk-len", config.limits.value.to_string()),
        ("timeout", config.idle_timeout.unwrap_or(0).to_string()),
        ("tcp-keepalive", KEEPALIVE.as_secs().to_string()),
        ("slowlog-log-slower-than", config.slowlog_micros.to_string()),
        ("slowlog-max-len", SLOWLOG_LEN.to_string()),
    ]
}

fn time(cx: &mut Context, _: &Request) -> Outcome {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    cx.reply.array(2);
    cx.reply.bulk(now.as_secs().to_string().as_bytes());
    cx.reply.bulk(now.subsec_micros().to_string().as_bytes());
    Ok(())
}

fn slowlog_get(cx: &mut Context, request: &Request) -> Outcome {
    let count = match request.words_from(2).next().map(parse_integer) {
        _ if request.len() > 3 => return Err(SYNTAX),
        None => 10,
        Some(Some(count @ -1..)) => usize::try_from(count).unwrap_or(usize::MAX),
        Some(_) => return Err(error("ERR count should be greater than or equal to -1")),
    };
    let (entries, reply) = (cx.shared.stats.slowlog.entries(), &mut cx.reply);
    reply.array(count.min(entries.len()));
    for entry in entries.iter().take(count) {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.unix_seconds as i64);
        reply.integer(entry.took.as_micros() as i64);
        reply.array(entry.args.len());
        entry.args.iter().for_each(|arg| reply.bulk(arg));
        reply.bulk(entry.addr.to_string().as_bytes());
        reply.bulk(entry.client_name.as_bytes());
    }
    Ok(())
}

fn slowlog_len(cx: &mut Context, _: &Request) -> Outcome {
    cx.reply_integer(cx.shared.stats.slowlog.entries().len())
}

fn slowlog_reset(cx: &mut Context, _: &Request) -> Outcome {
    cx.shared.stats.slowlog.clear();
    cx.reply_ok()
}
