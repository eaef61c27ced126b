//! The provided buffers: the kernel picks one when bytes arrive, so a silent socket holds none.

use std::collections::VecDeque;
use std::io;
use std::ptr::null_mut;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

pub const GROUP: u16 = 0;
pub const BUFFER_SIZE: usize = 16 << 10;
/// A power of two, as the kernel requires.
const COUNT: u16 = 64;
const ENTRIES_SIZE: usize = COUNT as usize * size_of::<BufRingEntry>();
const MAPPING_SIZE: usize = ENTRIES_SIZE + COUNT as usize * BUFFER_SIZE;

/// One mapping: the queue of free buffers, which has to start on a page, and then the buffers.
/// Dropping this leaks it, since only the driver knows when the kernel is done with it.
pub struct Buffers {
    entries: *mut BufRingEntry,
    tail: u16,
    /// The buffers that have been emptied and not handed back.
    withheld: Vec<u16>,
}

impl Buffers {
    pub fn register(ring: &IoUring) -> io::Result<Buffers> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so no other memory is affected.
        let start = unsafe { mmap_anonymous(null_mut(), MAPPING_SIZE, access, MapFlags::PRIVATE) }?;
        let mut buffers = Buffers { entries: start.cast(), tail: 0, withheld: Vec::new() };
        // SAFETY: the mapping has room for `COUNT` entries, and stays until `free`.
        let registered =
            unsafe { ring.submitter().register_buf_ring_with_flags(start as u64, COUNT, GROUP, 0) };
        if let Err(cause) = registered {
            // SAFETY: the kernel has refused the mapping, and `buffers` goes no further.
            unsafe { buffers.free() };
            return Err(cause);
        }
        (0..COUNT).for_each(|id| buffers.provide(id));
        Ok(buffers)
    }

    /// Appends what the kernel received into a buffer to `to`. The buffer is withheld until
    /// [`hand_back`](Self::hand_back).
    ///
    /// # Safety
    ///
    /// `id` and `len` come from one completion, for which this is called once.
    pub unsafe fn take(&mut self, id: u16, len: usize, to: &mut VecDeque<u8>) {
        // SAFETY: the completion says that the kernel has written `len` bytes to this buffer. It
        // does not touch the buffer again until it is provided anew.
        to.extend(unsafe { std::slice::from_raw_parts(self.address(id), len) });
        self.withheld.push(id);
    }

    pub fn hand_back(&mut self) {
        while let Some(id) = self.withheld.pop() {
            self.provide(id);
        }
    }

    pub fn are_withheld(&self) -> bool {
        !self.withheld.is_empty()
    }

    /// # Safety
    ///
    /// No receive is in flight or will be submitted, and `self` is not used again.
    pub unsafe fn free(&mut self) {
        // SAFETY: this is the whole mapping, and the caller vouches that nothing uses it.
        let _ = unsafe { munmap(self.entries.cast(), MAPPING_SIZE) };
    }

    fn address(&self, id: u16) -> *mut u8 {
        self.entries.cast::<u8>().wrapping_add(ENTRIES_SIZE + usize::from(id) * BUFFER_SIZE)
    }

    fn provide(&mut self, id: u16) {
        let address = self.address(id);
        // SAFETY: the index is within the entries. There is one for each buffer and this buffer is
        // not in the queue, so the entry at the tail is one that the kernel is done with.
        let entry = unsafe { &mut *self.entries.add(usize::from(self.tail % COUNT)) };
        entry.set_addr(address as u64);
        entry.set_len(BUFFER_SIZE as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: these are the registered entries, and the one new entry is filled in.
        unsafe { BufRingEntry::publish_tail(self.entries, self.tail) };
    }
}
