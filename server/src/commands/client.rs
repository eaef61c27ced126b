//! `CLIENT`: seeing, naming and closing connections.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;

use skipkv_protocol::parse_integer;

use super::catalog;
use super::prelude::*;
use crate::clients::{Client, Ending, Endpoint};
use crate::exec::table;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    catalog::container(Connection, "client", "See, name and close connections", &[
        Connection.command("client|id", "", FAST | NO_SCRIPT, id)
            .help("Get this connection's number", "This connection's number", "1"),
        Connection.command("client|setname", "name", FAST | NO_SCRIPT | SETTING, setname)
            .help("Name this connection", "`OK`", "1"),
        Connection.command("client|getname", "", FAST | NO_SCRIPT, getname)
            .help("Get this connection's name", "The name, or nil", "1"),
        Connection.command("client|setinfo", "LIB-NAME|LIB-VER text", FAST | NO_SCRIPT | SETTING, setinfo)
            .help("Say which library this connection uses", "`OK`", "1"),
        Connection.command("client|list", "[TYPE normal|pubsub|ID id ...]", ADMIN, list)
            .help("Describe the connections",
                "Text, with a line of `field=value` for each connection", "the connections"),
        Connection.command("client|kill", "addr|[ID id] [ADDR addr] [LADDR addr] [TYPE normal|pubsub] [SKIPME yes|no]", ADMIN, kill)
            .help("Close connections", "How many it closed; for a bare address, `OK` or an error", "the connections"),
        catalog::help_row(Connection, "client|help"),
    ]),
];

const LONGEST_LABEL: usize = 1024;

fn id(cx: &mut Context, _: &Request) -> Outcome {
    cx.reply_integer(cx.client.id)
}

pub fn name(word: &[u8]) -> Outcome<Box<str>> {
    label(word, "Client names")
}

/// Only what cannot pass for another field or line of `CLIENT LIST`.
fn label(word: &[u8], what: &str) -> Outcome<Box<str>> {
    if !word.iter().all(u8::is_ascii_graphic) {
        let message = format!("ERR {what} cannot contain spaces, newlines or special characters.");
        return Err(error(message));
    }
    if word.len() > LONGEST_LABEL {
        return Err(error(format!("ERR {what} cannot be longer than {LONGEST_LABEL} bytes.")));
    }
    Ok(String::from_utf8_lossy(word).into())
}

fn setname(cx: &mut Context, request: &Request) -> Outcome {
    cx.client.labels.lock().name = name(request.word(2))?;
    cx.reply_ok()
}

fn getname(cx: &mut Context, _: &Request) -> Outcome {
    let name = cx.client.labels.lock().name.clone();
    if name.is_empty() { cx.reply.value_of(None) } else { cx.reply.bytes(name.as_bytes()) }
}

fn setinfo(cx: &mut Context, request: &Request) -> Outcome {
    let (field, text, labels) = (request.word(2), request.word(3), &cx.client.labels);
    match &keyword(field)[..] {
        b"lib-name" => labels.lock().library = label(text, "lib-name")?,
        b"lib-ver" => labels.lock().library_version = label(text, "lib-ver")?,
        _ => return Err(error(format!("ERR Unrecognized option '{}'", fail::excerpt(field)))),
    }
    cx.reply_ok()
}

fn list(cx: &mut Context, request: &Request) -> Outcome {
    const QUICK_TO_LIST: usize = 256;
    if cx.shared.clients.count() > QUICK_TO_LIST {
        cx.access.require_blocking()?;
    }
    let (mut clients, mut words) = (cx.shared.clients.list(), request.words_from(2));
    match (words.next().map(keyword).as_deref(), words.len()) {
        (None, _) => {}
        (Some(b"type"), 1) => {
            let is_of_type = type_filter(request.word(3))?;
            clients.retain(|client| is_of_type(client));
        }
        (Some(b"id"), 1..) => {
            let ids: Option<Vec<_>> = words.map(parse_integer).collect();
            let mut ids = ids.ok_or_else(|| error("ERR Invalid client ID"))?;
            ids.sort_unstable();
            clients.retain(|client| ids.binary_search(&(client.id as i64)).is_ok());
        }
        _ => return Err(SYNTAX),
    }
    let mut text = String::new();
    for client in &clients {
        describe(client, &mut text);
    }
    cx.reply.text(&text);
    Ok(())
}

