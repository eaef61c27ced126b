//! Sends log lines and panics to standard error, without ever waiting for it.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::Write;
use std::panic::{self, PanicHookInfo};
use std::thread;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{Config, LogFormat};
use crate::observe::stderr::Stderr;

pub fn start(config: &Config) {
    let logs = tracing_subscriber::fmt()
        .with_writer(|| Stderr)
        .with_max_level(config.log_level)
        .with_target(false)
        // Colours are otherwise on whenever another crate in the build asks for that feature.
        .with_ansi(false)
        // Reporting that standard error is closed would itself panic.
        .log_internal_errors(false);
    // openraft reports every missed heartbeat. A member logs what changes, in its own words.
    let raft_level = (config.log_level >= Level::DEBUG).then_some(Level::WARN);
    let filter = Targets::new().with_default(config.log_level).with_target("openraft", raft_level);
    let started = match config.log_format {
        LogFormat::Text => logs.finish().with(filter).try_init(),
        LogFormat::Json => logs.json().flatten_event(true).finish().with(filter).try_init(),
    };
    // A program that embeds this one may have its own subscriber, and its own way with panics.
    if started.is_ok() {
        panic::set_hook(Box::new(log_panic));
    }
}

/// The default hook writes to standard error directly, and could wait there for ever.
fn log_panic(panic: &PanicHookInfo) {
    let (thread, backtrace) = (thread::current(), Backtrace::capture());
    let name = thread.name().unwrap_or("unnamed");
    let place = panic.location().map(ToString::to_string).unwrap_or_default();
    let cause = panic.payload_as_str().unwrap_or_default();
    tracing::error!("the {name} thread panicked at {place}: {cause:?}");
    if backtrace.status() == BacktraceStatus::Captured {
        tracing::error!("{backtrace}");
    }
    // The process may be about to end, and the line must get out first.
    let _ = Stderr.flush();
}
