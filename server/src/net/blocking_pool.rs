//! The threads that run long requests, so that the workers stay free. All workers share them.
//!
//! There are few, so their memory has a bound, and none ever waits long for a lock. A job waits for a
//! thread as a suspended task. One command or script may have half of the threads, and all scripts
//! together three quarters. So however many slow jobs there are, another kind waits behind only a few.

use std::num::NonZero;
use std::sync::{Arc, OnceLock};
use std::thread::available_parallelism;

use smallvec::SmallVec;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::script::STACK_BYTES;
use crate::session::JobKind;

/// Kinds whose numbers are equal modulo this share their part.
const KINDS: usize = 256;
/// Further threads, for jobs that others are queued behind at a lock.
const SPARE_THREADS: usize = 2;
/// Further threads, for [trials](crate::exec::Trial).
const TRIAL_THREADS: usize = 1;

/// Dropping it waits for the jobs that are running, so that must not happen in a task.
pub struct BlockingPool {
    threads: usize,
    /// It has no tasks. It starts threads as jobs need them, and ends those that lie idle.
    runtime: OnceLock<Runtime>,
    /// The commands' parts, and then the scripts'.
    parts: Box<[Arc<Semaphore>]>,
    for_scripts: Arc<Semaphore>,
    for_all: Arc<Semaphore>,
    spare: Arc<Semaphore>,
    for_trials: Arc<Semaphore>,
}

/// The right to one thread.
pub struct Admission(
    #[expect(dead_code, reason = "only held")] SmallVec<[OwnedSemaphorePermit; 3]>,
);

impl Default for BlockingPool {
    fn default() -> BlockingPool {
        // One kind of job can then keep every core busy, while some of its jobs begin or end.
        let threads = 2 * (available_parallelism().map_or(1, NonZero::get) + 2);
        BlockingPool {
            threads,
            runtime: OnceLock::new(),
            parts: (0..2 * KINDS).map(|_| Arc::new(Semaphore::new(threads / 2))).collect(),
            for_scripts: Arc::new(Semaphore::new(threads * 3 / 4)),
            for_all: Arc::new(Semaphore::new(threads)),
            spare: Arc::new(Semaphore::new(SPARE_THREADS)),
            for_trials: Arc::new(Semaphore::new(TRIAL_THREADS)),
        }
    }
}

impl BlockingPool {
    /// Waits for a thread, behind the jobs that came first.
    pub async fn admit(&self, kind: JobKind) -> Admission {
        let mut permits = SmallVec::new();
        for gate in self.gates(kind) {
            permits.push(Arc::clone(gate).acquire_owned().await.expect("it is never closed"));
        }
        Admission(permits)
    }

    /// Waits for a thread, behind other trials only.
    pub async fn admit_trial(&self) -> Admission {
        let permit = Arc::clone(&self.for_trials).acquire_owned().await;
        Admission(SmallVec::from_iter([permit.expect("it is never closed")]))
    }

    /// Finds a thread without waiting. A job that has its turn at a lock may take a spare one.
    pub fn admit_at_once(&self, kind: JobKind, has_turn: bool) -> Option<Admission> {
        let pass = |gate: &Arc<Semaphore>| Arc::clone(gate).try_acquire_owned().ok();
        let usual: Option<_> = self.gates(kind).map(pass).collect();
        let spare = || has_turn.then(|| pass(&self.spare)).flatten();
        usual.or_else(|| Some(SmallVec::from_iter([spare()?]))).map(Admission)
    }

    fn gates(&self, kind: JobKind) -> impl Iterator<Item = &Arc<Semaphore>> {
        let part = &self.parts[kind.id % KINDS + usize::from(kind.runs_script) * KINDS];
        let for_scripts = kind.runs_script.then_some(&self.for_scripts);
        [Some(part), for_scripts, Some(&self.for_all)].into_iter().flatten()
    }

    /// Gives `None` if the job has panicked.
    pub async fn run<T: Send + 'static>(
        &self,
        admission: Admission,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let callers_runtime = Handle::current();
        let job = self.runtime().spawn_blocking(move || {
            // A handler may make a timer, which only the caller's runtime would fire.
            let _held = (admission, callers_runtime.enter());
            job()
        });
        job.await.ok()
    }

    fn runtime(&self) -> &Runtime {
        self.runtime.get_or_init(|| {
            Builder::new_current_thread()
                .thread_name("blocking")
                .max_blocking_threads(self.threads + SPARE_THREADS + TRIAL_THREADS)
                .thread_stack_size(STACK_BYTES)
                .build()
                .expect("a runtime without drivers asks nothing of the system")
        })
    }
}
