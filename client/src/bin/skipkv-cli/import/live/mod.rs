//! `import --from`: the strings of a running server, with an account of every key.
//!
//! - `url`: where the source is; `survey`: what it is, what it allows and which databases it has.
//! - `lister`: its keys and the sizes of their values, a page at a time.
//! - `source`: their values and expiry times.
//! - `report`: progress, the summary, and why a copy stops.

mod lister;
mod report;
mod source;
mod survey;
mod url;

use std::io::Write;

use skipkv_client::{Client, Error, Options, Reply, flags};

use self::lister::{Listed, Lister, ScanPage};
use self::report::{CopyReport, CopyStop};
use self::source::{ReadOutcome, Source};
use self::survey::Transfer;
use super::batch::ImportBatch;
use crate::args::import::ImportArgs;
use crate::failure::Failure;
use crate::output::Output;

/// About this much is asked for at once. Redis keeps the replies in its own memory until they are
/// read, however many there are.
const BATCH_BYTES: u64 = 1 << 20;
/// How often a key that changes while it is read is tried.
const ATTEMPTS: usize = 10;

pub async fn run(
    url: &str,
    to: &Options,
    args: &ImportArgs,
    output: &mut Output,
) -> Result<(), Failure> {
    let from = url::options(url, &args.live, to)?;
    let mut target = to.connect().await?;
    target.ping().await?;
    let mut lister = survey::connect(&from).await?;
    let client = survey::connect(&from).await?;
    let source = survey::examine(client, &mut target, args.live.one_node).await?;
    let named = flags::database(&from);
    let plan = survey::plan(&mut lister, &mut target, named, flags::database(to)).await?;
    let prefix = args.live.prefix.as_deref().unwrap_or_default().as_encoded_bytes();
    let keys = plan.iter().fold(0, |sum: u64, transfer| sum.saturating_add(transfer.keys));
    let report = CopyReport::new(Some(keys).filter(|&keys| keys > 0 && prefix.is_empty()));

    let mut copier = Copier { source, target, report, keep_existing: args.keep_existing };
    let outcome = copier.copy(&plan, &mut lister, prefix).await;
    let summary = copier.report.finish(output.json);
    let written = writeln!(output, "{summary}").and_then(|()| output.flush());
    outcome.map_err(CopyStop::into_failure)?;
    copier.report.verdict(args.live.skip_other_types)?;
    Ok(written?)
}

struct Copier {
    source: Source,
    target: Client,
    report: CopyReport,
    keep_existing: bool,
}

impl Copier {
    async fn copy(
        &mut self,
        plan: &[Transfer],
        lister: &mut Client,
        prefix: &[u8],
    ) -> Result<(), CopyStop> {
        for (at, transfer) in plan.iter().enumerate() {
            // The first database is selected already, so a user who may not run `SELECT` can still
            // copy it.
            if at > 0 {
                lister.select(transfer.from).await.map_err(CopyStop::Source)?;
                self.source.client.select(transfer.from).await.map_err(CopyStop::Source)?;
            }
            self.target.select(transfer.to).await.map_err(CopyStop::Target)?;
            self.report.db = (plan.len() > 1).then_some(transfer.from);
            let mut lister = Lister::new(lister, prefix);
            let mut next = lister.next().await;
            while let Some(page) = next.map_err(CopyStop::Source)? {
                // The next page is listed while this one is copied.
                let (listed, copied) = tokio::join!(lister.next(), self.copy_page(page));
                next = copied.map(|()| listed)?;
            }
        }
        Ok(())
    }

    async fn copy_page(
        &mut self,
        ScanPage { mut strings, mut others, unreadable }: ScanPage,
    ) -> Result<(), CopyStop> {
        let Self { source, target, report, .. } = self;
        for (key, refusal) in unreadable {
            report.unreadable(&key, refusal)?;
        }
        for _ in 0..ATTEMPTS {
            let mut again = Vec::new();
            for batch in batches(&strings) {
                let mut writes = ImportBatch::new(self.keep_existing);
                for (listed, outcome) in
                    batch.iter().zip(source.read(batch).await.map_err(CopyStop::Source)?)
                {
                    let key = &listed.key;
                    match outcome {
                        ReadOutcome::Read(value, expiry) => {
                            writes.add(key, key, Some(&value), expiry)
                        }
                        ReadOutcome::Vanished => report.vanished(),
                        ReadOutcome::Changed => again.push(listed.clone()),
                        ReadOutcome::OtherType => others.push(key.clone()),
                        ReadOutcome::Refused(refusal) => report.unreadable(key, refusal)?,
                    }
                }
                let written =
                    writes.send(target, &mut report.tally).await.map_err(CopyStop::Target)?;
                report.written(written)?;
            }
            let types = source.types(&others).await.map_err(CopyStop::Source)?;
            for (key, kind) in others.drain(..).zip(types) {
                match kind {
                    Reply::Status(kind) if kind == "none" => report.vanished(),
                    // Its size is not known, so it gets a batch of its own.
                    Reply::Status(kind) if kind == "string" => {
                        again.push(Listed { key, size: BATCH_BYTES })
                    }
                    Reply::Status(kind) => report.other_type(kind),
                    Reply::Error(refusal) => report.unreadable(&key, refusal)?,
                    _ => return Err(CopyStop::Source(Error::Protocol("expected a type".into()))),
                }
            }
            strings = again;
        }
        for Listed { key, .. } in strings {
            report.failed(&key, "it changed at the source each time that it was read");
        }
        Ok(())
    }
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
