//! A thread that frees large garbage, such as a flushed database, so that no command waits for it.

use std::sync::mpsc::{self, Sender};
use std::thread;

/// The thread ends when the last clone is dropped.
#[derive(Clone)]
pub(super) struct LazyFree(Sender<Box<dyn Send>>);

impl LazyFree {
    pub fn start() -> LazyFree {
        let (sender, garbage) = mpsc::channel::<Box<dyn Send>>();
        // Without the thread, sending fails and the garbage is freed on the spot.
        let _ = thread::Builder::new().name("lazy-free".into()).spawn(move || {
            for garbage in garbage {
                drop(garbage);
                skipkv_collections::reclaim();
                skipkv_collections::trim_allocator();
            }
        });
        LazyFree(sender)
    }

    pub fn free(&self, garbage: impl Send + 'static) {
        let _ = self.0.send(Box::new(garbage));
    }
}