fn describe(client: &Client, text: &mut String) {
    let (Client { id, addr, local_addr, .. }, labels) = (client, client.labels.lock());
    let command = table::all().get(usize::from(client.last_command.load(Relaxed)));
    let _ = writeln!(
        text,
        "id={id} addr={addr} laddr={local_addr} name={} age={} idle={} flags={} db={} sub={} \
         psub={} cmd={} user=default resp={} lib-name={} lib-ver={}",
        labels.name,
        client.age().as_secs(),
        client.idle().as_secs(),
        flags(client),
        client.db.load(Relaxed),
        client.subscriptions[0].load(Relaxed),
        client.subscriptions[1].load(Relaxed),
        command.map_or("NULL", |command| command.name),
        if client.resp3.load(Relaxed) { 3 } else { 2 },
        labels.library,
        labels.library_version,
    );
}

/// Redis's letters, in its order.
fn flags(client: &Client) -> String {
    let is_unix = matches!(client.addr, Endpoint::Unix(_));
    let all = [('P', client.is_subscriber()), ('b', client.is_blocked()), ('U', is_unix)];
    let flags: String = all.into_iter().filter_map(|(flag, has)| has.then_some(flag)).collect();
    if flags.is_empty() { "N".into() } else { flags }
}

/// Picks out the clients of one of Redis's types.
fn type_filter(kind: &[u8]) -> Outcome<fn(&Client) -> bool> {
    match &keyword(kind)[..] {
        b"normal" => Ok(|client| !client.is_subscriber()),
        b"pubsub" => Ok(Client::is_subscriber),
        b"master" | b"replica" | b"slave" => Ok(|_| false),
        _ => Err(error(format!("ERR Unknown client type '{}'", fail::excerpt(kind)))),
    }
}

fn kill(cx: &mut Context, request: &Request) -> Outcome {
    let (mut id, mut addr, mut local_addr, mut is_of_type) = (None, None, None, None);
    let by_address_alone = request.len() == 3;
    let (mut skip_me, mut words) = (!by_address_alone, request.words_from(2));
    if by_address_alone {
        addr = words.next();
    }
    while let Some(option) = words.next() {
        match (&keyword(option)[..], words.next().ok_or(SYNTAX)?) {
            (b"id", word) => {
                let invalid = || error("ERR client-id should be greater than 0");
                id = Some(parse_integer(word).filter(|&id| id > 0).ok_or_else(invalid)?);
            }
            (b"addr", word) => addr = Some(word),
            (b"laddr", word) => local_addr = Some(word),
            (b"type", word) => is_of_type = Some(type_filter(word)?),
            (b"skipme", word) if word.eq_ignore_ascii_case(b"yes") => skip_me = true,
            (b"skipme", word) if word.eq_ignore_ascii_case(b"no") => skip_me = false,
            _ => return Err(SYNTAX),
        }
    }
    let mut clients = cx.shared.clients.list();
    clients.retain(|client| {
        is_of_type.is_none_or(|is_of_type| is_of_type(client))
            && !(skip_me && client.id == cx.client.id)
            && client.ending() != Some(Ending::Now)
            && id.is_none_or(|id| id == client.id as i64)
            && addr.is_none_or(|addr| addr == client.addr.to_string().as_bytes())
            && local_addr.is_none_or(|addr| addr == client.local_addr.to_string().as_bytes())
    });
    for client in &clients {
        if client.id == cx.client.id { cx.state.closing = true } else { client.end(Ending::Now) }
    }
    match clients.len() {
        0 if by_address_alone => Err(error("ERR No such client")),
        _ if by_address_alone => cx.reply_ok(),
        closed => cx.reply_integer(closed),
    }
}
