//! `backup`: all of a server's data at one instant, in a file for `skipkv-server restore`.

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::fs::{AtFlags, CWD, linkat};
use skipkv_client::{Client, Error, Options, Pipeline, Reply};
use tempfile::NamedTempFile;

use crate::args::backup::BackupArgs;
use crate::escape;
use crate::failure::Failure;
use crate::output::Output;

/// This many requests keep a distant server busy. Only one reply at a time is in memory.
const REQUESTS_AT_ONCE: usize = 64;

#[derive(Default)]
struct Totals {
    keys: u64,
    bytes: u64,
}

pub async fn run(options: &Options, args: BackupArgs, output: &mut Output) -> Result<(), Failure> {
    let path = &*args.file;
    let cannot_write = |cause: io::Error| match cause.kind() {
        ErrorKind::AlreadyExists => Failure::Failed(format!("{path:?} exists; give a new name")),
        _ => Failure::Failed(format!("cannot write {path:?}: {cause}")),
    };
    if path == "-" {
        return Err(Failure::Unusable("a backup goes to a file, not to standard output".into()));
    } else if path.symlink_metadata().is_ok() {
        return Err(cannot_write(ErrorKind::AlreadyExists.into()));
    }
    let directory = path.parent().filter(|parent| *parent != "").unwrap_or(Path::new("."));
    // The draft has no name, so nothing is left of it however the program ends.
    let mut draft = tempfile::tempfile_in(directory).map_err(cannot_write)?;
    let write = |bytes: &[u8]| draft.write_all(bytes).map_err(cannot_write);
    let Totals { keys, bytes } = download(&mut options.connect().await?, write).await?;
    publish(draft, directory, path).map_err(cannot_write)?;
    match File::open(directory).and_then(|directory| directory.sync_all()) {
        // Some network file systems cannot sync a directory.
        Err(cause) if matches!(cause.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {}
        synced => synced.map_err(cannot_write)?,
    }
    if output.json {
        let file = escape::json(path.as_os_str().as_encoded_bytes());
        writeln!(output, r#"{{"file":{file},"keys":{keys},"bytes":{bytes}}}"#)?;
    } else {
        let unit = if keys == 1 { "key" } else { "keys" };
        writeln!(output, "backed up {keys} {unit} to {path:?}, {}", ByteSize(bytes))?;
    }
    Ok(())
}

/// Puts the draft on disk under a name that must be new.
fn publish(mut draft: File, directory: &Path, path: &Path) -> io::Result<()> {
    // A file system that keeps no modes refuses this.
    let _ = draft.set_permissions(Permissions::from_mode(0o600));
    draft.sync_all()?;
    let unnamed = format!("/proc/self/fd/{}", draft.as_raw_fd());
    if linkat(CWD, unnamed, CWD, path, AtFlags::SYMLINK_FOLLOW).is_ok() {
        return Ok(());
    }
    // Network file systems cannot name such a file, so there it is copied.
    let mut copy = NamedTempFile::new_in(directory)?;
    draft.rewind()?;
    io::copy(&mut draft, copy.as_file_mut())?;
    copy.as_file().sync_all()?;
    copy.persist_noclobber(path).map(drop).map_err(|failure| failure.error)
}

async fn download(
    client: &mut Client,
    mut write: impl FnMut(&[u8]) -> Result<(), Failure>,
) -> Result<Totals, Failure> {
    client.raw(["BACKUP", "START"]).await.and_then(Reply::into_result).map_err(explain)?;
    let template = "{bar:30} {human_pos} of about {human_len} keys, {msg}, in {elapsed}";
    let progress = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template(template).expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear);
    let mut requests = Pipeline::new();
    for _ in 0..REQUESTS_AT_ONCE {
        requests.raw(["BACKUP", "NEXT"]);
    }
    let (mut totals, mut is_complete) = (Totals::default(), false);
    while !is_complete {
        let take = |reply: Reply| {
            let parts = match reply.into_result()? {
                Reply::Nil => {
                    is_complete = true;
                    return Ok(());
                }
                Reply::Array(parts) => parts,
                _ => Vec::new(),
            };
            let [Reply::Bytes(bytes), Reply::Integer(keys), Reply::Integer(expected)] = &parts[..]
            else {
                return Err(Error::Protocol("expected a part of a backup".into()).into());
            };
            totals.keys = keys.unsigned_abs();
            totals.bytes += bytes.len() as u64;
            progress.set_length(expected.unsigned_abs());
            progress.set_position(totals.keys);
            progress.set_message(ByteSize(totals.bytes).to_string());
            write(bytes)
        };
        client.run_each(&requests, take).await?;
    }
    Ok(totals)
}

fn explain(error: Error) -> Failure {
    match error {
        Error::Server(text) if text.starts_with("ERR unknown command") => Failure::Failed(
            "this server has no BACKUP command; it is an older skipkv, or not skipkv".into(),
        ),
        other => other.into(),
    }
}
