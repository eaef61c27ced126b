//! Links that put a distance between members on one machine. The members dial these in place of
//! each other, and all that they send passes through a delay line.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::Result;

use super::delay_line::delay_line;

const READ_SIZE: usize = 256 << 10;

/// An address for each member. They take no more connections once this is dropped.
pub struct Links {
    pub addrs: Vec<SocketAddr>,
    listeners: Vec<TcpListener>,
    round_trip: Duration,
    is_closed: Arc<AtomicBool>,
}

impl Links {
    /// Takes its ports before the members choose theirs, so that they cannot clash.
    pub fn bind(count: usize, round_trip: Duration) -> Result<Links> {
        let listeners = (0..count).map(|_| TcpListener::bind("127.0.0.1:0"));
        let listeners = listeners.collect::<Result<Vec<_>, _>>()?;
        let addrs = listeners.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?;
        Ok(Links { addrs, listeners, round_trip, is_closed: Arc::default() })
    }

    /// Starts to carry connections to the addresses on which the members listen.
    pub fn forward_to(&mut self, members: impl IntoIterator<Item = SocketAddr>) {
        for (listener, member) in self.listeners.drain(..).zip(members) {
            let (round_trip, is_closed) = (self.round_trip, Arc::clone(&self.is_closed));
            thread::spawn(move || {
                let dialers = listener.incoming().take_while(|_| !is_closed.load(Relaxed));
                for dialer in dialers.flatten() {
                    thread::spawn(move || carry(&dialer, member, round_trip));
                }
            });
        }
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        self.is_closed.store(true, Relaxed);
        // A connection wakes the thread that accepts.
        for addr in &self.addrs {
            let _ = TcpStream::connect(addr);
        }
    }
}

fn carry(dialer: &TcpStream, member: SocketAddr, round_trip: Duration) -> io::Result<()> {
    let answerer = &TcpStream::connect(member)?;
    dialer.set_nodelay(true)?;
    answerer.set_nodelay(true)?;
    // TCP's own handshake takes a round trip.
    sleep(round_trip);
    thread::scope(|scope| {
        scope.spawn(|| pump(answerer, dialer, round_trip / 2));
        pump(dialer, answerer, round_trip / 2);
    });
    Ok(())
}

/// Copies one direction of a connection, until either end closes.
fn pump(mut source: &TcpStream, mut sink: &TcpStream, delay: Duration) {
    let (mut inlet, mut outlet) = delay_line();
    thread::scope(|scope| {
        scope.spawn(move || {
            let _ = outlet.try_for_each(|chunk| sink.write_all(&chunk));
            // This also ends the reading for the other direction.
            let _ = sink.shutdown(Shutdown::Both);
        });
        let mut buffer = vec![0; READ_SIZE];
        while let Ok(len @ 1..) = source.read(&mut buffer) {
            inlet.send(&buffer[..len], delay);
        }
        drop(inlet);
    });
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn a_link_delays_a_new_connection_and_both_directions_and_loses_nothing() {
        let (round_trip, sent) = (Duration::from_millis(40), vec![7; 3 * READ_SIZE]);
        let member = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut links = Links::bind(1, round_trip).unwrap();
        links.forward_to([member.local_addr().unwrap()]);

        let (began, mut received) = (Instant::now(), Vec::new());
        let mut dialer = TcpStream::connect(links.addrs[0]).unwrap();
        dialer.write_all(b"?").unwrap();
        let (mut answerer, _) = member.accept().unwrap();
        answerer.read_exact(&mut [0]).unwrap();
        answerer.write_all(&sent).unwrap();
        drop(answerer);
        dialer.read_to_end(&mut received).unwrap();
        assert!(received == sent);
        assert!(began.elapsed() >= 2 * round_trip);
    }
}
