//! Which command a request names, and those that open, check and close a connection.

use skipkv_protocol::{Dialect, parse_integer};

use super::call::{Call, SentinelClient};
use super::refusal::{SentinelError, SentinelResult, keyword, refuse, wrong_arity};
use super::{queries, roles};
use crate::cluster::View;
use crate::pubsub::TopicKind;

pub fn run(call: &mut Call, words: &[&[u8]]) -> SentinelResult {
    let Some((command, args)) = words.split_first() else { return Ok(()) };
    let command = &*keyword(command);
    if !call.client.is_authenticated && !matches!(command, "auth" | "hello" | "quit" | "reset") {
        return refuse("NOAUTH Authentication required.");
    }
    // Before RESP3, a subscriber could not tell most replies from events.
    let only_listens = !call.client.resp3 && call.client.subscriptions.count() > 0;
    let Call { client, reply, .. } = call;
    match (command, args) {
        ("subscribe", [_, ..]) => client.subscriptions.add(TopicKind::Channel, args, reply)?,
        ("psubscribe", [_, ..]) => client.subscriptions.add(TopicKind::Pattern, args, reply)?,
        ("unsubscribe", _) => client.subscriptions.remove(TopicKind::Channel, args, reply),
        ("punsubscribe", _) => client.subscriptions.remove(TopicKind::Pattern, args, reply),
        ("ping", [] | [_]) if only_listens => {
            reply.array(2);
            reply.bulk(b"pong");
            reply.bulk(args.first().copied().unwrap_or_default());
        }
        ("quit", _) => {
            client.has_quit = true;
            reply.ok();
        }
        ("reset", []) => {
            **client = SentinelClient::new(client.id, call.password);
            reply.status("RESET");
        }
        ("subscribe" | "psubscribe" | "reset", _) | ("ping", [_, _, ..]) => wrong_arity(command)?,
        _ if only_listens => refuse(format!(
            "ERR Can't execute '{command}': only (P)SUBSCRIBE / (P)UNSUBSCRIBE / PING / QUIT / \
             RESET are allowed in this context"
        ))?,
        ("ping", []) => reply.status("PONG"),
        ("ping" | "echo", [text]) => reply.bulk(text),
        ("auth", [_]) if call.password.is_none() => refuse(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )?,
        ("auth", [password]) => {
            authenticate(call, b"default", password).map(|()| call.reply.ok())?
        }
        ("auth", [user, password]) => {
            authenticate(call, user, password).map(|()| call.reply.ok())?
        }
        ("hello", _) => hello(call, args)?,
        ("client", [subcommand, args @ ..]) => about_client(call, &keyword(subcommand), args)?,
        ("sentinel", [subcommand, args @ ..]) => queries::run(call, &keyword(subcommand), args)?,
        ("role", []) => queries::role(call),
        ("info", _) => queries::info(call, args),
        ("echo" | "auth" | "client" | "sentinel" | "role", _) => wrong_arity(command)?,
        _ => refuse(format!(
            "ERR unknown command '{command}'; this is the --sentinel-port, so try SENTINEL HELP"
        ))?,
    }
    Ok(())
}

fn authenticate(call: &mut Call, user: &[u8], given: &[u8]) -> SentinelResult {
    if !call.password.is_none_or(|password| password.matches(given)) || user != b"default" {
        return refuse("WRONGPASS invalid username-password pair or user is disabled.");
    }
    call.client.is_authenticated = true;
    Ok(())
}

/// Holds up a step of a library's handshake. Lettuce asks only the first sentinel whose handshake
/// succeeds. `AUTH` and `PING` are not held up, so that probes and redis-cli can watch any member.
fn require_leader(view: &View) -> SentinelResult {
    roles::master(view).map(drop).ok_or(SentinelError::NoLeader)
}

fn hello(call: &mut Call, mut args: &[&[u8]]) -> SentinelResult {
    let resp3 = match args.split_off_first().map(|version| parse_integer(version)) {
        None => call.client.resp3,
        Some(Some(version @ (2 | 3))) => version == 3,
        Some(Some(_)) => return refuse("NOPROTO unsupported protocol version"),
        Some(None) => return refuse("ERR Protocol version is not an integer or out of range"),
    };
    let (mut credentials, mut name) = (None, None);
    while let Some(option) = args.split_off_first() {
        match (&*keyword(option), args) {
            ("auth", [user, given, rest @ ..]) => (credentials, args) = (Some((user, given)), rest),
            ("setname", [given, rest @ ..]) => (name, args) = (Some(given), rest),
            (option, _) => return refuse(format!("ERR Syntax error in HELLO option '{option}'")),
        }
    }
    if let Some((user, given)) = credentials {
        authenticate(call, user, given)?;
    }
    let Call { client, reply, view, .. } = call;
    if !client.is_authenticated {
        return refuse("NOAUTH HELLO must be called with the client already authenticated");
    }
    require_leader(view)?;
    if let Some(name) = name {
        client.name = label(name)?.to_vec();
    }
    if resp3 != std::mem::replace(&mut client.resp3, resp3) {
        reply.set_dialect(if resp3 { Dialect::Resp3 } else { Dialect::Resp2 });
    }
    reply.map(6);
    for text in ["server", "skipkv", "version", env!("CARGO_PKG_VERSION"), "proto"] {
        reply.bulk(text.as_bytes());
    }
    reply.integer(if resp3 { 3 } else { 2 });
    reply.bulk(b"id");
    reply.integer(client.id as i64);
    for text in ["mode", "sentinel", "modules"] {
        reply.bulk(text.as_bytes());
    }
    reply.array(0);
    Ok(())
}

fn about_client(
    Call { client, reply, view, .. }: &mut Call,
    subcommand: &str,
    args: &[&[u8]],
) -> SentinelResult {
    match (subcommand, args) {
        ("id", []) => reply.integer(client.id as i64),
        ("getname", []) if client.name.is_empty() => reply.null(),
        ("getname", []) => reply.bulk(&client.name),
        ("setname", [name]) => {
            client.name = label(name)?.to_vec();
            reply.ok();
        }
        // Nothing lists this port's clients, so the value is not kept.
        ("setinfo", [attribute, value]) => match &*keyword(attribute) {
            "lib-name" | "lib-ver" => {
                label(value).and(require_leader(view)).map(|()| reply.ok())?
            }
            other => refuse(format!("ERR Unrecognized option '{other}'"))?,
        },
        ("id" | "getname" | "setname" | "setinfo", _) => {
            wrong_arity(&format!("client|{subcommand}"))?;
        }
        _ => refuse(format!(
            "ERR unknown subcommand '{subcommand}'; this port has CLIENT ID, GETNAME, SETNAME and \
             SETINFO"
        ))?,
    }
    Ok(())
}

fn label(word: &[u8]) -> SentinelResult<&[u8]> {
    match word.iter().all(u8::is_ascii_graphic) {
        true => Ok(word),
        false => refuse("ERR Client names cannot contain spaces, newlines or special characters."),
    }
}
