//! Reads and writes one socket: through the ring for small amounts, and directly for large ones.
//!
//! The ring saves a system call and costs a copy, so it only pays while the amounts are small.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown, recv, send, shutdown};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::buffers::BUFFER_SIZE;
use super::driver::{Driver, Slot};

/// A peer that sends this much at once is likely to do so again.
const LARGE_READ: usize = BUFFER_SIZE / 2;
/// After this much, a read waits for the ring, so that a peer that never pauses stops no other.
const LONGEST_BURST: usize = 256 << 10;
/// The most that is copied for the ring to send.
const LARGEST_COPY: usize = 16 << 10;

/// A socket that a [`Ring`](crate::Ring) has adopted.
///
/// What is written gets sent without a flush. A flush waits until the kernel has it all, and
/// dropping the socket without one can lose the last write if the peer is not reading.
pub struct Socket {
    driver: Rc<RefCell<Driver>>,
    key: usize,
    /// The bytes read since a read last had to wait.
    burst: usize,
    /// The last plain send filled the socket.
    is_full: bool,
}

impl Socket {
    pub(super) fn new(driver: Rc<RefCell<Driver>>, fd: OwnedFd) -> Socket {
        let key = driver.borrow_mut().open(fd);
        Socket { driver, key, burst: 0, is_full: false }
    }

    /// Lets the ring do its I/O and other tasks run. Tokio's `yield_now` knows nothing of the ring.
    pub async fn yield_now(&self) {
        let mut yielded = false;
        poll_fn(|cx| {
            if std::mem::replace(&mut yielded, true) {
                return Poll::Ready(());
            }
            self.driver.borrow_mut().yielded.push(cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// Lends the descriptor. Reading or writing it would take bytes out of order.
    pub fn with_fd<T>(&self, use_fd: impl FnOnce(BorrowedFd) -> T) -> T {
        use_fd(self.driver.borrow_mut().slot(self.key).fd())
    }

    /// The memory that holds what the ring has received and nobody has read.
    pub fn buffered_bytes(&self) -> usize {
        self.driver.borrow_mut().slot(self.key).inbox.capacity()
    }

    fn poll_input(&self, cx: &mut Context, buf: &mut ReadBuf) -> Poll<io::Result<()>> {
        let driver = &mut *self.driver.borrow_mut();
        let slot = driver.slot(self.key);
        if self.burst == 0 && (slot.is_readable || !slot.inbox.is_empty()) {
            driver.begin_reading();
        }
        let slot = driver.slot(self.key);
        if !slot.inbox.is_empty() {
            read_inbox(&mut slot.inbox, buf);
            if slot.inbox.is_empty() {
                driver.clear_inbox(self.key);
            }
            return Poll::Ready(Ok(()));
        }
        slot.error.map_or(Ok(()), Err)?;
        if slot.is_readable && self.burst < LONGEST_BURST {
            match read_directly(slot, buf) {
                Err(Errno::AGAIN) => {}
                read => return Poll::Ready(Ok(read?)),
            }
        }
        slot.reader = Some(cx.waker().clone());
        match slot.awaits_input() {
            true => {}
            false if self.burst >= LARGE_READ => driver.poll(self.key),
            false => driver.receive(self.key),
        }
        Poll::Pending
    }
}

fn read_inbox(inbox: &mut VecDeque<u8>, buf: &mut ReadBuf) {
    let (bytes, _) = inbox.as_slices();
    let len = bytes.len().min(buf.remaining());
    buf.put_slice(&bytes[..len]);
    inbox.drain(..len);
}

fn read_directly(slot: &mut Slot, buf: &mut ReadBuf) -> Result<(), Errno> {
    // SAFETY: `recv` writes only initialised bytes.
    let room = unsafe { buf.unfilled_mut() };
    let ((read, rest), _) = recv(slot.fd(), room, RecvFlags::DONTWAIT)?;
    let len = read.len();
    // After a short read the socket is empty. Its end can be read again and again.
    slot.is_readable = rest.is_empty() || len == 0;
    // SAFETY: `recv` has filled that many bytes.
    unsafe { buf.assume_init(len) };
    buf.advance(len);
    Ok(())
}

/// Ready once the kernel has all that was written before.
fn poll_sent(slot: &mut Slot, cx: &mut Context) -> Poll<io::Result<()>> {
    slot.error.map_or(Ok(()), Err)?;
    if slot.is_sending() {
        slot.writer = Some(cx.waker().clone());
        return Poll::Pending;
    }
    Poll::Ready(Ok(()))
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let polled = self.poll_input(cx, buf);
        self.burst = match polled {
            Poll::Ready(_) => self.burst.saturating_add(buf.filled().len() - before),
            Poll::Pending => 0,
        };
        polled
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Socket { driver, key, burst, is_full } = self.get_mut();
        let driver = &mut *driver.borrow_mut();
        let slot = driver.slot(*key);
        ready!(poll_sent(slot, cx))?;
        // A peer that sends much is slow to serve, and gains by having its answer without delay.
        // After a short send the ring has a turn, or a fast reader could keep the thread for ever.
        if !std::mem::take(is_full) && bytes.len().max(*burst) > LARGEST_COPY {
            match send(slot.fd(), bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
                // The ring waits for room, with the next few bytes.
                Err(Errno::AGAIN) => {}
                sent => {
                    *is_full = sent? < bytes.len();
                    return Poll::Ready(Ok(sent?));
                }
            }
        }
        let len = bytes.len().min(LARGEST_COPY);
        driver.send(*key, &bytes[..len]);
        Poll::Ready(Ok(len))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        poll_sent(self.driver.borrow_mut().slot(self.key), cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let driver = &mut *self.driver.borrow_mut();
        let slot = driver.slot(self.key);
        ready!(poll_sent(slot, cx))?;
        Poll::Ready(Ok(shutdown(slot.fd(), Shutdown::Write)?))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.driver.borrow_mut().close(self.key);
    }
}
