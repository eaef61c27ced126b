//! What the source is and what it allows, found out before anything is copied.
//!
//! A user with only `+@read` may not run `INFO`, `MULTI` or `TIME`, so any question may be refused.

use std::time::{Duration, SystemTime};

use skipkv_client::{Client, Error, Options, Reply};

use super::report::source_failure;
use crate::failure::{Failure, say};
use crate::import::tally::counted;
use crate::output::bytes;

/// For each connection that reads keys: leave their place in the order of eviction alone, and let a
/// cluster's replica answer. A server that does not know these refuses them, which does no harm.
pub const PREPARATIONS: [&[&str]; 2] = [&["CLIENT", "NO-TOUCH", "ON"], &["READONLY"]];

const MAX_CLOCK_GAP: Duration = Duration::from_secs(2);

pub struct Survey {
    /// How many keys the database has, of any type.
    pub keys: Option<u64>,
    pub transactions: bool,
    /// Whether it has `PEXPIRETIME`, which came with Redis 7.
    pub expiry_times: bool,
}

impl Survey {
    /// Fails if the copy would mislead or harm, and notes what else the user should know.
    pub async fn take(
        source: &mut Client,
        source_db: u32,
        to: &Options,
        target_db: u32,
        one_node: bool,
    ) -> Result<Self, Failure> {
        let name = format!("import-{}-{}", std::process::id(), super::source::now_ms());
        let mut target = to.connect().await?;
        target.ping().await?;
        target.raw(["CLIENT", "SETNAME", &name]).await?;

        let hello = ask(source, &["HELLO", "2"]).await?;
        let info = ask(source, &["INFO"]).await?;
        let info = info.map(|text| String::from_utf8_lossy(bytes(&text)).into_owned());
        let info_has =
            |wanted| info.iter().flat_map(|info| info.lines()).any(|line| line == wanted);
        let mode = hello.as_ref().and_then(mode);
        if !one_node && (mode == Some(b"cluster") || info_has("cluster_enabled:1")) {
            return Err(Failure::Unusable(
                "the source is a node of a cluster, and holds only a part of its keys; to copy \
                 them all, import from each primary with --one-node"
                    .into(),
            ));
        }
        if mode == Some(b"sentinel") {
            return Err(Failure::Unusable(
                "the source is a Sentinel; name the primary that it watches, or a replica".into(),
            ));
        }
        // One server can have many addresses, so look for our other connection among its clients.
        let id = target.client_id().await?.to_string();
        let listed = ask(source, &["CLIENT", "LIST", "ID", &id]).await?;
        let is_ours = |line: Reply| String::from_utf8_lossy(bytes(&line)).contains(&name);
        if source_db == target_db && listed.is_some_and(is_ours) {
            return Err(Failure::Unusable(
                "the source and the target are the same database; --addr and --db name the target"
                    .into(),
            ));
        }

        for words in PREPARATIONS {
            ask(source, words).await?;
        }
        source.scan(0, "*", 1).await.map_err(source_failure)?;
        match &info {
            Some(info) => note_other_databases(info, source_db),
            None if mode.is_some() => {
                say("note", "the source refuses INFO, so its other databases were not looked at");
            }
            None => say(
                "note",
                "the source refuses INFO, so it may be one node of a cluster, or have other databases",
            ),
        }
        if info_has("master_link_status:down") {
            say(
                "note",
                "the source is a replica cut off from its primary, so its data may be old or missing",
            );
        }
        let expiry_times = has_expiry_times(source).await?;
        if expiry_times {
            note_clock_gap(source, &mut target).await?;
        }
        let transactions =
            ask(source, &["MULTI"]).await?.is_some() && ask(source, &["EXEC"]).await?.is_some();
        let keys = unless_refused(source.db_size().await)?;
        Ok(Self { keys, transactions, expiry_times })
    }
}

async fn ask(source: &mut Client, words: &[&str]) -> Result<Option<Reply>, Failure> {
    unless_refused(source.raw(words).await)
}

fn unless_refused<T>(outcome: Result<T, Error>) -> Result<Option<T>, Failure> {
    match outcome {
        Err(Error::Server(_)) => Ok(None),
        outcome => outcome.map(Some).map_err(source_failure),
    }
}

fn mode(hello: &Reply) -> Option<&[u8]> {
    let Reply::Array(fields) = hello else { return None };
    fields
        .as_chunks()
        .0
        .iter()
        .find(|[name, _]| bytes(name) == b"mode")
        .map(|[_, mode]| bytes(mode))
}

/// A refusal that is about the key, not the command, means that the command is there.
async fn has_expiry_times(source: &mut Client) -> Result<bool, Failure> {
    match source.expire_time("").await {
        Err(Error::Server(refusal)) => Ok(!super::report::refuses_command(&refusal)),
        outcome => outcome.map(|_| true).map_err(source_failure),
    }
}

fn note_other_databases(info: &str, own: u32) {
    const SHOWN: usize = 16;
    let database = |line: &str| {
        let (db, figures) = line.strip_prefix("db")?.split_once(":keys=")?;
        let (db, keys) = (db.parse::<u32>().ok()?, figures.split(',').next()?.parse().ok()?);
        (db != own && keys > 0).then(|| format!("{} in database {db}", counted(keys, "key")))
    };
    let mut others: Vec<_> = info.lines().filter_map(database).collect();
    if others.len() > SHOWN {
        others.truncate(SHOWN);
        others.push("and more".into());
    }
    if !others.is_empty() {
        say("note", format!("the source also has {}, which this does not copy", others.join(", ")));
    }
}

/// Expiry times are copied as moments, so a difference of clocks changes how long keys live.
async fn note_clock_gap(source: &mut Client, target: &mut Client) -> Result<(), Failure> {
    let before = target.time().await?;
    let Some(theirs) = unless_refused(source.time().await)? else { return Ok(()) };
    let after = target.time().await?;
    let lead = |a: SystemTime, b| a.duration_since(b).ok().filter(|&gap| gap > MAX_CLOCK_GAP);
    for (gap, side, effect) in
        [(lead(theirs, after), "ahead of", "later"), (lead(before, theirs), "behind", "sooner")]
    {
        if let Some(seconds) = gap.map(|gap| gap.as_secs()) {
            say(
                "note",
                format!(
                    "the source's clock is {seconds} s {side} the target's, so keys will expire that much {effect}"
                ),
            );
        }
    }
    Ok(())
}
