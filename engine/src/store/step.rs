//! The state that something had before a write, by which the write can be undone.

use std::sync::Arc;

use skipkv_collections::record::Saved;

use super::database::Table;
use crate::key::Db;

/// One step back.
pub(crate) enum UndoStep {
    Key(Db, Saved),
    /// The table that a flush swapped out.
    Table(Db, Arc<Table>),
}
