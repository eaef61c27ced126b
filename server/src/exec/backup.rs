//! A thread that scans the keys for a backup. It stays a few chunks ahead of its client, so the memory
//! that it takes does not grow with the data.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, SendTimeoutError, Sender};
use skipkv_engine::disk::BackupEncoder;
use skipkv_engine::{Effect, Keyspace};
use tokio::sync::{Notify, oneshot};

/// Each one takes a thread, and keeps the old values of keys that change before it has passed them.
pub const MOST_BACKUPS: usize = 4;
pub const CHUNK_BYTES: usize = 256 << 10;
pub const CHUNKS_AHEAD: usize = 8;
/// A client that asks for nothing for this long loses its backup, which frees those old values.
const PATIENCE: Duration = Duration::from_secs(60);

/// A connection's backup. Dropping it ends the thread.
pub struct Backup {
    /// `None` follows the last chunk.
    pub chunks: Receiver<Option<Chunk>>,
    pub progress: Arc<Progress>,
    pub expected_keys: u64,
    pub is_complete: bool,
}

#[derive(Default)]
pub struct Progress {
    /// Notified after each chunk, and when the thread has ended.
    pub changed: Notify,
    pub failure: OnceLock<&'static str>,
}

pub struct Chunk {
    pub bytes: Vec<u8>,
    /// The keys in the backup so far.
    pub keys: u64,
}

/// The thread's end of a [`Backup`]. Its fields are dropped in this order.
pub struct Producer {
    pub chunks: Sender<Option<Chunk>>,
    pub progress: NotifyOnDrop,
    pub chunk_bytes: usize,
    pub client: String,
}

pub struct NotifyOnDrop(pub Arc<Progress>);

impl Drop for NotifyOnDrop {
    fn drop(&mut self) {
        self.0.changed.notify_one();
    }
}

impl Producer {
    pub fn run(&self, keyspace: &Keyspace, tell_revision: oneshot::Sender<u64>) {
        let snapshot = keyspace.begin_backup();
        let _ = tell_revision.send(snapshot.revision);
        let old_values = snapshot.gauge();
        let is_too_large = || !keyspace.budget().has_room_for_old_values(old_values());
        let send = |bytes: &[u8], keys| {
            let mut chunks = bytes.chunks(self.chunk_bytes);
            chunks.try_for_each(|bytes| {
                self.send(Some(Chunk { bytes: bytes.into(), keys }), is_too_large)
            })
        };
        let (mut encoder, start) = BackupEncoder::begin(snapshot.time, keyspace.intended_order());
        let mut keys = 0;
        let is_sent = send(&start, keys).is_continue()
            && snapshot
                .write(|effects| {
                    keys += Effect::decode(effects).count() as u64;
                    send(encoder.keys(effects), keys)
                })
                .is_continue()
            && send(encoder.seal(), keys).is_continue()
            && self.send(None, is_too_large).is_continue();
        match self.progress.0.failure.get() {
            Some(cause) => tracing::warn!("a backup for {} was given up: {cause}", self.client),
            None if is_sent => tracing::info!("made a backup of {keys} keys for {}", self.client),
            None => tracing::info!("{} has left a backup unfinished", self.client),
        }
    }

    fn send(&self, mut chunk: Option<Chunk>, is_too_large: impl Fn() -> bool) -> ControlFlow<()> {
        const LOOK_INTERVAL: Duration = Duration::from_millis(20);
        let (began, Progress { changed, failure }) = (Instant::now(), &*self.progress.0);
        let cause = loop {
            if is_too_large() {
                break "the values that were replaced ahead of it took over a quarter of --max-memory; \
                       try a faster link or disk, or a quieter time";
            } else if began.elapsed() > PATIENCE {
                break "none of it was asked for in a minute";
            }
            match self.chunks.send_timeout(chunk, LOOK_INTERVAL) {
                Ok(()) => {
                    changed.notify_one();
                    return Continue(());
                }
                Err(SendTimeoutError::Timeout(unsent)) => chunk = unsent,
                Err(SendTimeoutError::Disconnected(_)) => return Break(()),
            }
        };
        failure.get_or_init(|| cause);
        Break(())
    }
}
