//! The commit pipeline: the one road that revisions take from their commands to being durable.
//!
//! A writer numbers its revision and leaves it in its thread's lane. From time to time the lanes are
//! collected, in the order of the numbers, into the change feed and the open batch. A *sink* closes
//! that batch, stores it, and reports "durable through revision N" or "lost after N". The sinks are a
//! single server's log and a cluster's Raft. In memory-only mode there is none.
//!
//! - `journal`: what the keyspace gives its revisions to
//! - `pipeline`: taking revisions, and collecting them. `sink`: closing batches, and the sink's reports
//! - `lanes`: numbering revisions, and merging them. `batch`: a run of them, as a sink gets it
//! - `group`: group commit, which decides when a batch is due
//! - `watermark`: what the sink has reported, which replies and messages wait for
//! - `undo`: the way back from revisions that may yet be lost
//! - `record`: the bytes of a batch. `chunked`: bytes that refer to large values
//!
//! Invariants:
//! 1. A revision is numbered while its keys are locked, so the numbers give an order that replays to
//!    the same data. Each number that is taken is collected exactly once.
//! 2. Each batch begins where the one before it ended, and batches become durable in that order.
//! 3. A revision's undo record is kept until the revision is durable.
//! 4. A lost revision is undone before anyone hears that it is settled, and a later revision that a
//!    reply could mistake for it gets another number or another watermark.
//!
//! Locks are taken in this order: the keyspace's, the batch queue, and then a lane or the feed's.

pub mod batch;
pub mod chunked;
mod group;
pub mod journal;
mod lanes;
pub mod pipeline;
pub mod record;
pub mod sink;
pub mod undo;
pub mod watermark;
