//! `import --from`: the strings of a running server, with an account of every key.
//!
//! - `url`: where the source is; `survey`: what it is and what it allows.
//! - `lister`: its keys and the sizes of their values, a page at a time.
//! - `source`: their values and expiry times, passed on as they arrive to `target`, which writes
//!   them. Both use `wire`, so that no value has to fit in memory.
//! - `report`: progress, the summary, and why a copy stops.

mod lister;
mod report;
mod source;
mod survey;
mod target;
mod url;
mod wire;

use std::io::Write;

use skipkv_client::{Error, Options};
use tokio::sync::mpsc;

use self::lister::{Listed, Lister, Page};
use self::report::{Report, Stop};
use self::source::{Outcome, Source};
use self::survey::Survey;
use self::target::Target;
use super::Args;
use crate::failure::{Failure, say};
use crate::output::Output;

/// About this much is asked for at once. Redis keeps the replies in its own memory until they are
/// read, however many there are.
const BATCH_BYTES: u64 = 1 << 20;
/// How often a key that changes while it is read is tried.
const ATTEMPTS: usize = 10;

pub async fn run(
    url: &str,
    to: &Options,
    chosen_db: Option<u32>,
    args: &Args,
    output: &mut Output,
) -> Result<(), Failure> {
    let (from, source_db) = url::options(url, &args.live, to)?;
    let mut client = from.connect().await.map_err(report::source_failure)?;
    let db = chosen_db.unwrap_or(0);
    let survey = Survey::take(&mut client, source_db, to, db, args.live.one_node).await?;
    if chosen_db.is_none() && source_db != 0 {
        say("note", format!("database {source_db} is copied into database 0; --db names another"));
    }
    let mut source = Source::open(&from, &survey).await.map_err(report::source_failure)?;
    let mut target = Target::open(to, args.keep_existing).await?;
    let prefix = args.live.prefix.as_deref().unwrap_or_default().as_encoded_bytes();
    let mut report = Report::new(survey.keys.filter(|_| prefix.is_empty()));

    // The next page is listed while this one is copied.
    let (sender, pages) = mpsc::channel(1);
    let outcome = tokio::select! {
        outcome = copy(pages, &mut source, &mut target, &mut report) => outcome,
        never = Lister::new(client, prefix).run(sender) => match never {},
    };
    let summary = report.finish(output.json);
    if !source.has_transactions() {
        say(
            "note",
            "the source refused MULTI, so each expiry time was read before and after its value",
        );
    }
    let written = writeln!(output, "{summary}").and_then(|()| output.flush());
    outcome.map_err(Stop::into_failure)?;
    report.verdict(args.live.skip_other_types)?;
    Ok(written?)
}

async fn copy(
    mut pages: mpsc::Receiver<Result<Page, Error>>,
    source: &mut Source,
    target: &mut Target,
    report: &mut Report,
) -> Result<(), Stop> {
    while let Some(page) = pages.recv().await {
        let Page { mut strings, mut others, unreadable } = page.map_err(Stop::Source)?;
        for (key, refusal) in unreadable {
            report.unreadable(&key, refusal)?;
        }
        for _ in 0..ATTEMPTS {
            let mut again = Vec::new();
            for batch in batches(&strings) {
                for (listed, outcome) in batch.iter().zip(source.copy(batch, target, report).await?)
                {
                    match outcome {
                        Outcome::Copied => {}
                        Outcome::Vanished => report.vanished(),
                        Outcome::Changed => again.push(listed.clone()),
                        Outcome::OtherType => others.push(listed.key.clone()),
                        Outcome::Refused(refusal) => report.unreadable(&listed.key, refusal)?,
                    }
                }
            }
            let types = source.types(&others).await.map_err(Stop::Source)?;
            for (key, kind) in others.drain(..).zip(types) {
                match kind {
                    Ok(kind) if kind == "none" => report.vanished(),
                    // Its size is not known, so it gets a batch of its own.
                    Ok(kind) if kind == "string" => again.push(Listed { key, size: BATCH_BYTES }),
                    Ok(kind) => report.other_type(kind),
                    Err(refusal) => report.unreadable(&key, refusal)?,
                }
            }
            strings = again;
        }
        for Listed { key, .. } in strings {
            report.failed(&key, "it changed at the source each time that it was read");
        }
        target.settle(report).await?;
    }
    Ok(())
}

/// Runs of keys whose values fit in one batch. A larger value is alone in its run.
fn batches(mut keys: &[Listed]) -> impl Iterator<Item = &[Listed]> {
    std::iter::from_fn(move || {
        let mut bytes = 0u64;
        let fitting = keys.iter().take_while(|listed| {
            bytes = bytes.saturating_add(listed.size);
            bytes <= BATCH_BYTES
        });
        keys.split_off(..fitting.count().max(1))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_source_is_never_asked_for_two_large_values_at_once() {
        let sizes = [1, 2, BATCH_BYTES, u64::MAX, 0, BATCH_BYTES / 2, BATCH_BYTES / 2, 1];
        let keys = sizes.map(|size| Listed { key: "k".into(), size });
        assert_eq!(batches(&keys).map(<[_]>::len).collect::<Vec<_>>(), [2, 1, 1, 3, 1]);
    }
}
