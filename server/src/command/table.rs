//! Every command. Dispatch, `COMMAND`, `HELP` and the counters all read this table.

use std::sync::LazyLock;

use super::handlers::{
    admin, catalog, client, connection, edit, expiry, info, keys, ordered, save, scan, strings,
    transaction,
};
use super::spec::Group::{Connection, Generic, Ordered, Server, Strings, Transactions};
use super::spec::Keys::{All, First, FirstTwo, Pairs};
use super::spec::*;

const STORE: Flags = WRITE | GROWS;

#[rustfmt::skip]
pub static COMMANDS: &[Command] = &[
    Ordered.command("add", -2, STORE | FAST, ordered::add).keys(First)
        .help("key [value]", "Add a key unless it is there"),
    Ordered.command("remove", 2, WRITE | FAST, keys::del).keys(First)
        .help("key", "Remove a key"),
    Ordered.command("contains", 2, READ | FAST, keys::exists).keys(First)
        .help("key", "Say whether a key is there"),
    Ordered.command("range", -3, READ | RANGE, ordered::range)
        .help("from to [LIMIT n] [REV] [WITHVALUES]", "List keys in order; a bound is k, [k, (k, - or +"),
    Ordered.command("prefix", -2, READ | RANGE, ordered::prefix)
        .help("prefix [AFTER key] [LIMIT n] [REV] [WITHVALUES]", "List the keys that start with a prefix"),
    Ordered.command("count", 3, READ | RANGE, ordered::count)
        .help("from to", "Count the keys of a range"),
    Ordered.command("pop", -3, WRITE | RANGE, ordered::pop)
        .help("from to [LIMIT n] [REV] [WITHVALUES]", "Remove and return the first keys of a range"),
    Ordered.command("delrange", 3, WRITE | RANGE, ordered::delrange)
        .help("from to", "Remove the keys of a range"),
    Ordered.command("delprefix", 2, WRITE | RANGE, ordered::delprefix)
        .help("prefix", "Remove the keys that start with a prefix"),

    Strings.command("get", 2, READ | FAST, strings::get).keys(First)
        .help("key", "Get a key's value"),
    Strings.command("set", -3, STORE | FAST, strings::set).keys(First)
        .help("key value [NX|XX|IFEQ old] [GET] [EX s|PX ms|EXAT unix-s|PXAT unix-ms|KEEPTTL]", "Set a key's value"),
    Strings.command("setnx", 3, STORE | FAST, ordered::add).keys(First)
        .help("key value", "Set a key unless it is there"),
    Strings.command("setex", 4, STORE | FAST, strings::setex).keys(First)
        .help("key seconds value", "Set a key that expires"),
    Strings.command("psetex", 4, STORE | FAST, strings::psetex).keys(First)
        .help("key milliseconds value", "Set a key that expires"),
    Strings.command("getset", 3, STORE | FAST, strings::getset).keys(First)
        .help("key value", "Set a key and return its old value"),
    Strings.command("getdel", 2, WRITE | FAST, strings::getdel).keys(First)
        .help("key", "Remove a key and return its value"),
    Strings.command("getex", -2, WRITE | FAST, strings::getex).keys(First)
        .help("key [EX s|PX ms|EXAT unix-s|PXAT unix-ms|PERSIST]", "Get a key's value and change its deadline"),
    Strings.command("delifeq", 3, WRITE | FAST, strings::delifeq).keys(First)
        .help("key value", "Remove a key if it has this value"),
    Strings.command("mget", -2, READ, strings::mget).keys(All)
        .help("key [key ...]", "Get several values at one instant"),
    Strings.command("mset", -3, STORE, strings::mset).keys(Pairs)
        .help("key value [key value ...]", "Set several keys at once"),
    Strings.command("msetnx", -3, STORE, strings::msetnx).keys(Pairs)
        .help("key value [key value ...]", "Set several keys unless any is there"),
    Strings.command("append", 3, STORE, edit::append).keys(First)
        .help("key text", "Add to the end of a value"),
    Strings.command("strlen", 2, READ | FAST, edit::strlen).keys(First)
        .help("key", "Get a value's length"),
    Strings.command("getrange", 4, READ | FAST, edit::getrange).keys(First)
        .help("key start end", "Get part of a value"),
    Strings.command("setrange", 4, STORE, edit::setrange).keys(First)
        .help("key offset text", "Overwrite part of a value"),
    Strings.command("incr", 2, STORE | FAST, edit::incr).keys(First)
        .help("key", "Add one to a number"),
    Strings.command("decr", 2, STORE | FAST, edit::decr).keys(First)
        .help("key", "Take one from a number"),
    Strings.command("incrby", 3, STORE | FAST, edit::incrby).keys(First)
        .help("key amount", "Add to a number"),
    Strings.command("decrby", 3, STORE | FAST, edit::decrby).keys(First)
        .help("key amount", "Take from a number"),

    Generic.command("del", -2, WRITE | FAST, keys::del).keys(All)
        .help("key [key ...]", "Remove keys"),
    Generic.command("unlink", -2, WRITE | FAST, keys::del).keys(All)
        .help("key [key ...]", "Remove keys, as DEL does"),
    Generic.command("exists", -2, READ | FAST, keys::exists).keys(All)
        .help("key [key ...]", "Count the keys that are there"),
    Generic.command("type", 2, READ | FAST, keys::kind).keys(First)
        .help("key", "Say string, or none"),
    Generic.command("rename", 3, WRITE, keys::rename).keys(FirstTwo)
        .help("key new-key", "Move a value to another key"),
    Generic.command("renamenx", 3, WRITE, keys::renamenx).keys(FirstTwo)
        .help("key new-key", "Move a value to another key unless that is there"),
    Generic.command("keys", 2, READ | RANGE, scan::keys)
        .help("pattern", "List the keys that match a pattern, in order"),
    Generic.command("scan", -2, READ | RANGE, scan::scan)
        .help("cursor [MATCH pattern] [COUNT n] [TYPE type]", "List keys in order, a page at a time"),
    Generic.command("dbsize", 1, READ | RANGE, keys::dbsize)
        .help("", "Count all keys"),
    Generic.command("flushall", -1, WRITE | RANGE, keys::flushall)
        .help("[ASYNC|SYNC]", "Remove all keys"),
    Generic.command("flushdb", -1, WRITE | RANGE, keys::flushall)
        .help("[ASYNC|SYNC]", "Remove all keys, as FLUSHALL does"),

    Generic.command("expire", -3, WRITE, expiry::expire).keys(First)
        .help("key seconds [NX|XX|GT|LT]", "Give a key a time to live"),
    Generic.command("pexpire", -3, WRITE, expiry::pexpire).keys(First)
        .help("key milliseconds [NX|XX|GT|LT]", "Give a key a time to live"),
    Generic.command("expireat", -3, WRITE, expiry::expireat).keys(First)
        .help("key unix-seconds [NX|XX|GT|LT]", "Give a key a deadline"),
    Generic.command("pexpireat", -3, WRITE, expiry::pexpireat).keys(First)
        .help("key unix-milliseconds [NX|XX|GT|LT]", "Give a key a deadline"),
    Generic.command("ttl", 2, READ | FAST, expiry::ttl).keys(First)
        .help("key", "Get a key's time to live in seconds"),
    Generic.command("pttl", 2, READ | FAST, expiry::pttl).keys(First)
        .help("key", "Get a key's time to live in milliseconds"),
    Generic.command("expiretime", 2, READ | FAST, expiry::expiretime).keys(First)
        .help("key", "Get a key's deadline in Unix seconds"),
    Generic.command("pexpiretime", 2, READ | FAST, expiry::pexpiretime).keys(First)
        .help("key", "Get a key's deadline in Unix milliseconds"),
    Generic.command("persist", 2, WRITE, expiry::persist).keys(First)
        .help("key", "Take away a key's deadline"),

    Transactions.command("multi", 1, FAST | UNQUEUED | ENDS_BATCH, transaction::multi)
        .help("", "Start to queue a transaction"),
    Transactions.command("exec", 1, UNQUEUED | ENDS_BATCH | RUNS_QUEUE, transaction::exec)
        .help("", "Run the queued commands as one step"),
    Transactions.command("discard", 1, FAST | UNQUEUED | ENDS_BATCH, transaction::discard)
        .help("", "Drop the queued commands"),
    Transactions.command("watch", -2, FAST | UNQUEUED, transaction::watch).keys(All)
        .help("key [key ...]", "Make the next EXEC fail if any of these keys changes"),
    Transactions.command("unwatch", 1, FAST, transaction::unwatch)
        .help("", "Stop watching keys"),

    Connection.command("ping", -1, FAST, connection::ping)
        .help("[text]", "Check that the server answers"),
    Connection.command("echo", 2, FAST, connection::echo)
        .help("text", "Return the text"),
    Connection.command("quit", -1, FAST | NO_AUTH | UNQUEUED | ENDS_BATCH, connection::quit)
        .help("", "Close the connection"),
    Connection.command("reset", 1, FAST | NO_AUTH | UNQUEUED | ENDS_BATCH, connection::reset)
        .help("", "Make the connection as new"),
    Connection.command("hello", -1, FAST | NO_AUTH | SECRET, connection::hello)
        .help("[2|3 [AUTH user password] [SETNAME name]]", "Choose RESP2 or RESP3, and describe the server"),
    Connection.command("auth", -2, FAST | NO_AUTH | SECRET, connection::auth)
        .help("[user] password", "Give the password"),
    Connection.command("select", 2, FAST, connection::select)
        .help("0", "Choose the one database there is"),
    Connection.command("client", -2, 0, catalog::subcommands)
        .help("subcommand ...", "See, name and close connections").with(&[
        Connection.command("client|id", 2, FAST, client::id)
            .help("", "Get this connection's number"),
        Connection.command("client|setname", 3, FAST, client::setname)
            .help("name", "Name this connection"),
        Connection.command("client|getname", 2, FAST, client::getname)
            .help("", "Get this connection's name"),
        Connection.command("client|setinfo", 4, FAST, client::setinfo)
            .help("LIB-NAME|LIB-VER text", "Say which library this connection uses"),
        Connection.command("client|list", -2, ADMIN, client::list)
            .help("[TYPE normal|ID id ...]", "Describe the connections"),
        Connection.command("client|kill", -3, ADMIN, client::kill)
            .help("addr|[ID id] [ADDR addr] [LADDR addr] [TYPE normal] [SKIPME yes|no]", "Close connections"),
        Connection.command("client|help", 2, 0, catalog::subcommands)
            .help("", "List these subcommands"),
    ]),

    Server.command("stats", 1, 0, info::stats)
        .help("", "Get the server's counters as names and values"),
    Server.command("info", -1, 0, info::info)
        .help("[section ...]", "Describe the server as Redis does"),
    Server.command("help", -1, 0, catalog::help)
        .help("[command]", "Show how commands are used"),
    Server.command("command", -1, 0, catalog::info)
        .help("[subcommand ...]", "Describe the commands to a program").with(&[
        Server.command("command|count", 2, FAST, catalog::count)
            .help("", "Count the commands"),
        Server.command("command|list", 2, 0, catalog::list)
            .help("", "List the commands' names"),
        Server.command("command|info", -2, 0, catalog::info)
            .help("[command ...]", "Get arity, flags and key positions"),
        Server.command("command|docs", -2, 0, catalog::docs)
            .help("[command ...]", "Get summaries and arguments"),
        Server.command("command|getkeys", -4, 0, catalog::getkeys)
            .help("command argument [argument ...]", "Pick out the keys of a request"),
        Server.command("command|help", 2, 0, catalog::subcommands)
            .help("", "List these subcommands"),
    ]),
    Server.command("config", -2, 0, catalog::subcommands)
        .help("subcommand ...", "Read the settings").with(&[
        Server.command("config|get", -3, ADMIN, admin::config_get)
            .help("pattern [pattern ...]", "Get the settings whose names match"),
        Server.command("config|help", 2, 0, catalog::subcommands)
            .help("", "List these subcommands"),
    ]),
    Server.command("time", 1, FAST, admin::time)
        .help("", "Get the Unix time as seconds and microseconds"),
    Server.command("slowlog", -2, 0, catalog::subcommands)
        .help("subcommand ...", "See the latest slow commands").with(&[
        Server.command("slowlog|get", -2, ADMIN, admin::slowlog_get)
            .help("[count]", "List slow commands, newest first"),
        Server.command("slowlog|len", 2, ADMIN, admin::slowlog_len)
            .help("", "Count the slow commands kept"),
        Server.command("slowlog|reset", 2, ADMIN, admin::slowlog_reset)
            .help("", "Forget the slow commands"),
        Server.command("slowlog|help", 2, 0, catalog::subcommands)
            .help("", "List these subcommands"),
    ]),
    Server.command("save", 1, ADMIN | NO_MULTI, save::save)
        .help("", "Take a snapshot, and reply once it is on disk"),
    Server.command("bgsave", -1, ADMIN, save::bgsave)
        .help("[SCHEDULE]", "Start a snapshot; with SCHEDULE, after any that is under way"),
    Server.command("lastsave", 1, FAST, save::lastsave)
        .help("", "Get the Unix time of the last snapshot"),
    Server.command("shutdown", -1, ADMIN | NO_MULTI | ENDS_BATCH, admin::shutdown)
        .help("[NOSAVE|SAVE] [NOW] [FORCE]", "Stop the server cleanly"),
];

