//! Why a data directory cannot be used.

use std::io;
use std::path::PathBuf;

use super::format::VERSION;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {path:?}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },

    #[error(
        "{0:?} is in use by another skipkv process; stop that one or use another data directory"
    )]
    InUse(PathBuf),

    #[error("{0:?} was replaced by a directory that holds other skipkv files")]
    Replaced(PathBuf),

    #[error(
        "{marker:?} marks an unfinished FLUSHALL, but {file} was put beside it; remove the marker \
         to load that data, or the other files to start empty"
    )]
    BesideMarker { marker: PathBuf, file: String },

    #[error("{path:?} is damaged at offset {offset}: {fault}")]
    Damaged { path: PathBuf, offset: u64, fault: &'static str },

    #[error("{0:?} is missing")]
    Missing(PathBuf),

    #[error(
        "{path:?} has format version {version}, and this skipkv reads up to version {VERSION}; \
         use a newer skipkv"
    )]
    Newer { path: PathBuf, version: u32 },

    #[error("{path:?} uses database {db}; start with --databases {} or more", u32::from(*db) + 1)]
    TooFewDatabases { path: PathBuf, db: u16 },

    #[error(
        "{0:?} belongs to a member of a cluster; start it with its --member-id and --cluster, or \
         make a single server's copy with `skipkv-server check DIRECTORY --salvage NEW_DIRECTORY`"
    )]
    OfMember(PathBuf),

    #[error("{path:?} belongs to member {member}; give that --member-id, or another --data-dir")]
    OtherMember { path: PathBuf, member: u64 },

    #[error(
        "{0:?} holds a single server's data, so it can only be the first member of a new cluster; \
         name this member alone in --cluster, leave out --join, and add the others with MEMBER ADD"
    )]
    OfSingleServer(PathBuf),

    #[error(
        "{path:?} is an older copy of member {member}'s directory, and lacks writes or votes that \
         the other members count on; {}",
        how_to_replace(*member)
    )]
    OlderCopy { path: PathBuf, member: u64 },

    #[error(
        "something else changed the files of member {member} while it ran, so it saved its data as \
         {file:?}; {}. If no majority is left, give that file to `skipkv-server restore`",
        how_to_replace(*member)
    )]
    Rescued { file: PathBuf, member: u64 },

    #[error("{file:?} says: {verdict}")]
    Diverged { file: PathBuf, verdict: String },

    #[error("{0:?} holds no skipkv data; give the directory that was the server's --data-dir")]
    NoData(PathBuf),

    #[error("{0:?} already holds skipkv data; give a new data directory")]
    Occupied(PathBuf),

    #[error("{0:?} is a file; `skipkv-server restore` makes a data directory of a backup")]
    NotADirectory(PathBuf),

    #[error(
        "a restore or a salvage into {0:?} was not finished; run it again, or empty the directory"
    )]
    Unfinished(PathBuf),

    #[error(
        "{0:?} is a backup, and not a part of a data directory; check it with `skipkv-server check \
         FILE`, and load it with `skipkv-server restore FILE --data-dir NEW_DIRECTORY`"
    )]
    Unrestored(PathBuf),

    #[error("{path:?} is no backup: {cause}")]
    NoBackup { path: PathBuf, cause: &'static str },

    #[error(
        "{path:?} holds files that do not belong together: {lower} {relation} {highest}. Move away \
         those that you do not want; `skipkv-server check FILE` says when a snapshot was made"
    )]
    Unrelated { path: PathBuf, lower: String, relation: &'static str, highest: String },
}

/// The remedy for a member whose files can no longer be trusted.
pub fn how_to_replace(member: u64) -> String {
    format!(
        "take it out with MEMBER REMOVE {member}, and add it again with --join, an empty directory \
         and a new --member-id"
    )
}

impl Error {
    /// Whether the directory's own contents are at fault.
    pub(super) fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Missing(_) | Self::Unrelated { .. })
            || matches!(self, Self::OlderCopy { .. } | Self::Rescued { .. } | Self::Diverged { .. })
    }

    /// The message, with what to do about damage.
    pub fn with_remedy(&self) -> String {
        if !matches!(self, Self::Damaged { .. } | Self::Missing(_)) {
            return self.to_string();
        }
        format!(
            "{self}. Nothing was changed. Restore a backup, or keep what comes before it with \
             `skipkv-server check DIRECTORY --salvage NEW_DIRECTORY`"
        )
    }

    /// [`with_remedy`](Self::with_remedy) for a member, whose data the others have.
    pub fn with_members_remedy(&self, member: u64) -> String {
        if !matches!(self, Self::Damaged { .. } | Self::Missing(_)) {
            return self.to_string();
        }
        format!(
            "{self}. Nothing was changed. To replace this member, {}. If no majority is left, see \
             `skipkv-server check DIRECTORY --salvage NEW_DIRECTORY`",
            how_to_replace(member)
        )
    }
}

/// Adds to an I/O error what was being done, and to which file.
pub(super) trait During<T> {
    fn during(self, action: &'static str, path: impl Into<PathBuf>) -> Result<T, Error>;
}

impl<T> During<T> for io::Result<T> {
    fn during(self, action: &'static str, path: impl Into<PathBuf>) -> Result<T, Error> {
        self.map_err(|cause| Error::Io { action, path: path.into(), cause })
    }
}
