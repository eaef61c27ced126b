//! The typed commands. Each is declared once, and becomes a method of `Client` and of `Pipeline`.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::args::{Words, command, millis, unix_millis};
use crate::blocking::block;
use crate::query::limit;
use crate::{ExpireIf, Query, Reply, SetOptions, SlowCommand, Span, ToBytes, Ttl};

macro_rules! commands {
    (
        $heading:literal
        $($(#[$doc:meta])+ fn $name:ident($($arg:ident: $type:ty),*) -> $result:ty $words:block)+
    ) => {
        #[doc = $heading]
        impl $crate::Client {$(
            $(#[$doc])+
            pub async fn $name(&mut self, $($arg: $type),*) -> $crate::Result<$result> {
                let words = $words;
                self.call(words).await
            }
        )+}

        #[doc = $heading]
        impl $crate::Pipeline {$(
            #[doc = concat!(
                "Queues [`Client::", stringify!($name), "`](crate::Client::", stringify!($name), ")."
            )]
            pub fn $name(&mut self, $($arg: $type),*) -> $crate::Ticket<$result> {
                self.push($words)
            }
        )+}
    };
}

pub(crate) use commands;

commands! {
    "The commands."

    /// Any command, as its words. It must be one that gets exactly one reply, so `SUBSCRIBE` and
    /// its relatives are refused: they are for a [`Subscriber`](crate::Subscriber).
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), skipkv_client::Error> {
    /// # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
    /// # let mut client = skipkv_client::Client::connect(server.addr().to_string()).await?;
    /// let reply = client.raw(["EXPIRE", "missing", "60", "GT"]).await?;
    /// assert_eq!(reply, skipkv_client::Reply::Integer(0));
    /// # Ok(()) }
    /// ```
    fn raw(words: impl IntoIterator<Item = impl ToBytes>) -> Reply { Words::default().args(words) }

    /// Adds a key with an empty value. Returns `false`, and changes nothing, if it exists.
    fn add(key: impl ToBytes) -> bool { command("ADD").arg(key) }

    /// Adds a key with a value. Returns `false`, and changes nothing, if it exists.
    fn add_value(key: impl ToBytes, value: impl ToBytes) -> bool {
        command("ADD").arg(key).arg(value)
    }

    /// Removes a key. Returns whether it was there.
    fn remove(key: impl ToBytes) -> bool { command("REMOVE").arg(key) }

    /// Whether a key exists.
    fn contains(key: impl ToBytes) -> bool { command("CONTAINS").arg(key) }

    /// The keys in a range or [`Query`], in order, at one instant. For more than fit in one reply,
    /// see [`stream_keys`](Self::stream_keys).
    fn range(query: impl Into<Query>) -> Vec<Bytes> { query.into().command() }

    /// The keys and values in a range or [`Query`], in order, at one instant.
    fn range_with_values(query: impl Into<Query>) -> Vec<(Bytes, Bytes)> {
        query.into().command().arg("WITHVALUES")
    }

    /// The keys that start with `prefix`, in order. [`Query::prefix`] has more options.
    fn prefix(prefix: impl ToBytes) -> Vec<Bytes> { Query::prefix(prefix).command() }

    /// How many keys lie in a range.
    fn count(span: impl Into<Span>) -> u64 { span.into().command("COUNT") }

    /// Removes and returns up to `count` entries from the low end of a range. No two clients get
    /// the same one.
    fn pop_first(span: impl Into<Span>, count: u64) -> Vec<(Bytes, Bytes)> { pop(span, count) }

    /// Removes and returns up to `count` entries from the high end of a range, highest first.
    fn pop_last(span: impl Into<Span>, count: u64) -> Vec<(Bytes, Bytes)> {
        pop(span, count).arg("REV")
    }

    /// Like [`pop_first`](Self::pop_first), but if the range is empty, waits up to `wait` for a key,
    /// or for ever if that is `None`. Returns nothing if none comes. The longest waiter is served
    /// first. In a transaction it does not wait.
    ///
    /// The connection does nothing else meanwhile, so each worker needs its own. Only a finite
    /// `wait` lets the client's time-out notice a server that has gone silent.
    ///
    /// Dropping the call closes the connection, which ends the wait. But entries that were already
    /// on their way are then lost, so end a wait with `wait` and not by cancelling it.
    fn pop_first_blocking(
        span: impl Into<Span>, count: u64, wait: impl Into<Option<Duration>>
    ) -> Vec<(Bytes, Bytes)> {
        block(pop(span, count), wait.into())
    }

    /// Like [`pop_first_blocking`](Self::pop_first_blocking), from the high end of the range.
    fn pop_last_blocking(
        span: impl Into<Span>, count: u64, wait: impl Into<Option<Duration>>
    ) -> Vec<(Bytes, Bytes)> {
        block(pop(span, count).arg("REV"), wait.into())
    }

    /// Removes the keys in a range. Returns how many there were.
    fn del_range(span: impl Into<Span>) -> u64 { span.into().command("DELRANGE") }

    /// Removes the keys that start with `prefix`, which must not be empty. Returns how many.
    fn del_prefix(prefix: impl ToBytes) -> u64 { command("DELPREFIX").arg(prefix) }

    /// The value of a key.
    fn get(key: impl ToBytes) -> Option<Bytes> { command("GET").arg(key) }

    /// Sets the value of a key, and clears its expiry time.
    fn set(key: impl ToBytes, value: impl ToBytes) -> () { command("SET").arg(key).arg(value) }

    /// Sets a value under a condition or with an expiry time. Returns whether it was set.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), skipkv_client::Error> {
    /// # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
    /// # let mut client = skipkv_client::Client::connect(server.addr().to_string()).await?;
    /// use std::time::Duration;
    ///
    /// let lease = skipkv_client::SetOptions::new().if_absent().expire(Duration::from_secs(600));
    /// assert!(client.set_with("lock", "mine", &lease).await?);
    /// assert!(!client.set_with("lock", "theirs", &lease).await?);
    /// assert!(client.del_if_equal("lock", "mine").await?);
    /// # Ok(()) }
    /// ```
    fn set_with(key: impl ToBytes, value: impl ToBytes, options: &SetOptions) -> bool {
        command("SET").arg(key).arg(value).args(options.words())
    }

    /// Sets a value and returns the old one.
    fn get_set(key: impl ToBytes, value: impl ToBytes) -> Option<Bytes> {
        command("GETSET").arg(key).arg(value)
    }

    /// Removes a key and returns its value.
    fn get_del(key: impl ToBytes) -> Option<Bytes> { command("GETDEL").arg(key) }

    /// Returns the value of a key and gives it a new time to live, or with `None` no expiry time.
    fn get_ex(key: impl ToBytes, ttl: Option<Duration>) -> Option<Bytes> {
        command("GETEX").arg(key).option("PX", ttl.map(millis)).args(ttl.is_none().then_some("PERSIST"))
    }

    /// The values of one or more keys, at one instant.
    fn mget(keys: impl IntoIterator<Item = impl ToBytes>) -> Vec<Option<Bytes>> {
        command("MGET").args(keys)
    }

    /// Sets one or more values, atomically.
    fn mset(entries: impl IntoIterator<Item = (impl ToBytes, impl ToBytes)>) -> () {
        with_entries("MSET", entries)
    }

    /// Sets all the values if none of the keys exists. Returns whether it did.
    fn mset_nx(entries: impl IntoIterator<Item = (impl ToBytes, impl ToBytes)>) -> bool {
        with_entries("MSETNX", entries)
    }

    /// Adds bytes to the end of a value. Returns its new length.
    fn append(key: impl ToBytes, tail: impl ToBytes) -> u64 { command("APPEND").arg(key).arg(tail) }

    /// The length of a value; 0 for a missing key.
    fn strlen(key: impl ToBytes) -> u64 { command("STRLEN").arg(key) }

    /// The bytes of a value from `first` to `last` inclusive. Negative places count from the end.
    fn get_range(key: impl ToBytes, first: i64, last: i64) -> Bytes {
        command("GETRANGE").arg(key).arg(first).arg(last)
    }

    /// Overwrites part of a value, padding with zero bytes up to `offset`. Returns its new length.
    fn set_range(key: impl ToBytes, offset: u64, part: impl ToBytes) -> u64 {
        command("SETRANGE").arg(key).arg(offset).arg(part)
    }

    /// Adds `step`, which may be negative, to a decimal value (0 if missing). Returns the sum.
    fn incr_by(key: impl ToBytes, step: i64) -> i64 { command("INCRBY").arg(key).arg(step) }

    /// Adds `step` to a floating-point value (0 if missing). Returns the sum.
    fn incr_by_float(key: impl ToBytes, step: f64) -> f64 {
        command("INCRBYFLOAT").arg(key).arg(step.to_string())
    }

    /// Removes one or more keys, atomically. Returns how many were there.
    fn del(keys: impl IntoIterator<Item = impl ToBytes>) -> u64 { command("DEL").args(keys) }

    /// Removes a key if it has this value. Returns whether it did.
    fn del_if_equal(key: impl ToBytes, value: impl ToBytes) -> bool {
        command("DELIFEQ").arg(key).arg(value)
    }

    /// How many of one or more keys exist.
    fn exists(keys: impl IntoIterator<Item = impl ToBytes>) -> u64 { command("EXISTS").args(keys) }

    /// Moves a value and its expiry time to another key, replacing that. A missing key is an error.
    fn rename(from: impl ToBytes, to: impl ToBytes) -> () { command("RENAME").arg(from).arg(to) }

    /// Renames a key unless the new one exists. Returns whether it did.
    fn rename_nx(from: impl ToBytes, to: impl ToBytes) -> bool {
        command("RENAMENX").arg(from).arg(to)
    }

    /// Copies a value and its expiry time to another key, replacing that. Returns whether `from` exists.
    fn copy(from: impl ToBytes, to: impl ToBytes) -> bool {
        command("COPY").arg(from).arg(to).arg("REPLACE")
    }

    /// Copies a key unless the new one exists. Returns whether it did.
    fn copy_nx(from: impl ToBytes, to: impl ToBytes) -> bool { command("COPY").arg(from).arg(to) }

    /// Moves a key to another database, unless it exists there. Returns whether it did.
    fn move_to(key: impl ToBytes, database: u32) -> bool { command("MOVE").arg(key).arg(database) }

    /// Marks one or more keys as used, which puts off their eviction. Returns how many exist.
    fn touch(keys: impl IntoIterator<Item = impl ToBytes>) -> u64 { command("TOUCH").args(keys) }

    /// A key picked at random, unless there is none.
    fn random_key() -> Option<Bytes> { command("RANDOMKEY") }

    /// The bytes of memory that a key and its value take, if it exists.
    fn memory_usage(key: impl ToBytes) -> Option<u64> { command("MEMORY").arg("USAGE").arg(key) }

    /// The keys that match a glob pattern, in order.
    fn keys(pattern: impl ToBytes) -> Vec<Bytes> { command("KEYS").arg(pattern) }

    /// One step through the keys that match a glob pattern, looking at about `count` of them.
    /// Returns the next cursor and the keys found. The walk starts and ends with cursor 0.
    fn scan(cursor: u64, pattern: impl ToBytes, count: u64) -> (u64, Vec<Bytes>) {
        command("SCAN").arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(limit(count))
    }

    /// How many keys there are.
    fn db_size() -> u64 { command("DBSIZE") }

    /// Removes every key of this database.
    fn flush_db() -> () { command("FLUSHDB") }

    /// Removes every key of every database.
    fn flush_all() -> () { command("FLUSHALL") }

    /// Makes a key expire after this long. Returns whether it exists.
    fn expire(key: impl ToBytes, after: Duration) -> bool {
        command("PEXPIRE").arg(key).arg(millis(after))
    }

    /// Makes a key expire after this long, under a condition. Returns whether it did.
    fn expire_if(key: impl ToBytes, after: Duration, condition: ExpireIf) -> bool {
        command("PEXPIRE").arg(key).arg(millis(after)).arg(condition.word())
    }

    /// Makes a key expire at this moment. Returns whether it exists.
    fn expire_at(key: impl ToBytes, moment: SystemTime) -> bool {
        command("PEXPIREAT").arg(key).arg(unix_millis(moment))
    }

    /// How long a key has left.
    fn ttl(key: impl ToBytes) -> Ttl { command("PTTL").arg(key) }

    /// The moment at which a key expires.
    fn expire_time(key: impl ToBytes) -> Ttl<SystemTime> { command("PEXPIRETIME").arg(key) }

    /// Clears a key's expiry time. Returns whether it had one.
    fn persist(key: impl ToBytes) -> bool { command("PERSIST").arg(key) }

    /// Checks that the server answers.
    fn ping() -> () { command("PING") }

    /// Returns the message.
    fn echo(message: impl ToBytes) -> Bytes { command("ECHO").arg(message) }

    /// The usage of each of the server's commands.
    fn help() -> Vec<String> { command("HELP") }

    /// The server's clock, which expiry times are measured by.
    fn time() -> SystemTime { command("TIME") }

    /// The settings whose names match a glob pattern.
    fn config_get(pattern: impl ToBytes) -> BTreeMap<String, String> {
        command("CONFIG").arg("GET").arg(pattern)
    }

    /// Changes a setting.
    fn config_set(name: impl ToBytes, value: impl ToBytes) -> () {
        command("CONFIG").arg("SET").arg(name).arg(value)
    }

    /// The number by which the server knows this connection.
    fn client_id() -> u64 { command("CLIENT").arg("ID") }

    /// The server's connections, one a line, as Redis's `name=value` fields.
    fn client_list() -> String { command("CLIENT").arg("LIST") }

    /// Closes the connection with this number. Returns whether there was one.
    fn client_kill(id: u64) -> bool { command("CLIENT").arg("KILL").arg("ID").arg(id) }

    /// Up to `count` of the latest slow commands, newest first.
    fn slowlog(count: u64) -> Vec<SlowCommand> { command("SLOWLOG").arg("GET").arg(limit(count)) }

    /// Forgets the slow commands.
    fn slowlog_reset() -> () { command("SLOWLOG").arg("RESET") }

    /// The server's figures, by name.
    fn stats() -> BTreeMap<String, String> { command("STATS") }

    /// The server's description of itself, in Redis's `name:value` lines.
    fn info() -> String { command("INFO") }

    /// Writes a snapshot, and returns when it is on disk.
    fn save() -> () { command("SAVE") }

    /// Starts a snapshot, and returns at once.
    fn bg_save() -> () { command("BGSAVE") }

    /// When the latest snapshot was written, to the second.
    fn last_save() -> SystemTime { command("LASTSAVE") }

    /// Checks that all of a cluster's members hold the same data, and returns the revision and the
    /// digest as text. It fails with `DIVERGED` if one differs, and with `INCOMPLETE` if one is absent.
    fn member_verify() -> String { command("MEMBER").arg("VERIFY") }
}

fn pop(span: impl Into<Span>, count: u64) -> Words {
    span.into().command("POP").arg("LIMIT").arg(limit(count)).arg("WITHVALUES")
}

fn with_entries(
    name: &str,
    entries: impl IntoIterator<Item = (impl ToBytes, impl ToBytes)>,
) -> Words {
    entries.into_iter().fold(command(name), |words, (key, value)| words.arg(key).arg(value))
}
