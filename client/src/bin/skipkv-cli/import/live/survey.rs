//! What the source is and what it allows, found out before anything is copied.
//!
//! A user with only `+@read` may not run `INFO`, `SELECT` or `TIME`, so any question may be refused.

use std::time::{Duration, SystemTime};

use skipkv_client::{Client, Error, Options, Reply};

use super::report::{refuses_command, source_failure};
use super::source::Source;
use crate::databases;
use crate::failure::{Failure, say};
use crate::import::tally::counted;
use crate::output::bytes;

const MAX_CLOCK_GAP: Duration = Duration::from_secs(2);
/// How many databases Redis has by default.
const USUAL_DATABASES: u32 = 16;

/// One database to copy.
pub struct Transfer {
    pub from: u32,
    pub to: u32,
    /// How many keys of any type it has, or 0 if that is unknown.
    pub keys: u64,
}

/// A connection for reading keys. It leaves their place in the order of eviction alone, and a
/// cluster's replica answers it. A server that does not know these commands refuses them harmlessly.
pub async fn connect(from: &Options) -> Result<Client, Failure> {
    let mut client = from.connect().await.map_err(source_failure)?;
    ask(&mut client, &["CLIENT", "NO-TOUCH", "ON"]).await?;
    ask(&mut client, &["READONLY"]).await?;
    Ok(client)
}

/// Fails if the source is not a whole server that can be read.
pub async fn examine(
    mut client: Client,
    target: &mut Client,
    one_node: bool,
) -> Result<Source, Failure> {
    let hello = ask(&mut client, &["HELLO", "2"]).await?;
    let info = ask(&mut client, &["INFO"]).await?.unwrap_or(Reply::Nil);
    let info_has =
        |wanted| String::from_utf8_lossy(bytes(&info)).lines().any(|line| line == wanted);
    let mode = hello.as_ref().and_then(mode);
    if !one_node && (mode == Some(b"cluster") || info_has("cluster_enabled:1")) {
        return usage(
            "the source is a node of a cluster, and holds only a part of its keys; to copy them \
             all, import from each primary with --one-node",
        );
    }
    if mode == Some(b"sentinel") {
        return usage("the source is a Sentinel; name the primary that it watches, or a replica");
    }
    client.scan(0, "*", 1).await.map_err(source_failure)?;
    if mode.is_none() && info == Reply::Nil {
        say("note", "the source refuses HELLO and INFO, so it may be one node of a cluster");
    }
    if info_has("master_link_status:down") {
        say("note", "the source is a replica cut off from its primary, so its data may be old");
    }
    // `PEXPIRETIME` came with Redis 7. A refusal that is about the key means that it is there.
    let has_moments = match client.expire_time("").await {
        Err(Error::Server(refusal)) => !refuses_command(&refusal),
        outcome => outcome.map(|_| true).map_err(source_failure)?,
    };
    let moments = has_moments && clocks_agree(&mut client, target).await?;
    Ok(Source { client, moments })
}

/// Which databases go where. `from` and `to` are those that the user named.
pub async fn plan(
    source: &mut Client,
    target: &mut Client,
    from: Option<u32>,
    to: Option<u32>,
) -> Result<Vec<Transfer>, Failure> {
    let in_use = match unless_refused(databases::in_use(source).await)? {
        Some(in_use) => in_use,
        None => probe_databases(source, from.unwrap_or(0)).await?,
    };
    let own = from.unwrap_or(0);
    let others = in_use.iter().filter(|(db, _)| *db != own);
    let list =
        others.clone().map(|(db, keys)| format!("{} in database {db}", counted(*keys, "key")));
    let list = list.collect::<Vec<_>>().join(", ");
    let keys = in_use.iter().find(|(db, _)| *db == own).map_or(0, |&(_, keys)| keys);
    let mut plan = vec![Transfer { from: own, to: to.unwrap_or(0), keys }];
    match (from, to) {
        (None, None) => plan.extend(others.map(|&(db, keys)| Transfer { from: db, to: db, keys })),
        _ if list.is_empty() => {}
        (None, Some(_)) => {
            return usage(&format!(
                "the source has {list}; end its URL with the one database to copy, such as /0, or \
                 name none on the target to copy each into its own"
            ));
        }
        (Some(_), _) => {
            say("note", format!("the source also has {list}, which this does not copy"))
        }
    }
    if to.is_none() && own != 0 {
        say("note", format!("database {own} is copied into database 0; --db names another"));
    }
    if own == to.unwrap_or(0) && is_same_server(source, target).await? {
        return usage(
            "the source and the target are the same database; --addr and --db name the target",
        );
    }
    let highest = plan.iter().map(|transfer| transfer.to).max().unwrap_or(0);
    match target.select(highest).await {
        Err(Error::Server(refusal)) => usage(&format!(
            "the target refuses database {highest} ({refusal}); start it with more --databases, or \
             copy one database at a time"
        )),
        selected => Ok(selected.map(|()| plan)?),
    }
}

/// Finds the databases of a source that refuses `INFO`. It leaves database `own` selected.
async fn probe_databases(source: &mut Client, own: u32) -> Result<Vec<(u32, u64)>, Failure> {
    let (mut in_use, mut db) = (Vec::new(), 0);
    while db < USUAL_DATABASES && unless_refused(source.select(db).await)?.is_some() {
        // A user who may not count the keys may still read them.
        let keys = match unless_refused(source.db_size().await)? {
            Some(keys) => keys,
            None => u64::from(source.scan(0, "*", 1).await.map_err(source_failure)? != (0, vec![])),
        };
        in_use.extend((keys > 0).then_some((db, keys)));
        db += 1;
    }
    unless_refused(source.select(own).await)?;
    let last = db.saturating_sub(1);
    say("note", format!("the source refuses INFO, so no database above {last} was looked for"));
    Ok(in_use)
}

/// One server can have many addresses, so this looks for the target's connection among its clients.
async fn is_same_server(source: &mut Client, target: &mut Client) -> Result<bool, Failure> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let name = format!("import-{}-{}", std::process::id(), now.as_millis());
    target.raw(["CLIENT", "SETNAME", &name]).await?;
    let id = target.client_id().await?.to_string();
    let listed = ask(source, &["CLIENT", "LIST", "ID", &id]).await?;
    Ok(listed.is_some_and(|line| String::from_utf8_lossy(bytes(&line)).contains(&name)))
}

/// If they differ, a moment from the source would make its key live too long or too briefly.
async fn clocks_agree(source: &mut Client, target: &mut Client) -> Result<bool, Failure> {
    let before = target.time().await?;
    let Some(theirs) = unless_refused(source.time().await)? else { return Ok(true) };
    let leads = |a: SystemTime, b| a.duration_since(b).is_ok_and(|gap| gap > MAX_CLOCK_GAP);
    Ok(!leads(before, theirs) && !leads(theirs, target.time().await?))
}

fn usage<T>(message: &str) -> Result<T, Failure> {
    Err(Failure::Unusable(message.into()))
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
    let mut pairs = fields.as_chunks().0.iter();
    pairs.find(|[name, _]| bytes(name) == b"mode").map(|[_, mode]| bytes(mode))
}
