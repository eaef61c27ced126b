//! `HELP` and `COMMAND`: the command table, for people and for programs.

use skipkv_protocol::ReplyWriter;

use super::prelude::*;
use crate::exec::resolve::declared_keys;
use crate::exec::{Group, ONLY_SUBCOMMANDS, table};

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Catalog.command("help", "[command]", RESENDABLE, help)
        .help("Show how commands are used", "A usage line for each command", "1"),
    Catalog.command("command", "[subcommand ...]", 0, info)
        .help("Describe the commands to a program", "With no subcommand, `COMMAND INFO` of every command", "1").with(&[
        Catalog.command("command|count", "", FAST, count)
            .help("Count the commands", "The number of commands", "1"),
        Catalog.command("command|list", "", 0, list)
            .help("List the commands' names", "The names of the commands and subcommands", "1"),
        Catalog.command("command|info", "[command ...]", 0, info)
            .help("Get arity, flags and key positions",
                "The name, arity, flags, key positions and access categories of each, or nil", "1"),
        Catalog.command("command|docs", "[command ...]", 0, docs)
            .help("Get summaries and arguments", "A map from each name to its summary, group and arguments", "1"),
        Catalog.command("command|getkeys", "command argument [argument ...]", 0, getkeys)
            .help("Pick out the keys of a request", "The arguments that are keys", "1"),
        help_row(Catalog, "command|help"),
    ]),
];

/// The row of a command that only holds subcommands.
pub const fn container(
    group: Group,
    name: &'static str,
    summary: &'static str,
    rows: &'static [Command],
) -> Command {
    group.command(name, ONLY_SUBCOMMANDS, 0, subcommands).help(summary, "", "").with(rows)
}

/// The row of a subcommand such as `client|help`.
pub const fn help_row(group: Group, name: &'static str) -> Command {
    let row = group.command(name, "", 0, subcommands);
    row.help("List these subcommands", "A usage line for each subcommand", "1")
}

/// A command by a name such as `get` or `client|list`.
fn named(name: &[u8]) -> Option<&'static Command> {
    let mut parts = name.splitn(2, |&byte| byte == b'|');
    let (command, _) = table::find(parts.next()?)?;
    parts.next().map_or(Some(command), |word| command.subcommand(word))
}

fn help(cx: &mut Context, request: &Request) -> Outcome {
    if request.len() == 1 {
        return usage_lines(cx, table::all());
    }
    let name = request.words_from(1).take(2).collect::<Vec<_>>().join(&b'|');
    match named(&name) {
        Some(command) if command.subcommands.is_empty() => {
            usage_lines(cx, std::slice::from_ref(command))
        }
        Some(command) => usage_lines(cx, command.subcommands),
        None => {
            let name = fail::excerpt(&name).replace('|', " ");
            Err(error(format!("ERR unknown command '{name}'; HELP alone lists them all")))
        }
    }
}

fn subcommands(cx: &mut Context, request: &Request) -> Outcome {
    usage_lines(cx, named(request.word(0)).map_or(&[], |command| command.subcommands))
}

fn usage_lines(cx: &mut Context, commands: &[Command]) -> Outcome {
    cx.reply.array(commands.len());
    commands.iter().try_for_each(|command| cx.reply.bytes(command.help_line().as_bytes()))
}

fn count(cx: &mut Context, _: &Request) -> Outcome {
    cx.reply_integer(table::all().len())
}

fn list(cx: &mut Context, _: &Request) -> Outcome {
    let all =
        || table::all().iter().chain(table::all().iter().flat_map(|command| command.subcommands));
    cx.reply.array(all().count());
    all().try_for_each(|command| cx.reply.bytes(command.name.as_bytes()))
}

/// The commands that a request names, or all of them.
fn asked_for(cx: &Context, request: &Request) -> Outcome<Vec<Option<&'static Command>>> {
    if request.len() > table::all().len() {
        cx.access.require_blocking()?;
    }
    Ok(match request.len() {
        ..=2 => table::all().iter().map(Some).collect(),
        _ => request.words_from(2).map(named).collect(),
    })
}

