//! `CONFIG`: the settings, and the few that can change while the server runs.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use skipkv_engine::{Budget, Evict};
use skipkv_protocol::parse_integer;

use super::catalog;
use super::prelude::*;
use crate::client_memory::ClientMemory;
use crate::cluster::wire::BudgetChange;
use crate::config::KEEPALIVE;
use crate::observe::SLOWLOG_LEN;
use crate::pattern::Pattern;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    catalog::container(Server, "config", "Read and change the settings", &[
        Server.command("config|get", "pattern [pattern ...]", ADMIN, config_get)
            .help("Get the settings whose names match", "A map of the settings whose names match", "1"),
        Server.command("config|set", "name value [name value ...]", ADMIN, config_set)
            .help("Change settings while the server runs", "`OK`. If one pair is refused, nothing changes.", "1"),
        catalog::help_row(Server, "config|help"),
    ]),
];

/// Notes a value among the new settings, or says what is wrong with it.
type ValueParser = fn(&mut NewSettings, &[u8]) -> Result<(), String>;

const CHANGEABLE: [(&str, ValueParser); 5] = [
    ("maxmemory", |new, word| parse_limit(word).map(|limit| new.limit = Some(limit))),
    ("maxmemory-policy", |new, word| parse_policy(word).map(|e| new.evict = Some(e))),
    ("maxmemory-clients", |new, word| {
        parse_limit(word).map(|limit| new.client_memory = Some(limit))
    }),
    ("timeout", |new, word| {
        parse_within(word, 0..=i32::MAX.into()).map(|secs| new.timeout = Some(secs as u32))
    }),
    ("slowlog-log-slower-than", |new, word| {
        parse_within(word, -1..=i64::MAX).map(|micros| new.slowlog = Some(micros))
    }),
];

#[derive(Default)]
struct NewSettings {
    limit: Option<u64>,
    evict: Option<Evict>,
    client_memory: Option<u64>,
    timeout: Option<u32>,
    slowlog: Option<i64>,
}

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

/// Lists the settings, each under Redis's name if Redis has it too.
fn settings(shared: &Shared) -> Vec<(&'static str, String)> {
    let (Shared { config, addrs, stats, .. }, budget) = (shared, shared.keyspace.budget());
    let absolute = |path: &Option<PathBuf>| {
        let path = path.as_ref().and_then(|path| std::path::absolute(path).ok());
        path.map(|path| path.display().to_string()).unwrap_or_default()
    };
    vec![
        ("backend", config.backend.name.into()),
        ("key-order", config.key_order().name().into()),
        ("threads", config.threads().to_string()),
        ("bind", addrs.iter().map(|addr| addr.ip().to_string()).collect::<Vec<_>>().join(" ")),
        ("port", shared.addr().port().to_string()),
        ("unixsocket", absolute(&config.unix_socket)),
        ("databases", config.databases.to_string()),
        ("save", String::new()),
        ("appendonly", if config.data_dir.is_some() { "yes" } else { "no" }.into()),
        ("appendfsync", config.fsync.redis_name().into()),
        ("dir", absolute(&config.data_dir)),
        ("maxmemory", budget.max_memory().unwrap_or(0).to_string()),
        ("maxmemory-policy", budget.evict.redis_name().into()),
        ("maxmemory-clients", shared.client_memory.limit_or_zero().to_string()),
        ("history-size", config.limits.history.to_string()),
        ("history-age", config.limits.history_age.as_secs_f64().to_string()),
        ("maxclients", config.max_clients().to_string()),
        ("proto-max-bulk-len", config.limits.value.to_string()),
        ("timeout", shared.idle_timeout.load(Relaxed).to_string()),
        ("tcp-keepalive", KEEPALIVE.as_secs().to_string()),
        ("slowlog-log-slower-than", stats.slowlog.threshold().to_string()),
        ("slowlog-max-len", SLOWLOG_LEN.to_string()),
    ]
}

/// As in Redis, every name is checked before any value, and every value before any change.
fn config_set(cx: &mut Context, request: &Request) -> Outcome {
    if !request.len().is_multiple_of(2) {
        return Err(SYNTAX);
    }
    let mut named: Vec<(&str, ValueParser)> = Vec::new();
    for word in request.words_from(2).step_by(2) {
        let setting = CHANGEABLE.into_iter().find(|(name, _)| is_named(word, name));
        let setting @ (name, _) = setting.ok_or_else(|| unchangeable(cx.shared, word))?;
        if named.iter().any(|&(earlier, _)| earlier == name) {
            return Err(refusal(&fail::excerpt(word), "duplicate parameter"));
        }
        named.push(setting);
    }
    let mut new = NewSettings::default();
    for ((name, parse), value) in named.into_iter().zip(request.words_from(3).step_by(2)) {
        parse(&mut new, value).map_err(|cause| refusal(name, &cause))?;
    }
    set_budget(cx, BudgetChange { limit: new.limit, evict: new.evict })?;
    new.apply_others(cx.shared);
    cx.reply_ok()
}

