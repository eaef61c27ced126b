//! What each signal does. None that can be caught ends the server without a log line and a last
//! sync, apart from those that report a fault of its own, such as SIGSEGV.

use std::collections::HashSet;
use std::ffi::c_int;
use std::io::{self, Write};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Weak};
use std::{process, thread};

use parking_lot::Mutex;
use signal_hook::consts::*;
use signal_hook::iterator::Handle;
use signal_hook::low_level::signal_name;

use crate::exec::Shared;
use crate::observe::stderr::Stderr;

/// These begin a clean stop. SIGXCPU is among them because SIGKILL will follow it.
const STOP: [c_int; 4] = [SIGINT, SIGTERM, SIGQUIT, SIGXCPU];

pub struct Signals {
    /// This is `None` while the data loads.
    server: Arc<Mutex<Option<Weak<Shared>>>>,
    arrivals: Handle,
}

impl Signals {
    /// Starts the thread that acts on signals until this is dropped.
    pub fn catch(hangups: Sender<()>) -> io::Result<Signals> {
        let mut arrivals = signal_hook::iterator::Signals::new(STOP.into_iter().chain([SIGHUP]))?;
        for signal in ignored() {
            // Valgrind and QEMU keep some real-time signals for themselves.
            let _ = arrivals.add_signal(signal);
        }
        let signals = Signals { server: Arc::default(), arrivals: arrivals.handle() };
        let server = Arc::clone(&signals.server);
        thread::Builder::new().name("signals".into()).spawn(move || {
            let mut mentioned = HashSet::new();
            for signal in arrivals.forever() {
                let name =
                    signal_name(signal).map_or_else(|| format!("signal {signal}"), Into::into);
                if signal == SIGHUP {
                    let _ = hangups.send(());
                } else if STOP.contains(&signal) {
                    stop(&server.lock(), &name);
                } else if mentioned.insert(signal) {
                    tracing::warn!("ignoring {name}; SIGTERM stops the server, and SIGHUP reloads");
                }
            }
        })?;
        Ok(signals)
    }

    /// Call this before the server takes its first write.
    pub fn stop_cleanly(&self, shared: &Arc<Shared>) {
        *self.server.lock() = Some(Arc::downgrade(shared));
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        self.arrivals.close();
    }
}

/// The other signals that end a process by default. Once SIGXFSZ is caught, a log that reaches
/// `ulimit -f` is a failed write.
fn ignored() -> impl Iterator<Item = c_int> {
    let everywhere = [SIGUSR1, SIGUSR2, SIGALRM, SIGVTALRM, SIGPROF, SIGIO, SIGXFSZ].into_iter();
    #[cfg(target_os = "linux")]
    let everywhere = everywhere.chain([libc::SIGPWR]).chain(libc::SIGRTMIN()..=libc::SIGRTMAX());
    #[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
    let everywhere = everywhere.chain([libc::SIGSTKFLT]);
    everywhere
}

fn stop(server: &Option<Weak<Shared>>, signal: &str) {
    let Some(server) = server else {
        // Nothing has been acknowledged yet, and loading is safe against a crash at any step.
        tracing::info!("stopped by {signal} before the data had loaded");
        let _ = Stderr.flush();
        process::exit(0);
    };
    tracing::info!("received {signal}");
    server.upgrade().inspect(|shared| shared.stop.notify_one());
}
