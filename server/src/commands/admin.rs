//! Commands for whoever runs the server.

use skipkv_protocol::parse_integer;

use super::catalog;
use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Server.command("time", "", FAST | REPEATABLE | RESENDABLE, time)
        .help("Get the Unix time as seconds and microseconds", "Unix seconds and microseconds", "1"),
    catalog::container(Server, "latency", "Answer monitoring tools as Redis does with its latency monitor off", &[
        Server.command("latency|latest", "", ADMIN, latency_latest)
            .help("List no events; see SLOWLOG",
                "An empty array, as from Redis with its latency monitor off. It is there for monitoring tools.", "1"),
        catalog::help_row(Server, "latency|help"),
    ]),
    catalog::container(Server, "slowlog", "See the latest slow commands", &[
        Server.command("slowlog|get", "[count]", ADMIN, slowlog_get)
            .help("List slow commands, newest first",
                "The latest slow commands (10 by default, -1 for all): number, Unix time, microseconds, arguments, \
                 address, client name",
                "1"),
        Server.command("slowlog|len", "", ADMIN, slowlog_len)
            .help("Count the slow commands kept", "How many are kept", "1"),
        Server.command("slowlog|reset", "", ADMIN, slowlog_reset)
            .help("Forget the slow commands", "`OK`", "1"),
        catalog::help_row(Server, "slowlog|help"),
    ]),
];

fn time(cx: &mut Context, _: &Request) -> Outcome {
    let micros = cx.shared.keyspace.clock().read_micros();
    cx.reply.array(2);
    cx.reply.bulk((micros / 1_000_000).to_string().as_bytes());
    cx.reply.bulk((micros % 1_000_000).to_string().as_bytes());
    Ok(())
}

/// redis_exporter asks at every scrape, and logs an error if it is refused.
fn latency_latest(cx: &mut Context, _: &Request) -> Outcome {
    cx.reply.array(0);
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
        for arg in &entry.args {
            reply.bulk(arg);
        }
        reply.bulk(entry.addr.as_bytes());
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