/// The budget decides which keys there are, so a cluster changes it through its log.
fn set_budget(cx: &mut Context, change: BudgetChange) -> Outcome {
    let shared = cx.shared;
    match &shared.member {
        _ if change == BudgetChange::default() => {}
        None => shared.keyspace.change_budget(|old| Budget {
            limit: change.limit.unwrap_or(old.limit),
            evict: change.evict.unwrap_or(old.evict),
        }),
        // A transaction cannot wait for the leader, but its reply waits for the commit.
        Some(member) if cx.access.is_locked() => match cx.write_refusal() {
            Some(refusal) => return Err(error(refusal)),
            None => {
                member.propose_budget(change);
                cx.deferred.has_acted = true;
            }
        },
        Some(member) => cx.await_task(|_| Ok(member.set_budget(change)))?,
    }
    Ok(())
}

impl NewSettings {
    fn apply_others(self, shared: &Shared) {
        if let Some(limit) = self.client_memory {
            let limit = usize::try_from(limit).ok().filter(|_| limit != Budget::NO_LIMIT);
            shared.client_memory.set_limit(limit.unwrap_or(ClientMemory::NO_LIMIT));
        }
        if let Some(seconds) = self.timeout {
            shared.idle_timeout.store(seconds, Relaxed);
        }
        if let Some(micros) = self.slowlog {
            shared.stats.slowlog.set_threshold(micros);
        }
    }
}

fn is_named(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

fn unchangeable(shared: &Shared, word: &[u8]) -> fail::Fail {
    let given = fail::excerpt(word);
    if settings(shared).iter().any(|(name, _)| is_named(word, name)) {
        return refusal(&given, "can't set immutable config");
    }
    error(format!("ERR Unknown option or number of arguments for CONFIG SET - '{given}'"))
}

fn refusal(name: &str, cause: &str) -> fail::Fail {
    error(format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}"))
}

/// Reads digits and an optional unit of Redis's, in which `k` is 1,000 and `kb` is 1,024.
fn parse_limit(word: &[u8]) -> Result<u64, String> {
    let (digits, unit) = word.split_at(word.iter().take_while(|b| b.is_ascii_digit()).count());
    let unit = match &keyword(unit)[..] {
        b"" | b"b" => Some(1),
        b"k" => Some(1_000),
        b"kb" => Some(1 << 10),
        b"m" => Some(1_000_000),
        b"mb" => Some(1 << 20),
        b"g" => Some(1_000_000_000),
        b"gb" => Some(1 << 30),
        _ => None,
    };
    let unit = unit.filter(|_| !digits.is_empty()).ok_or("argument must be a memory value")?;
    let push = |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add((digit - b'0').into());
    let bytes = digits.iter().fold(0, push).saturating_mul(unit);
    Ok(if bytes == 0 { Budget::NO_LIMIT } else { bytes.min(Budget::NO_LIMIT) })
}

/// Eviction weighs both how lately and how often a key was used, so it goes by either name.
fn parse_policy(word: &[u8]) -> Result<Evict, String> {
    const POLICIES: [(&str, Evict); 5] = [
        ("volatile-lru", Evict::Expiring),
        ("volatile-lfu", Evict::Expiring),
        ("allkeys-lru", Evict::All),
        ("allkeys-lfu", Evict::All),
        ("noeviction", Evict::None),
    ];
    let policy = POLICIES.into_iter().find(|(name, _)| is_named(word, name));
    policy.map(|(_, evict)| evict).ok_or_else(|| {
        let names = POLICIES.map(|(name, _)| name).join(", ");
        format!("argument(s) must be one of the following: {names}")
    })
}

fn parse_within(word: &[u8], range: RangeInclusive<i64>) -> Result<i64, String> {
    let number = parse_integer(word).ok_or("argument couldn't be parsed into an integer")?;
    let (least, most) = (range.start(), range.end());
    let in_range = Some(number).filter(|number| range.contains(number));
    in_range.ok_or_else(|| format!("argument must be between {least} and {most} inclusive"))
}
