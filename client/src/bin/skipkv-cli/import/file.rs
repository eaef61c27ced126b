//! `import FILE`: opening the input, progress and the summary.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, SeekFrom, Write};
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};
use skipkv_client::records::{self, Notes, Settings, gzip};
use skipkv_client::{Options, flags};

use super::loader::Loader;
use super::tally::left_out;
use crate::args::import::ImportArgs;
use crate::failure::{Failure, say};
use crate::output::Output;

type ImportInput = Box<dyn Read + Send>;

pub async fn run(options: &Options, args: &ImportArgs, output: &mut Output) -> Result<(), Failure> {
    let (input, size) = open(args.file.as_deref())?;
    let mut client = options.connect().await?;
    client.ping().await?;
    let (progress, template) = match size {
        Some(size) => (ProgressBar::new(size), "{wide_bar} {bytes} of {total_bytes}, {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {bytes} read, {bytes_per_sec}"),
    };
    progress.set_style(ProgressStyle::with_template(template).expect("the template is valid"));
    let input = progress.wrap_read(input);
    let name = args.file.as_deref().and_then(Path::file_name).unwrap_or_default();
    let settings =
        Settings { name: name.to_string_lossy().to_lowercase(), ..args.settings.clone() };
    let mut loader = Loader::new(client, flags::database(options), args);
    // The loader blocks on the server, so it needs a thread other than the runtime's.
    let load = tokio::task::spawn_blocking(move || {
        let mut notes = Notes::default();
        let read = records::read(input, settings, &mut notes, &mut |record| loader.add(record));
        (loader.finish(read), loader.tally, loader.passed_over, notes)
    });
    let (outcome, tally, passed_over, notes) = load.await.expect("reading never panics");
    progress.finish_and_clear();

    for note in notes.lines().filter(|_| outcome.is_ok() || tally.total() > 0) {
        say("note", note);
    }
    let summary = if output.json {
        let (written, leased) = (tally.json_fields("row"), notes.leased);
        format!(r#"{{{written},"leased":{leased},"other_databases":{passed_over}}}"#)
    } else {
        tally.text("row")
            + &left_out(notes.leased, "with a lease; --lease-ttl SECONDS imports such keys")
            + &left_out(passed_over, "of other databases")
    };
    let written = writeln!(output, "{summary}").and_then(|()| output.flush());
    outcome?;
    Ok(written?)
}

/// The input, and its size if that is known.
fn open(path: Option<&Path>) -> Result<(ImportInput, Option<u64>), Failure> {
    let usage = |message: &str| Err(Failure::Unusable(message.into()));
    let opened = match path {
        None if io::stdin().is_terminal() => return usage("name a file to import, or pipe one in"),
        // The usual message would repeat the name, and with it any password.
        Some(path) if path.to_string_lossy().contains("://") && !path.exists() => {
            return usage("to copy from a server, put --from before its URL");
        }
        Some(path) if path.as_os_str() != "-" => File::open(path).and_then(open_file),
        _ => open_stream(Box::new(io::stdin())),
    };
    opened.map_err(|error| match error.kind() {
        io::ErrorKind::Other => Failure::Failed(format!("{error}. Nothing was imported.")),
        _ => {
            let name = path.unwrap_or("standard input".as_ref()).display();
            Failure::Unusable(format!("cannot read {name}: {error}"))
        }
    })
}

/// Damage shows only at the end of gzip data, so that is read once before any row is imported.
fn open_file(mut file: File) -> io::Result<(ImportInput, Option<u64>)> {
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return open_stream(Box::new(file));
    }
    let start = SeekFrom::Start(file.stream_position()?);
    if magic(&file)? == gzip::MAGIC {
        file.seek(start)?;
        gzip::verify(&file).map_err(|bad| io::Error::other(bad.cause))?;
    }
    file.seek(start)?;
    Ok((Box::new(file), Some(metadata.len())))
}

/// A pipe cannot be read twice, so gzip data from one is kept in a file that has no name.
fn open_stream(mut stream: ImportInput) -> io::Result<(ImportInput, Option<u64>)> {
    let magic = magic(&mut stream)?;
    let is_gzip = magic == gzip::MAGIC;
    let mut stream = io::Cursor::new(magic).chain(stream);
    if !is_gzip {
        return Ok((Box::new(stream), None));
    }
    let copy = tempfile::tempfile().and_then(|mut file| {
        io::copy(&mut stream, &mut file)?;
        file.rewind().map(|()| file)
    });
    open_file(copy.map_err(|error| {
        io::Error::other(format!("cannot keep the gzip data in TMPDIR to check it: {error}"))
    })?)
}

fn magic(input: impl Read) -> io::Result<Vec<u8>> {
    let mut magic = Vec::new();
    input.take(gzip::MAGIC.len() as u64).read_to_end(&mut magic).map(|_| magic)
}
