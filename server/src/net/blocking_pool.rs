//! The threads that run long requests, so that the workers stay free. All workers share them.
//!
//! There are few, so their memory has a bound, and none ever waits long for a lock. A job waits for a
//! thread as a suspended task. So that slow jobs cannot shut out the rest, one command or script may
//! have half of the threads, and all scripts together three quarters.

use std::num::NonZero;
use std::sync::{Arc, OnceLock};
use std::thread::available_parallelism;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::Semaphore;

use crate::script::STACK_BYTES;
use crate::session::JobKind;

/// Kinds whose numbers are equal modulo this share their part.
const KINDS: usize = 256;

/// Dropping it waits for the jobs that are running, so that must not happen in a task.
pub struct BlockingPool {
    threads: usize,
    /// It has no tasks. It starts threads as jobs need them, and ends those that lie idle.
    runtime: OnceLock<Runtime>,
    /// The commands' parts, and then the scripts'.
    parts: Box<[Arc<Semaphore>]>,
    for_scripts: Arc<Semaphore>,
}

impl Default for BlockingPool {
    fn default() -> BlockingPool {
        // One kind of job can then keep every core busy, while some of its jobs begin or end.
        let threads = 2 * (available_parallelism().map_or(1, NonZero::get) + 2);
        BlockingPool {
            threads,
            runtime: OnceLock::new(),
            parts: (0..2 * KINDS).map(|_| Arc::new(Semaphore::new(threads / 2))).collect(),
            for_scripts: Arc::new(Semaphore::new(threads * 3 / 4)),
        }
    }
}

impl BlockingPool {
    /// Gives `None` if the job panicked. A job that has been handed to the threads runs even if this
    /// future is dropped.
    pub async fn run<T: Send + 'static>(
        &self,
        kind: JobKind,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let part = &self.parts[kind.id % KINDS + usize::from(kind.runs_script) * KINDS];
        let of_kind = Arc::clone(part).acquire_owned().await.ok()?;
        let of_scripts = match kind.runs_script {
            true => Some(Arc::clone(&self.for_scripts).acquire_owned().await.ok()?),
            false => None,
        };
        let callers_runtime = Handle::current();
        let job = self.runtime().spawn_blocking(move || {
            // A handler may make a timer, which only the caller's runtime would fire.
            let _held = (of_kind, of_scripts, callers_runtime.enter());
            job()
        });
        job.await.ok()
    }

    fn runtime(&self) -> &Runtime {
        self.runtime.get_or_init(|| {
            Builder::new_current_thread()
                .thread_name("blocking")
                .max_blocking_threads(self.threads)
                .thread_stack_size(STACK_BYTES)
                .build()
                .expect("a runtime without drivers asks nothing of the system")
        })
    }
}