/// An open-addressed table of folded names and their places in [`COMMANDS`]; 0 marks a gap.
static BY_NAME: LazyLock<[(u128, u8); 256]> = LazyLock::new(|| {
    let mut slots = [(0, 0); 256];
    for (index, command) in (0..).zip(COMMANDS) {
        let name = fold(command.name.as_bytes(), command.name.len());
        let mut slot = first_slot(name);
        while slots[usize::from(slot)].0 != 0 {
            slot = slot.wrapping_add(1);
        }
        slots[usize::from(slot)] = (name, index);
    }
    slots
});

/// A command and its place in [`COMMANDS`], by its name in any case.
#[inline]
pub fn find(name: &[u8]) -> Option<(&'static Command, u8)> {
    find_at_start(name, name.len())
}

/// [`find`] for a name in the first `len` bytes of `input`. It is quicker if more bytes follow.
#[inline]
pub fn find_at_start(input: &[u8], len: usize) -> Option<(&'static Command, u8)> {
    if len > size_of::<u128>() {
        return None;
    }
    let (name, slots) = (fold(input, len), &*BY_NAME);
    let mut slot = first_slot(name);
    loop {
        match slots[usize::from(slot)] {
            (0, _) => return None,
            (found, index) if found == name => return Some((&COMMANDS[usize::from(index)], index)),
            _ => slot = slot.wrapping_add(1),
        }
    }
}

/// Names are letters alone, and only a letter's two cases fold to that letter.
#[inline(always)]
fn fold(input: &[u8], len: usize) -> u128 {
    // One load, where a loop over the name would mispredict its length.
    let bytes = input.first_chunk().map_or_else(|| padded(input), |&all| u128::from_le_bytes(all));
    let name_alone = !u128::MAX.unbounded_shl(8 * len as u32);
    (bytes | u128::from_le_bytes([0x20; 16])) & name_alone
}

#[inline(never)]
fn padded(short: &[u8]) -> u128 {
    let mut bytes = [0; 16];
    bytes[..short.len()].copy_from_slice(short);
    u128::from_le_bytes(bytes)
}

#[inline]
fn first_slot(name: u128) -> u8 {
    ((name as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_found_by_its_name_alone() {
        for command in COMMANDS {
            assert!(command.name.bytes().all(|byte| byte.is_ascii_lowercase()));
            let found = find(command.name.to_uppercase().as_bytes());
            assert_eq!(found.map(|(found, _)| found.name), Some(command.name));
            assert!(find(format!("\0{}", command.name).as_bytes()).is_none());
        }
        assert!(find(b"").is_none());
    }
}