fn info(cx: &mut Context, request: &Request) -> Outcome {
    let commands = asked_for(cx, request)?;
    cx.reply.array(commands.len());
    for command in commands {
        match command {
            _ if cx.reply.room() == 0 => return Err(cx.reply.too_large()),
            Some(command) => write_info(&mut cx.reply, command),
            None => cx.reply.null(),
        }
    }
    Ok(())
}

fn write_info(reply: &mut ReplyWriter, command: &Command) {
    let names = [
        (WRITE, "write"),
        (READ, "readonly"),
        (GROWS, "denyoom"),
        (ADMIN, "admin"),
        (NO_SCRIPT, "noscript"),
        (BLOCKS, "blocking"),
        (FAST, "fast"),
        (NO_AUTH, "no_auth"),
        (NO_MULTI, "no_multi"),
        (RUNS_SCRIPT, "movablekeys"),
    ];
    let flags = || names.iter().filter(|(flag, _)| command.is(*flag));
    reply.array(10);
    reply.bulk(command.name.as_bytes());
    reply.integer(command.arity.into());
    reply.set(flags().count());
    flags().for_each(|(_, name)| reply.status(name));
    command.keys.as_redis_triple().into_iter().for_each(|number| reply.integer(number));
    reply.set(command.categories().count());
    command.categories().for_each(|category| reply.status(category));
    // Redis Cluster's tips and key specifications do not apply.
    reply.set(0);
    reply.set(0);
    reply.array(command.subcommands.len());
    command.subcommands.iter().for_each(|subcommand| write_info(reply, subcommand));
}

fn docs(cx: &mut Context, request: &Request) -> Outcome {
    let mut commands: Vec<_> = asked_for(cx, request)?.into_iter().flatten().collect();
    commands.sort_unstable_by_key(|command| command.name);
    commands.dedup_by_key(|command| command.name);
    cx.reply.map(commands.len());
    commands.into_iter().for_each(|command| write_docs(&mut cx.reply, command));
    Ok(())
}

fn write_docs(reply: &mut ReplyWriter, command: &Command) {
    let texts = |reply: &mut ReplyWriter, texts: [&str; 4]| {
        texts.into_iter().for_each(|text| reply.bulk(text.as_bytes()));
    };
    reply.bulk(command.name.as_bytes());
    reply.map(if command.arguments.is_empty() { 2 } else { 3 });
    texts(reply, ["summary", command.help.summary, "group", command.group.names().group]);
    if !command.subcommands.is_empty() {
        reply.bulk(b"subcommands");
        reply.map(command.subcommands.len());
        command.subcommands.iter().for_each(|subcommand| write_docs(reply, subcommand));
    } else if !command.arguments.is_empty() {
        // The whole usage as one argument is enough for redis-cli's hints.
        reply.bulk(b"arguments");
        reply.array(1);
        reply.map(2);
        texts(reply, ["name", command.arguments, "type", "string"]);
    }
}

fn getkeys(cx: &mut Context, request: &Request) -> Outcome {
    let command = table::find(request.word(2)).and_then(|(command, _)| match command.subcommands {
        [] => Some(command),
        _ => command.subcommand(request.word(3)),
    });
    let command = command.ok_or_else(|| error("ERR Invalid command specified"))?;
    let words = request.len() - 2;
    if command.keys == Keys::None && !command.is(RUNS_SCRIPT) {
        return Err(error("ERR The command has no key arguments"));
    }
    if !command.accepts(words) {
        return Err(error("ERR Invalid number of arguments specified for command"));
    }
    let declared = command.is(RUNS_SCRIPT).then(|| declared_keys(request.word(4), words));
    let keys: Vec<_> =
        command.keys.positions(words).chain(declared.into_iter().flatten()).collect();
    cx.reply.array(keys.len());
    keys.into_iter().try_for_each(|at| cx.reply.bytes(request.word(2 + at)))
}
