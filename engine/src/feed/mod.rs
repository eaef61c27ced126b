//! The change feed: the latest revisions, for clients to read from a cursor, and those who wait for more.
//!
//! - `history`: the revisions. `cursor`: places in it, and which ones can be honoured.
//! - `stamps`: how old the revisions are. `flushes`: which of their values are no longer shown.
//! - `recorder`: taking revisions in. `reader`: reading them, and waiting for more.
//!
//! Invariants:
//! 1. Nothing is kept until somebody asks for a cursor, nor once every cursor is too old. While a
//!    history is kept, whoever locks it finds every revision whose writes a command could have seen.
//! 2. The commit pipeline numbers the revisions and passes them on. With a log they may yet be undone,
//!    so a reply that shows one waits until it is durable, as any read does.
//! 3. A revision is added, and the readers that it concerns are woken, under one lock. So nothing has
//!    happened in the range of a reader that has not been woken, however far the history has moved.

mod cursor;
mod flushes;
mod history;
mod reader;
mod recorder;
mod stamps;

pub(crate) use self::cursor::Lineage;
pub use self::cursor::{Compacted, Cursor, Run};
pub use self::reader::{FeedTicket, KeptTicket, TicketProgress};
pub(crate) use self::recorder::Upstream;
pub use self::recorder::{Feed, SavedHistory};
