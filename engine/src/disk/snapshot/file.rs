//! Writing a snapshot's frames while commands go on.

use std::io;
use std::ops::ControlFlow::{Break, Continue};

use crate::commit::record::{Checkpoint, Record};
use crate::commit::sink::SnapshotCut;
use crate::disk::history;
use crate::disk::writer::{Frame, Writer};
use crate::store::rules::RemovalRules;
use crate::txn::keyspace::Keyspace;
use crate::txn::snapshot::Snapshot;

/// A snapshot file that is being written.
pub(in crate::disk) struct SnapshotFile<'a> {
    pub writer: &'a mut Writer,
    /// It is synced each time it has grown by this much, so that the log's syncs never queue behind
    /// much of it.
    pub sync_every: u64,
}

/// The keys and the feed's history at one instant, which have yet to be written.
pub(in crate::disk) struct CutSnapshot<'a> {
    keys: Snapshot<'a>,
    cut: SnapshotCut,
    rules: RemovalRules,
}

impl<'a> CutSnapshot<'a> {
    /// `cut` runs at the snapshot's instant, while writers wait, and may give up. Whatever else it
    /// gives is handed back even if the snapshot cannot begin.
    pub fn begin<T>(
        keyspace: &'a Keyspace,
        cut: impl FnOnce() -> Option<(SnapshotCut, T)>,
    ) -> Option<(io::Result<CutSnapshot<'a>>, T)> {
        let (mut made, mut rules) = (None, RemovalRules::default());
        let keys = keyspace.begin_snapshot(|| {
            made = cut();
            let revision = made.as_ref()?.0.revision;
            rules = keyspace.rules_at(revision);
            Some(revision)
        });
        let (cut, other) = made?;
        let keys = keys.ok_or_else(|| io::Error::other("the keys could not be read"));
        Some((keys.map(|keys| CutSnapshot { keys, cut, rules }), other))
    }

    pub fn revision(&self) -> u64 {
        self.cut.revision
    }

    /// The run that makes the revisions after it, or 0 if the feed keeps no history.
    pub fn run(&self) -> u64 {
        self.cut.history.as_ref().map_or(0, |history| history.run)
    }

    /// Writes all but the closing frame. `members` is a member's encoded Raft state. `go_on` is asked
    /// before each frame of keys, and can end the work.
    pub fn write(
        self,
        mut file: SnapshotFile,
        checkpoint: Checkpoint,
        members: Option<&[u8]>,
        mut go_on: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        let CutSnapshot { keys, cut, rules } = self;
        assert_eq!(
            checkpoint.revision, cut.revision,
            "a snapshot names the revision that it shows"
        );
        let mut frame = Frame::default();
        frame.push(Record::Checkpoint(checkpoint));
        frame.push(Record::Time(cut.time));
        if let Some(members) = members {
            frame.push(Record::Members(members));
            frame.push(Record::Rules(rules));
        }
        if let Some(past) = cut.history {
            history::push_all(past, cut.time, &mut frame, |frame| file.write(frame))?;
        }
        let mut written = Ok(());
        _ = keys.write(|effects| {
            written = go_on().and_then(|()| {
                frame.push(Record::Keys(effects));
                file.write(&mut frame)
            });
            if written.is_ok() { Continue(()) } else { Break(()) }
        });
        written
    }
}

impl SnapshotFile<'_> {
    /// Writes a frame, and empties it.
    pub fn write(&mut self, frame: &mut Frame) -> io::Result<()> {
        let start = self.writer.end.offset;
        self.writer.write(frame)?;
        frame.clear();
        if self.writer.end.offset / self.sync_every > start / self.sync_every {
            self.writer.file.sync()?;
        }
        Ok(())
    }
}
