//! What commands have set up on a connection.

use super::CommandKind;
use crate::{Pipeline, Reply};

/// Keeps a connection that authenticates over and over from filling the memory.
const MOST_SETTINGS: usize = 64;

#[derive(Default)]
pub(super) struct Session {
    /// The requests that set up another connection in the same way.
    settings: Vec<(CommandKind, Vec<u8>)>,
    /// Some setting is missing from that list.
    is_incomplete: bool,
    pub(super) in_transaction: bool,
    pub(super) is_watching: bool,
}

impl Session {
    /// Whether another connection could take this one's place with nothing lost.
    pub(super) fn can_move(&self) -> bool {
        !(self.in_transaction || self.is_watching || self.is_incomplete)
    }

    pub(super) fn setup(&self) -> Pipeline {
        let mut setup = Pipeline::new();
        for (kind, request) in &self.settings {
            setup.push_encoded(*kind, request);
        }
        setup
    }

    pub(super) fn note(&mut self, kind: CommandKind, request: &[u8], reply: &Reply) {
        let failure = if let Reply::Error(message) = reply { Some(message) } else { None };
        match (kind, failure) {
            (CommandKind::Exec | CommandKind::Discard, None) => self.end_transaction(),
            (CommandKind::Exec, Some(message)) if message.starts_with("EXECABORT") => {
                self.end_transaction();
            }
            // It is unknown whether a watch outlasts a refused `EXEC`, so the watch is assumed to
            // remain.
            (CommandKind::Exec, Some(_)) => self.in_transaction = false,
            (_, Some(_)) => {}
            (CommandKind::Reset, None) => {
                *self = Self { settings: vec![(kind, request.into())], ..Self::default() };
            }
            (CommandKind::Multi, None) => self.in_transaction = true,
            (CommandKind::Watch, None) => self.is_watching = true,
            (CommandKind::Unwatch, None) if !self.in_transaction => self.is_watching = false,
            // The command was only queued, so it has not taken effect yet.
            (CommandKind::Select | CommandKind::Setting, None) if self.in_transaction => {
                self.is_incomplete = true;
            }
            (CommandKind::Select | CommandKind::Setting, None) => self.keep(kind, request),
            _ => {}
        }
    }

    fn end_transaction(&mut self) {
        (self.in_transaction, self.is_watching) = (false, false);
    }

    fn keep(&mut self, kind: CommandKind, request: &[u8]) {
        if kind == CommandKind::Select {
            self.settings.retain(|(earlier, _)| *earlier != CommandKind::Select);
        }
        if self.settings.len() < MOST_SETTINGS {
            self.settings.push((kind, request.into()));
        } else {
            self.is_incomplete = true;
        }
    }
}
