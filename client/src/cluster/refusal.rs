//! The error replies that only a member of a cluster gives.

use crate::Reply;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MemberRefusal {
    /// The command did not run, and the leader would run it.
    NotRun,
    /// The command may or may not take effect, and the connection is closing.
    Uncertain,
}

impl MemberRefusal {
    pub(crate) fn of(reply: &Reply) -> Option<Self> {
        let Reply::Error(message) = reply else { return None };
        Self::in_message(message)
    }

    pub(crate) fn in_message(message: &str) -> Option<Self> {
        let aborted = message.strip_prefix("EXECABORT Transaction discarded because of: ");
        let message = aborted.unwrap_or(message);
        match message.split(' ').next()? {
            // A replica of Redis names no leader. The address is never taken from this message,
            // since a script can write any text.
            "READONLY" if message.contains("The leader is at ") => Some(Self::NotRun),
            "CLUSTERDOWN" => Some(Self::NotRun),
            "UNCERTAIN" => Some(Self::Uncertain),
            _ => None,
        }
    }
}
