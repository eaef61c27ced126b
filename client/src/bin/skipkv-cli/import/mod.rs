//! `import`: records from a file to the server, with an account of every row. `live` takes them
//! from a running server instead.

mod args;
mod batch;
mod live;
mod tally;

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, SeekFrom, Write};

use indicatif::{ProgressBar, ProgressStyle};
use skipkv_client::{Client, Options};

pub use self::args::Args;
use self::batch::{Batch, Stop};
use self::tally::Tally;
use crate::failure::{Failure, say};
use crate::output::Output;
use crate::records::{Reader, gzip};

/// `db` is the database that the user chose, if any. `options` selects it already.
pub async fn run(
    options: &Options,
    db: Option<u32>,
    args: Args,
    output: &mut Output,
) -> Result<(), Failure> {
    if let Some(url) = &args.live.from {
        return live::run(url, options, db, &args, output).await;
    }
    let (input, size) = open(&args)?;
    let mut client = options.connect().await?;
    client.ping().await?;
    let progress = progress_bar(size);
    let mut tally = Tally::default();
    let (outcome, notes) = match Reader::new(progress.wrap_read(input), args.settings()) {
        Ok(mut reader) => {
            let outcome = load(&mut reader, &mut client, args.keep_existing, &mut tally).await;
            (outcome, reader.notes())
        }
        Err(bad) => (Err(Stop::from(bad)), Vec::new()),
    };
    progress.finish_and_clear();
    for note in notes.iter().filter(|_| tally.total() > 0) {
        say("note", note);
    }
    let summary =
        if output.json { format!("{{{}}}", tally.json_fields("row")) } else { tally.text("row") };
    let written = writeln!(output, "{summary}").and_then(|()| output.flush());
    match outcome {
        Ok(()) => Ok(written?),
        Err(stop) => Err(stop.into_failure(&tally)),
    }
}

/// The input, and its size if that is known.
fn open(args: &Args) -> Result<(Box<dyn Read>, Option<u64>), Failure> {
    let Some(path) = args.file.as_ref().filter(|path| path.as_os_str() != "-") else {
        if args.file.is_none() && io::stdin().is_terminal() {
            return Err(Failure::Unusable("name a file to import, or pipe one in".into()));
        }
        return Ok((Box::new(io::stdin()), None));
    };
    // The usual message would repeat the name, and with it any password.
    if path.to_string_lossy().contains("://") && !path.exists() {
        return Err(Failure::Unusable("to copy from a server, put --from before its URL".into()));
    }
    let unreadable = |error| Failure::Unusable(format!("cannot read {}: {error}", path.display()));
    let mut file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(unreadable(io::ErrorKind::IsADirectory.into()));
    }
    // Damage shows only at the end of gzip data, when wrong rows would be in already.
    if metadata.is_file() {
        let start = file.stream_position().map_err(unreadable)?;
        gzip::verify(&file).map_err(|bad| Stop::from(bad).into_failure(&Tally::default()))?;
        file.seek(SeekFrom::Start(start)).map_err(unreadable)?;
    }
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}

/// It is drawn only if standard error is a terminal.
fn progress_bar(size: Option<u64>) -> ProgressBar {
    let (bar, template) = match size {
        Some(size) => (ProgressBar::new(size), "{wide_bar} {bytes} of {total_bytes}, {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {bytes} read, {bytes_per_sec}"),
    };
    bar.with_style(ProgressStyle::with_template(template).expect("the template is valid"))
}

async fn load(
    reader: &mut Reader<'_>,
    client: &mut Client,
    keep_existing: bool,
    tally: &mut Tally,
) -> Result<(), Stop> {
    loop {
        let mut batch = Batch::default();
        let more = loop {
            match reader.read() {
                Ok(Some(record)) => batch.add(record, keep_existing),
                other => break other.map(|_| false),
            }
            if batch.is_full() {
                break Ok(true);
            }
        };
        // The rows before a bad one go in too, so that its line is the place to resume.
        batch.send(client, tally).await?;
        if !more? {
            return Ok(());
        }
    }
}
