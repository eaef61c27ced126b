//! Submits the sockets' operations, and hands each its completions.
//!
//! Invariants:
//! 1. A slot has at most one send, and one receive or poll, in flight. An operation is in flight
//!    from when it is queued until its last completion.
//! 2. A slot stays, with its descriptor open, while it has an operation in flight. So a completion
//!    finds its own slot, and no operation meets a descriptor that has been reused.
//! 3. A send is in flight exactly while the outbox is not empty. Only its completion changes the
//!    outbox meanwhile.
//! 4. A provided buffer is emptied as soon as its completion is seen. It is handed back unless the
//!    inboxes take more than `MOST_READ_AHEAD`, and then as soon as they do not. So all sockets
//!    together are read ahead by no more than that and one pass through the provided buffers.
//! 5. A receive is cancelled once a buffer's worth is unread.
//! 6. No receive begins while buffers are withheld. With none left it would end at once, even on a
//!    silent socket, and its reader would spin.

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::task::Waker;
use std::time::{Duration, Instant};
use std::{io, mem};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::SendFlags;
use slab::Slab;

use super::buffers::{BUFFER_SIZE, Buffers, GROUP};

const SUBMISSIONS: u32 = 256;
/// The kernel keeps any further completions until there is room.
const COMPLETIONS: u32 = 1024;
/// After this much work, sends do not wait for the ring's turn. Otherwise all peers get their
/// answers at once, and they and this thread take turns to be idle.
const SUBMIT_AFTER: Duration = Duration::from_micros(10);
/// While more sockets wait to be read than to send, this thread will not be idle, so sends wait up to this
/// long. A submission may have to wake a peer, and in a virtual machine that costs as much as a small batch.
const SUBMIT_WHEN_BUSY_AFTER: Duration = Duration::from_micros(400);
/// The memory that all inboxes may take before the provided buffers are withheld.
const MOST_READ_AHEAD: usize = 2 << 20;

// An operation's user data is its slot's key, and one of these in the low two bits.
const RECEIVE: u64 = 0;
const POLL: u64 = 1;
const SEND: u64 = 2;
const CANCEL: u64 = 3;

pub struct Driver {
    ring: IoUring,
    buffers: Buffers,
    slots: Slab<Slot>,
    /// The capacity of all inboxes.
    read_ahead: usize,
    /// Operations on their way to the submission queue. Adding one here cannot fail.
    queued: VecDeque<squeue::Entry>,
    /// When the ring last had its turn, or sends were submitted ahead of it.
    submitted_at: Instant,
    /// The sends that have been queued since then.
    queued_sends: usize,
    /// The readers that the ring's last turn has woken, less those that have read since.
    pub due_readers: usize,
    /// Tasks to wake once those that have I/O have been.
    pub yielded: Vec<Waker>,
}

/// The state of one socket.
pub struct Slot {
    fd: OwnedFd,
    /// Bytes that have been received and not read.
    pub inbox: VecDeque<u8>,
    /// Bytes that have been written and not sent.
    outbox: Vec<u8>,
    input: Input,
    /// A plain read may find bytes, or the end. Never set while a receive or poll is in flight.
    pub is_readable: bool,
    /// The kernel reports a socket's error only once, so it is kept.
    pub error: Option<Errno>,
    pub reader: Option<Waker>,
    pub writer: Option<Waker>,
    is_closed: bool,
}

/// The operation in flight for a socket's input.
#[derive(Clone, Copy, PartialEq)]
enum Input {
    None,
    Receive,
    Poll,
    Cancelled,
}

impl Slot {
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    pub fn is_sending(&self) -> bool {
        !self.outbox.is_empty()
    }

    pub fn awaits_input(&self) -> bool {
        self.input != Input::None
    }
}

