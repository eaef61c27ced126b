//! A thread's event loop: poll a future, enter the kernel for all its sockets, and again.
//!
//! The thread sleeps in the ring and not in tokio. With deferred task work, a thread that sleeps
//! anywhere else can hear of a request milliseconds late.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::driver::Driver;
use super::socket::Socket;
use super::wakeup::Wakeup;

/// Newer kernels serve little more than this many sockets in one system call.
const SOCKETS_PER_CALL: usize = 16;

/// One thread's io_uring.
pub struct Ring {
    driver: Rc<RefCell<Driver>>,
    wakeup: Arc<Wakeup>,
    /// The slot of the wakeup's eventfd.
    wakeup_key: usize,
}

impl Ring {
    /// Fails if the kernel is too old or forbids io_uring.
    pub fn new() -> io::Result<Ring> {
        let (mut driver, wakeup) = (Driver::new()?, Arc::new(Wakeup::new()?));
        let wakeup_key = driver.open(wakeup.eventfd()?);
        Ok(Ring { driver: Rc::new(RefCell::new(driver)), wakeup, wakeup_key })
    }

    /// Takes over a connected stream socket. It does I/O only during [`block_on`](Self::block_on).
    pub fn adopt(&self, socket: OwnedFd) -> Socket {
        Socket::new(Rc::clone(&self.driver), socket)
    }

    /// Runs a future, such as tokio's `LocalSet`, to its end. Any thread may wake it. What it writes
    /// is sent as soon as it is pending, so nothing waits for a batch to fill.
    ///
    /// # Errors
    ///
    /// If the kernel refuses a call, as it may when short of memory. Nothing is lost by that, and
    /// the same future can be run on.
    pub fn block_on<F: Future>(&self, mut future: Pin<&mut F>) -> io::Result<F::Output> {
        let waker = Waker::from(Arc::clone(&self.wakeup));
        loop {
            self.wakeup.reset();
            if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return Ok(output);
            }
            self.turn()?;
        }
    }

    fn turn(&self) -> io::Result<()> {
        let driver = &mut *self.driver.borrow_mut();
        if !driver.slot(self.wakeup_key).awaits_input() {
            self.wakeup.clear_eventfd();
            driver.poll(self.wakeup_key);
        }
        driver.due_readers = 0;
        let may_sleep = driver.yielded.is_empty() && self.wakeup.prepare_to_sleep();
        let entered = driver.enter(may_sleep);
        self.wakeup.reset();
        driver.reap();
        entered?;
        // Enough to serve each socket once, so that a busy task gets one turn to each of theirs.
        for _ in 0..driver.sockets() / SOCKETS_PER_CALL {
            if !driver.has_work() {
                break;
            }
            driver.enter(false)?;
            driver.reap();
        }
        driver.yielded.drain(..).for_each(Waker::wake);
        Ok(())
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.driver.borrow_mut().close(self.wakeup_key);
    }
}
