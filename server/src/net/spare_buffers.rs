//! The buffers of connections that have nothing under way, so that an idle one holds none.

use crate::session::Buffers;

/// Enough for a few hundred connections with small requests, or a few dozen with large ones.
const MOST_BYTES: usize = 8 << 20;

/// One worker's spare buffers. A stack hands out the one most likely to be in the cache.
#[derive(Default)]
pub struct SpareBuffers {
    #[expect(clippy::vec_box, reason = "they come and go as boxes")]
    spare: Vec<Box<Buffers>>,
    bytes: usize,
}

impl SpareBuffers {
    pub fn take(&mut self) -> Box<Buffers> {
        self.spare.pop().inspect(|buffers| self.bytes -= buffers.capacity()).unwrap_or_default()
    }

    /// Keeps empty buffers, unless they have grown large or there are enough.
    pub fn give_back(&mut self, buffers: Box<Buffers>) {
        if self.bytes < MOST_BYTES && buffers.is_worth_keeping() {
            self.bytes += buffers.capacity();
            self.spare.push(buffers);
        }
    }
}