impl Driver {
    pub fn new() -> io::Result<Driver> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        // A seccomp filter may allow the call above and not this one.
        ring.submit()?;
        let buffers = Buffers::register(&ring)?;
        let (slots, queued, queued_sends, due_readers, yielded) = Default::default();
        let submitted_at = Instant::now();
        Ok(Driver {
            ring,
            buffers,
            slots,
            read_ahead: 0,
            queued,
            submitted_at,
            queued_sends,
            due_readers,
            yielded,
        })
    }

    pub fn open(&mut self, fd: OwnedFd) -> usize {
        self.slots.insert(Slot {
            fd,
            inbox: VecDeque::new(),
            outbox: Vec::new(),
            input: Input::None,
            is_readable: false,
            error: None,
            reader: None,
            writer: None,
            is_closed: false,
        })
    }

    /// Closes a socket once the kernel is done with it. A queued send still gets one try.
    pub fn close(&mut self, key: usize) {
        let slot = &mut self.slots[key];
        (slot.is_closed, slot.reader, slot.writer) = (true, None, None);
        if slot.is_sending() {
            self.cancel(key, SEND);
        }
        self.cancel_input(key);
        self.remove_if_done(key);
    }

    #[inline]
    pub fn slot(&mut self, key: usize) -> &mut Slot {
        &mut self.slots[key]
    }

    pub fn sockets(&self) -> usize {
        self.slots.len()
    }

    /// Has the socket's bytes put in its inbox as they arrive, until there are too many. While buffers
    /// are withheld, it polls instead.
    pub fn receive(&mut self, key: usize) {
        if self.buffers.are_withheld() {
            return self.poll(key);
        }
        let fd = self.begin_input(key, Input::Receive);
        self.queue(key, RECEIVE, opcode::RecvMulti::new(fd, GROUP).build());
    }

    /// Frees a socket's inbox, so that an idle socket holds no memory.
    pub fn clear_inbox(&mut self, key: usize) {
        self.read_ahead -= mem::take(&mut self.slots[key].inbox).capacity();
        self.hand_back_buffers();
    }

    fn hand_back_buffers(&mut self) {
        if self.read_ahead <= MOST_READ_AHEAD {
            self.buffers.hand_back();
        }
    }

    /// Has the socket marked as readable once it is.
    pub fn poll(&mut self, key: usize) {
        let fd = self.begin_input(key, Input::Poll);
        self.queue(key, POLL, opcode::PollAdd::new(fd, PollFlags::IN.bits().into()).build());
    }

    fn begin_input(&mut self, key: usize, input: Input) -> Fd {
        let slot = &mut self.slots[key];
        assert!(!slot.awaits_input(), "a socket has one receive or poll at a time");
        (slot.input, slot.is_readable) = (input, false);
        Fd(slot.fd.as_raw_fd())
    }

    /// Sends a copy of `bytes`, however long the socket takes to have room.
    pub fn send(&mut self, key: usize, bytes: &[u8]) {
        let slot = &mut self.slots[key];
        assert!(!slot.is_sending(), "a socket has one send at a time");
        slot.outbox = bytes.to_vec();
        self.send_outbox(key);
        let is_busy = self.due_readers > self.queued_sends;
        self.queued_sends += 1;
        self.submit_after(if is_busy { SUBMIT_WHEN_BUSY_AFTER } else { SUBMIT_AFTER });
    }

    /// Notes that a woken reader has its turn. It may take long and send nothing.
    pub fn begin_reading(&mut self) {
        self.due_readers = self.due_readers.saturating_sub(1);
        if self.queued_sends > 0 {
            self.submit_after(SUBMIT_WHEN_BUSY_AFTER);
        }
    }

    fn submit_after(&mut self, delay: Duration) {
        if self.submitted_at.elapsed() > delay {
            // After a failure the entries stay, and the ring's next turn reports it.
            _ = self.submit(0, EnterFlags::empty());
        }
    }

    fn send_outbox(&mut self, key: usize) {
        let Slot { fd, outbox, .. } = &self.slots[key];
        if !outbox.is_empty() {
            let len = outbox.len().try_into().unwrap_or(u32::MAX);
            let send = opcode::Send::new(Fd(fd.as_raw_fd()), outbox.as_ptr(), len);
            self.queue(key, SEND, send.flags(SendFlags::NOSIGNAL.bits().cast_signed()).build());
        }
    }

    fn cancel_input(&mut self, key: usize) {
        let slot = &mut self.slots[key];
        let kind = match slot.input {
            Input::Receive => RECEIVE,
            Input::Poll => POLL,
            Input::None | Input::Cancelled => return,
        };
        slot.input = Input::Cancelled;
        self.cancel(key, kind);
    }

    /// Operations are submitted in order, so this cannot hit a later one with the same user data.
    fn cancel(&mut self, key: usize, kind: u64) {
        self.queue(key, CANCEL, opcode::AsyncCancel::new(user_data(key, kind)).build());
    }

    fn queue(&mut self, key: usize, kind: u64, entry: squeue::Entry) {
        self.queued.push_back(entry.user_data(user_data(key, kind)));
    }

    /// Whether there is anything to submit, or the kernel has anything to report.
    pub fn has_work(&mut self) -> bool {
        let submissions = self.ring.submission();
        let in_kernel = submissions.taskrun() || submissions.cq_overflow();
        in_kernel || !submissions.is_empty() || !self.queued.is_empty()
    }

    /// Submits what is queued and has the kernel do its deferred work, in one system call.
    pub fn enter(&mut self, may_sleep: bool) -> io::Result<()> {
        let mut flags = EnterFlags::GETEVENTS;
        // Otherwise an idle thread shows as waiting for a disk.
        flags.set(EnterFlags::NO_IOWAIT, self.ring.params().is_feature_no_iowait());
        self.submit(may_sleep.into(), flags)
    }

    /// Submits what the queue has room for. If that is all, it waits for `wanted` completions.
    fn submit(&mut self, wanted: u32, flags: EnterFlags) -> io::Result<()> {
        let mut submissions = self.ring.submission();
        let room = submissions.capacity() - submissions.len();
        for entry in self.queued.drain(..room.min(self.queued.len())) {
            // SAFETY: the descriptor and the outbox that an entry names stay as they are until it
            // completes (invariants 2 and 3). `drop` waits for that, or leaks them.
            let pushed = unsafe { submissions.push(&entry) };
            debug_assert!(pushed.is_ok());
        }
        let count = submissions.len() as u32;
        drop(submissions);
        let wanted = if self.queued.is_empty() { wanted } else { 0 };
        // SAFETY: the entries are sound, as above, and no argument is passed.
        let entered =
            unsafe { self.ring.submitter().enter::<()>(count, wanted, flags.bits(), None) };
        (self.submitted_at, self.queued_sends) = (Instant::now(), 0);
        match entered {
            Err(cause) if cause.kind() != io::ErrorKind::Interrupted => Err(cause),
            _ => Ok(()),
        }
    }

    /// Takes the completions, and wakes the tasks that wait for them.
    pub fn reap(&mut self) {
        loop {
            let Some(completion) = self.ring.completion().next() else { break };
            self.complete(&completion);
        }
    }

    fn complete(&mut self, completion: &cqueue::Entry) {
        let (key, kind) = ((completion.user_data() >> 2) as usize, completion.user_data() & 3);
        let result = usize::try_from(completion.result())
            .map_err(|_| Errno::from_raw_os_error(-completion.result()));
        match kind {
            CANCEL => return,
            SEND => self.complete_send(key, result),
            _ => self.complete_input(key, result, completion.flags()),
        }
        self.remove_if_done(key);
    }

    fn complete_send(&mut self, key: usize, result: Result<usize, Errno>) {
        let slot = &mut self.slots[key];
        match result {
            Ok(sent) if sent < slot.outbox.len() && !slot.is_closed => {
                slot.outbox.drain(..sent);
                return self.send_outbox(key);
            }
            Ok(_) => {}
            Err(error) => {
                slot.error = Some(error);
                wake(&mut slot.reader);
            }
        }
        slot.outbox = Vec::new();
        wake(&mut slot.writer);
    }

    fn complete_input(&mut self, key: usize, result: Result<usize, Errno>, flags: u32) {
        if let Some(id) = cqueue::buffer_select(flags) {
            let inbox = &mut self.slots[key].inbox;
            let before = inbox.capacity();
            // SAFETY: both come from this completion, which has left the queue.
            unsafe { self.buffers.take(id, result.unwrap_or(0), inbox) };
            self.read_ahead += inbox.capacity() - before;
            self.hand_back_buffers();
        }
        let slot = &mut self.slots[key];
        self.due_readers += usize::from(slot.reader.is_some());
        wake(&mut slot.reader);
        if !cqueue::more(flags) {
            // A plain read goes on from here, so a lack of provided buffers holds up no socket.
            (slot.input, slot.is_readable) = (Input::None, true);
            let error = result.err().filter(|&e| e != Errno::NOBUFS && e != Errno::CANCELED);
            slot.error = slot.error.or(error);
        } else if slot.inbox.len() >= BUFFER_SIZE {
            self.cancel_input(key);
        }
    }

    fn remove_if_done(&mut self, key: usize) {
        let slot = &self.slots[key];
        if slot.is_closed && !slot.is_sending() && !slot.awaits_input() {
            self.clear_inbox(key);
            self.slots.remove(key);
        }
    }

    /// Waits for the operations of closed sockets to end. Each has been cancelled.
    fn drain(&mut self) -> io::Result<()> {
        let limit = Timespec::from(Duration::from_secs(1));
        while !self.slots.is_empty() {
            if !self.has_work() {
                self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&limit))?;
            }
            self.enter(false)?;
            self.reap();
        }
        Ok(())
    }
}

/// Each socket keeps the driver alive, so all of them are closed by now.
impl Drop for Driver {
    fn drop(&mut self) {
        match self.drain() {
            // SAFETY: with no slot left, no receive is in flight (invariant 2).
            Ok(()) => unsafe { self.buffers.free() },
            // The kernel may still use the outboxes and the buffers.
            Err(_) => mem::forget(mem::take(&mut self.slots)),
        }
    }
}

fn user_data(key: usize, kind: u64) -> u64 {
    (key as u64) << 2 | kind
}

fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}
