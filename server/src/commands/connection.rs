//! Commands that open, check and close a connection.

use std::sync::atomic::Ordering::Relaxed;

use skipkv_protocol::parse_integer;

use super::prelude::*;
use super::{client, databases};

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Connection.command("ping", "[text]", FAST | REPEATABLE | WHILE_SUBSCRIBED | RESENDABLE, ping)
        .help("Check that the server answers", "`PONG`, or the text", "1"),
    Connection.command("echo", "text", FAST | REPEATABLE | RESENDABLE, echo)
        .help("Return the text", "The text", "1"),
    Connection.command("quit", "", FAST | NO_AUTH | UNQUEUED | ENDS_BATCH | NO_SCRIPT | WHILE_SUBSCRIBED, quit).ignores_arguments()
        .help("Close the connection", "`OK`, then the connection closes", "1"),
    Connection.control("reset", "", FAST | NO_AUTH | UNQUEUED | ENDS_BATCH | WHILE_SUBSCRIBED, Control::Reset)
        .help("Make the connection as new",
            "`RESET`; drops the transaction, watches, subscriptions, name, RESP3, `READONLY` and authentication, and \
             selects database 0",
            "1"),
    Connection.command("hello", "[2|3 [AUTH user password] [SETNAME name]]", FAST | NO_AUTH | SECRET | NO_SCRIPT | SETTING, hello)
        .help("Choose RESP2 or RESP3, and describe the server",
            "A map: `server`, `version`, `proto`, `id`, `mode`, `role`, `modules`", "1"),
    Connection.command("auth", "[user] password", FAST | NO_AUTH | SECRET | NO_SCRIPT | SETTING, auth)
        .help("Give the password", "`OK` or `WRONGPASS`. The one user is `default`.", "1"),
    Connection.command("select", "database", FAST | REPEATABLE | ENDS_BATCH, databases::select).locks(databases::follow_select)
        .help("Choose a database by its number",
            "`OK`. The databases are numbered 0 to 15, unless `--databases` says otherwise.", "1"),
];

fn ping(cx: &mut Context, request: &Request) -> Outcome {
    match request.len() {
        1 | 2 if cx.is_only_subscriber() => {
            cx.reply.array(2);
            cx.reply.bulk(b"pong");
            cx.reply.bytes(request.words_from(1).next().unwrap_or_default())?;
        }
        1 => cx.reply.status("PONG"),
        2 => echo(cx, request)?,
        _ => return Err(error(fail::wrong_arity("ping"))),
    }
    Ok(())
}

fn echo(cx: &mut Context, request: &Request) -> Outcome {
    cx.reply.bytes(request.word(1))
}

fn quit(cx: &mut Context, _: &Request) -> Outcome {
    cx.state.closing = true;
    cx.reply_ok()
}

fn auth(cx: &mut Context, request: &Request) -> Outcome {
    match request.len() {
        2 if cx.shared.password.is_none() => {
            return Err(error(
                "ERR AUTH <password> called without any password configured for the default \
                 user. Are you sure your configuration is correct?",
            ));
        }
        2 => authenticate(cx, b"default", request.word(1))?,
        3 => authenticate(cx, request.word(1), request.word(2))?,
        _ => return Err(SYNTAX),
    }
    cx.reply_ok()
}

fn authenticate(cx: &mut Context, user: &[u8], given: &[u8]) -> Outcome {
    let right = cx.shared.password.as_ref().is_none_or(|password| password.matches(given));
    if !right || user != b"default" {
        tracing::debug!("wrong password from {}", cx.client.addr);
        return Err(error("WRONGPASS invalid username-password pair or user is disabled."));
    }
    cx.state.authenticated = true;
    cx.client.knows_password.store(true, Relaxed);
    Ok(())
}

fn hello(cx: &mut Context, request: &Request) -> Outcome {
    let mut words = request.words_from(1);
    let resp3 = match words.next().map(parse_integer) {
        None => cx.client.resp3.load(Relaxed),
        Some(Some(version @ (2 | 3))) => version == 3,
        Some(Some(_)) => return Err(error("NOPROTO unsupported protocol version")),
        Some(None) => return Err(error("ERR Protocol version is not an integer or out of range")),
    };
    let (mut credentials, mut name) = (None, None);
    while let Some(option) = words.next() {
        match &keyword(option)[..] {
            b"auth" if words.len() >= 2 => credentials = words.next().zip(words.next()),
            b"setname" if words.len() >= 1 => name = words.next(),
            _ => {
                let option = fail::excerpt(option);
                return Err(error(format!("ERR Syntax error in HELLO option '{option}'")));
            }
        }
    }
    if let Some((user, password)) = credentials {
        authenticate(cx, user, password)?;
    }
    if !cx.state.authenticated {
        return Err(error(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO AUTH <user> <pass> option can be used to authenticate the client and select \
             the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        cx.client.labels.lock().name = client::name(name)?;
    }
    cx.client.resp3.store(resp3, Relaxed);
    cx.choose_dialect();
    describe_server(cx, resp3);
    Ok(())
}

fn describe_server(Context { shared, reply, client, .. }: &mut Context, resp3: bool) {
    reply.map(7);
    for text in ["server", "skipkv", "version", env!("CARGO_PKG_VERSION"), "proto"] {
        reply.bulk(text.as_bytes());
    }
    reply.integer(if resp3 { 3 } else { 2 });
    reply.bulk(b"id");
    reply.integer(client.id as i64);
    for text in ["mode", "standalone", "role", super::replication::role_name(shared), "modules"] {
        reply.bulk(text.as_bytes());
    }
    reply.array(0);
}
