//! A thread that runs one future on a runtime of its own.

use std::io;
use std::sync::mpsc;
use std::thread::JoinHandle;

use skipkv_engine::Threads;

use super::transport::new_runtime;

/// Dropping it waits for the future to end.
pub struct RuntimeThread(Option<JoinHandle<()>>);

impl RuntimeThread {
    /// Returns once `prepare` has made the future. It runs inside the runtime, so it can hand
    /// sockets to it.
    pub fn start<F: Future<Output = ()>>(
        threads: &Threads,
        name: &str,
        prepare: impl FnOnce() -> io::Result<F> + Send + 'static,
    ) -> io::Result<RuntimeThread> {
        let (started, outcome) = mpsc::channel();
        // The runtime is made on its own thread, since the caller may be inside another one.
        let thread = threads.spawn(name, move || {
            let ran = new_runtime().and_then(|runtime| {
                let future = runtime.block_on(async { prepare() })?;
                let _ = started.send(Ok(()));
                runtime.block_on(future);
                Ok(())
            });
            let _ = started.send(ran);
        })?;
        let thread = RuntimeThread(Some(thread));
        outcome.recv().map_err(io::Error::other)?.map(|()| thread)
    }
}

impl Drop for RuntimeThread {
    fn drop(&mut self) {
        let _ = self.0.take().map(JoinHandle::join);
    }
}
