//! `skipkv-server restore`: checks a backup, and makes a data directory of it.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::device::{Disk, DiskFile};
use super::directory::Directory;
use super::error::{During, Error};
use super::format::{FILE_HEADER_LEN, FileId, Kind};
use super::origin::FileTime;
use super::reader::Ending;
use super::replay::{Contents, Findings, Progress, Source};
use super::writer::{Frame, write_first_log};
use crate::commit::record::{Checkpoint, Position, Record};
use crate::key::order::KeyOrder;

/// Make a new data directory from a backup
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "\
Exits 0 if the data directory was written, 1 if the backup is damaged, and 2 if the work
could not be done.

Example:
  skipkv-cli backup monday.skv
  skipkv-server restore monday.skv --data-dir /var/lib/skipkv-restored")]
pub struct Restore {
    /// A file from `skipkv-cli backup`, or a copy of a snapshot
    file: PathBuf,

    /// The data directory to make; it must hold no skipkv data
    #[arg(long, value_name = "NEW_DIRECTORY")]
    data_dir: PathBuf,
}

impl Restore {
    pub fn run(&self) -> ExitCode {
        self.restore().map_or_else(|error| fail(&error), |()| ExitCode::SUCCESS)
    }

    fn restore(&self) -> Result<(), Error> {
        let backup = Backup::open(&self.file)?;
        // Checking a large backup takes a while, so a wrong directory is refused before that too.
        if self.data_dir.exists() {
            require_unused(&Directory::inspect(&self.data_dir)?)?;
        }
        let summary = backup.read(|_| Ok(()))?;
        // With nobody reading the report, the exit code still tells the result.
        let _ = writeln!(io::stdout(), "{summary}");
        let target = Directory::claim(&self.data_dir)?;
        require_unused(&target)?;
        write_first_log(&target, |log| {
            let mut frame = Frame::default();
            frame.push(Record::Checkpoint(Checkpoint::start(None, 0, summary.order)));
            log.write(&mut frame).during("write to", target.path())?;
            backup.read(|payload| {
                frame.clear();
                for keys in Record::decode(payload).filter(|one| matches!(one, Record::Keys(_))) {
                    frame.push(keys);
                }
                log.write(&mut frame).during("write to", target.path())
            })
        })?;
        let _ = writeln!(io::stdout(), "restored into {:?}", self.data_dir);
        Ok(())
    }
}

/// Reports an error. The exit code is 1 for damage, and 2 for anything else.
pub(super) fn fail(error: &Error) -> ExitCode {
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::from(if error.is_damage() { 1 } else { 2 })
}

pub(super) fn require_unused(target: &dyn Disk) -> Result<(), Error> {
    let is_unused = Contents::list(target)?.is_empty();
    if is_unused { Ok(()) } else { Err(Error::Occupied(target.path().into())) }
}

/// A snapshot file under any name.
pub(super) struct Backup<'a> {
    path: &'a Path,
    file: File,
    id: FileId,
}

/// What a whole backup holds.
pub(super) struct Summary<'a> {
    path: &'a Path,
    found: Findings,
    order: KeyOrder,
}

impl<'a> Backup<'a> {
    pub fn open(path: &'a Path) -> Result<Backup<'a>, Error> {
        let refuse = |cause| Err(Error::NoBackup { path: path.into(), cause });
        // Opening a named pipe would wait for its other end.
        let metadata = path.metadata().during("open", path)?;
        if metadata.is_dir() {
            return refuse("it is a directory; name one file, or use `check --salvage`");
        } else if !metadata.is_file() {
            return refuse("it is not a regular file; save it as one first");
        }
        let (file, mut header) = (File::open(path).during("open", path)?, [0; FILE_HEADER_LEN]);
        DiskFile::read(&file, &mut header, 0).during("read", path)?;
        match FileId::of_header(&header) {
            Some(id) if id.kind == Kind::Snapshot => Ok(Backup { path, file, id }),
            Some(_) => refuse("it is a log, which is only a part of a data directory"),
            None if metadata.len() == 0 => refuse("it is empty"),
            None => refuse(
                "it does not start like one; unpack a compressed file first, and load an export \
                 with `skipkv-cli import`",
            ),
        }
    }

    /// Gives `visit` each frame's payload. It fails unless the whole file is sound.
    pub fn read(
        &self,
        mut visit: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<Summary<'a>, Error> {
        let Backup { path, ref file, id } = *self;
        let size = file.size().during("read", path)?;
        let source = Source { file, path, id, size };
        let mut order = KeyOrder::Numeric;
        let visit = |payload: &[u8]| {
            if let Some(Record::Checkpoint(checkpoint)) = Record::decode(payload).next() {
                order = checkpoint.order();
            }
            visit(payload)
        };
        let found = source.read_records(Position::default(), &mut Progress::new(size), visit)?;
        let fault = match found.ending {
            Ending::Sealed => return Ok(Summary { path, found, order }),
            Ending::Damaged(fault) => fault,
            Ending::Open | Ending::Torn => "it breaks off before its closing frame",
        };
        Err(Error::Damaged { path: path.into(), offset: found.good_size, fault })
    }
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Summary { path, found: found @ Findings { size, effects, .. }, order } = self;
        write!(out, "{path:?}: {size} bytes, {effects} keys{}", FileTime::of(found, path))?;
        match order {
            KeyOrder::Numeric => Ok(()),
            KeyOrder::Bytes => write!(out, ", for a server with --key-order bytes"),
        }
    }
}
