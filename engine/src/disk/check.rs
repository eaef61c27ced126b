//! `skipkv-server check`: reports on a data directory, and salvages what precedes any damage.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::device::Disk;
use super::directory::Directory;
use super::error::{During, Error};
use super::format::Kind;
use super::origin::{FileTime, refuse_unrelated_files, refuse_unrestored_data};
use super::raft;
use super::reader::Ending;
use super::replay::{Contents, Findings};
use super::restore::{Backup, fail, require_unused};
use super::writer::{Frame, write_first_log};
use crate::commit::record::{Checkpoint, Record};

/// Verify every checksum in a data directory or a backup, without changing it
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "\
Exits 0 if a server would open the data directory, the backup is whole or the salvage was
written, 1 if there is damage, and 2 if the work could not be done.
With --backup, damage always gives 1.

Examples:
  skipkv-server check /var/lib/skipkv
  skipkv-server check /var/lib/skipkv --salvage /var/lib/skipkv-salvaged
  skipkv-server check monday.skv")]
pub struct Check {
    /// A data directory that no server is using, or a backup
    path: PathBuf,

    /// Copy everything that precedes the first damage into this new data directory
    #[arg(long, value_name = "NEW_DIRECTORY")]
    salvage: Option<PathBuf>,

    /// Read a directory of copied snapshots: they need no log, and nothing is salvaged from a damaged one
    #[arg(long)]
    backup: bool,
}

impl Check {
    pub fn run(&self) -> ExitCode {
        let outcome = if self.path.is_file() { self.check_file() } else { self.check_directory() };
        outcome.unwrap_or_else(|error| fail(&error))
    }

    // With nobody reading a report, the exit code still tells the result.
    fn check_directory(&self) -> Result<ExitCode, Error> {
        let report = self.examine()?;
        let _ = report.print(self, &mut io::stdout().lock());
        Ok(ExitCode::from(u8::from(report.damage.is_some() && self.target(&report).is_none())))
    }

    fn check_file(&self) -> Result<ExitCode, Error> {
        if self.salvage.is_some() {
            return Err(Error::NotADirectory(self.path.clone()));
        }
        let summary = Backup::open(&self.path)?.read(|_| Ok(()))?;
        let _ = writeln!(io::stdout(), "{summary}\nok: the backup is whole");
        Ok(ExitCode::SUCCESS)
    }

    fn examine(&self) -> Result<Report, Error> {
        let source = Directory::inspect(&self.path)?;
        let mut contents = Contents::list(&source)?;
        contents.is_backup = self.backup;
        if contents.is_empty() {
            refuse_unrestored_data(&source)?;
        } else if !contents.is_of_member && !contents.is_erased {
            refuse_unrelated_files(&source, self.backup)?;
        }
        let verify = || Report::of(&source, &contents, |_| Ok(()));
        let Some(target) = self.salvage.as_ref().filter(|_| !contents.is_empty()) else {
            return verify();
        };
        if self.backup
            && let report @ Report { damage: Some(_), .. } = verify()?
        {
            return Ok(report);
        }
        let target = Directory::claim(target).map_err(|error| match error {
            // Perhaps by this very process, if both paths lead to one directory.
            Error::InUse(path) => Error::Occupied(path),
            other => other,
        })?;
        salvage(&source, &contents, &target)
    }

    /// Where the data of this report was salvaged to.
    fn target(&self, report: &Report) -> Option<&Path> {
        self.salvage.as_deref().filter(|_| !(self.backup && report.damage.is_some()))
    }
}

/// Reads a single server's directory or a member's.
pub fn replay(
    disk: &dyn Disk,
    contents: &Contents,
    findings: &mut Vec<Findings>,
    visit: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    // A single server's files count until its first snapshot as a member has replaced them.
    if contents.is_of_member && contents.last_log().is_none() {
        raft::replay(disk, findings, visit)
    } else {
        contents.replay(disk, findings, visit)
    }
}

/// Writes the good frames of `source` as the first log of `target`. That starts a new history, since
/// the old one may have gone on differently.
pub fn salvage(source: &dyn Disk, contents: &Contents, target: &dyn Disk) -> Result<Report, Error> {
    require_unused(target)?;
    let (mut frame, history) = (Frame::default(), rand::random());
    write_first_log(target, |log| {
        Report::of(source, contents, |payload| {
            frame.clear();
            for record in Record::decode(payload) {
                frame.push(match record {
                    Record::Checkpoint(old) => Record::Checkpoint(Checkpoint { history, ..old }),
                    Record::Revision(..) | Record::Keys(_) => record,
                    // No cursor is good in the new history.
                    _ => continue,
                });
            }
            log.write(&mut frame).during("write to", target.path())
        })
    })
}

pub struct Report {
    findings: Vec<Findings>,
    damage: Option<Error>,
    is_erased: bool,
}

impl Report {
    fn of(
        disk: &dyn Disk,
        contents: &Contents,
        visit: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let mut findings = Vec::new();
        let damage = match replay(disk, contents, &mut findings, visit) {
            Ok(()) => None,
            Err(error) if error.is_damage() => Some(error),
            Err(error) => return Err(error),
        };
        Ok(Self { findings, damage, is_erased: contents.is_erased })
    }

    fn print(&self, check: &Check, out: &mut impl Write) -> io::Result<()> {
        let salvaged_to = check.target(self);
        for found @ &Findings { id, size, good_size, effects, ending, .. } in &self.findings {
            let unit = if id.kind == Kind::Snapshot { "keys" } else { "changes" };
            write!(out, "{id}: {size} bytes, {effects} {unit}")?;
            let rest = size - good_size;
            match ending {
                Ending::Open | Ending::Sealed => {}
                Ending::Torn => write!(out, ", then a torn tail of {rest} bytes")?,
                Ending::Damaged(_) if rest == 0 => write!(out, ", then it breaks off")?,
                Ending::Damaged(_) => write!(out, ", then damage in the last {rest} bytes")?,
            }
            writeln!(out, "{}", FileTime::of(found, &check.path.join(id.name())))?;
        }
        if self.is_erased {
            writeln!(out, "no data: a .flush file marks an unfinished FLUSHALL")?;
        }
        match (&self.damage, salvaged_to) {
            (None, _) if check.backup => writeln!(out, "ok: the backup is whole")?,
            (None, _) => writeln!(out, "ok: a server will open this data directory")?,
            (Some(damage), None) => writeln!(out, "not ok: {}", damage.with_remedy())?,
            (Some(damage), Some(_)) => writeln!(out, "not ok: {damage}")?,
        }
        if let Some(target) = salvaged_to {
            let effects: u64 = self.findings.iter().map(|file| file.effects).sum();
            writeln!(out, "salvaged {effects} keys and changes into {target:?}")?;
        }
        Ok(())
    }
}
