//! Advice for a command that was probably not what its author meant.
//!
//! A hint quotes none of the user's words, since a mistyped command may hold a password.

use skipkv_client::Reply;

use crate::args::Args;
use crate::help;
use crate::words::is_command;

/// The everyday commands of Redis's other types. Several are one letter away from one of ours.
const OTHER_TYPES: &str = "\
    blpop brpop hdel hexists hget hgetall hincrby hkeys hlen hmget hmset hscan hset hsetnx hvals \
    lindex llen lpop lpush lrange lrem lset ltrim rpop rpush sadd scard sismember smembers spop \
    srem sscan xadd xdel xlen xrange xread zadd zcard zcount zincrby zrange zrangebylex \
    zrangebyscore zrank zrem zrevrange zscan zscore";
/// No command's name is close to a longer word.
const LONGEST_TYPO: usize = 20;

pub fn for_reply(words: &[Vec<u8>], reply: &Reply) -> Option<String> {
    let Reply::Error(message) = reply else {
        if is_command(words, "help") && is_command(&words[1..], "stats") {
            return Some("`skipkv-cli stats --help` describes --watch".into());
        }
        let takes_bounds =
            ["range", "count", "pop", "delrange", "changes"].map(|n| is_command(words, n));
        let bounds = words.get(1..3).filter(|_| takes_bounds.contains(&true))?;
        return bounds.iter().find_map(|bound| for_bound(bound));
    };
    if let Some(rest) = message.strip_prefix("ERR wrong number of arguments for '") {
        usage(rest.split('\'').next()?.as_bytes())
    } else if message == "ERR syntax error" {
        usage(&words.get(..2).unwrap_or_default().join(&b'|')).or_else(|| usage(words.first()?))
    } else if message.starts_with("ERR unknown command")
        || message.starts_with("ERR unknown subcommand '")
    {
        let asks_for_help = is_command(words, "help");
        for_unknown(&words[usize::from(asks_for_help)..])
    } else {
        None
    }
}

/// In Redis's ranges, `-inf` and `+inf` are the two ends. Here they are keys like any other.
pub fn for_bound(bound: &[u8]) -> Option<String> {
    let unsigned = match bound.strip_prefix(b"(").unwrap_or(bound) {
        [b'-' | b'+', rest @ ..] | rest => rest,
    };
    (unsigned.eq_ignore_ascii_case(b"inf") || unsigned.eq_ignore_ascii_case(b"infinity"))
        .then(|| "-inf and +inf are ordinary keys here; write - and + for the two ends".into())
}

fn usage(name: &[u8]) -> Option<String> {
    let usage = help::find(name)?.split(" -- ").next()?;
    let choices = subcommands(name).collect::<Vec<_>>().join("|").to_uppercase();
    Some(format!("the usage is {}", usage.replace("subcommand", &choices)))
}

fn subcommands(command: &[u8]) -> impl Iterator<Item = String> {
    help::subcommands(command).map(|line| help::word(line, 1).to_lowercase())
}

fn for_unknown(words: &[Vec<u8>]) -> Option<String> {
    let first = words.first()?;
    if help::find(first).is_some() && !is_command(words, "backup") {
        return nearest(words.get(1)?, subcommands(first));
    }
    let program = Args::definition();
    let own = || program.get_subcommands().map(|own| own.get_name().to_owned());
    if let Some(name) = own().find(|name| is_command(words, name)) {
        Some(format!("this is a command of skipkv-cli; run `skipkv-cli {name}` in a shell"))
    } else if OTHER_TYPES.split(' ').any(|name| is_command(words, name)) {
        Some("skipkv has only strings, and no hashes, lists, sets, sorted sets or streams".into())
    } else {
        nearest(first, help::names().map(String::from).chain(own()))
    }
}

/// Suggests the names that are the fewest edits away, if they are close enough for a typing error.
fn nearest(typed: &[u8], names: impl Iterator<Item = String>) -> Option<String> {
    let typed = str::from_utf8(typed).ok().filter(|typed| typed.len() <= LONGEST_TYPO)?;
    let typed = typed.to_lowercase();
    let mut scored: Vec<_> =
        names.map(|name| (strsim::osa_distance(&typed, &name), name)).collect();
    scored.sort();
    scored.dedup();
    let most = if typed.len() <= 4 { 1 } else { 2 };
    // With no edit at all, the name is right and it is this server that lacks the command.
    let least = Some(scored.first()?.0).filter(|edits| (1..=most).contains(edits))?;
    let closest = scored.iter().take_while(|(edits, _)| *edits == least).take(3);
    let closest: Vec<_> = closest.map(|(_, name)| format!("`{name}`")).collect();
    Some(format!("did you mean {}?", closest.join(" or ")))
}
