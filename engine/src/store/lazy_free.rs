//! A thread that frees large garbage, such as a flushed database, so that no command waits for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};

use crate::threads::Threads;

/// The thread ends when the last clone is dropped.
#[derive(Clone)]
pub struct LazyFree(Arc<Handle>);

struct Handle {
    sender: Sender<Box<dyn Send>>,
    is_busy: Arc<AtomicBool>,
}

impl LazyFree {
    pub fn start(threads: &Threads) -> LazyFree {
        let (sender, garbage) = mpsc::channel::<Box<dyn Send>>();
        let is_busy = Arc::new(AtomicBool::new(false));
        let handle = Handle { sender, is_busy: Arc::clone(&is_busy) };
        // Without the thread, sending fails and the garbage is freed on the spot.
        let _ = threads.spawn("lazy-free", move || {
            for garbage in garbage {
                is_busy.store(true, Relaxed);
                drop(garbage);
                skipkv_collections::reclaim();
                is_busy.store(false, Relaxed);
                skipkv_collections::trim_allocator();
            }
        });
        LazyFree(Arc::new(handle))
    }

    pub fn free(&self, garbage: impl Send + 'static) {
        let _ = self.0.sender.send(Box::new(garbage));
    }

    pub fn is_busy(&self) -> bool {
        self.0.is_busy.load(Relaxed)
    }
}
