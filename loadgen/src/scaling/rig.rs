//! A server in this process with its keys loaded, and a recording for each of its clients.

use std::ffi::OsString;
use std::io::Write;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use skipkv_collections::Backend;
use skipkv_server::Server;
use tempfile::TempDir;

use super::playback::{Playback, Recording};
use super::scenario::{SCRIPT, Scenario, VALUE};
use crate::store::{Endpoint, PATIENCE};
use crate::workload::shuffle;

/// A worker has several clients, so that it has work while one of them waits for the log.
pub const CLIENTS_PER_THREAD: u64 = 6;
/// The operations in a pipeline.
pub const PIPELINE: u64 = 64;

pub struct Rig {
    server: Server,
    scenario: Scenario,
    recordings: Vec<Arc<Recording>>,
    /// How many pipelines each client has run so far, on average.
    played: usize,
    _reader: Option<TcpStream>,
    /// The data directory is declared last, so that it is removed after the server has stopped.
    _folder: Option<TempDir>,
}

impl Rig {
    pub fn start(
        scenario: Scenario,
        threads: u16,
        keys_per_thread: u64,
        backend: Option<&Backend>,
    ) -> Result<Rig> {
        let mut flags: Vec<OsString> = Vec::new();
        flags.extend(
            ["--port", "0", "--no-io-uring", "--threads", &threads.to_string()].map(Into::into),
        );
        if let Some(backend) = backend {
            flags.extend(["--backend", backend.name].map(Into::into));
        }
        let folder = (scenario == Scenario::Log).then(tempfile::tempdir).transpose();
        let folder = folder.context("cannot make a data directory under TMPDIR")?;
        if let Some(folder) = &folder {
            flags.extend(["--fsync", "never", "--data-dir"].map(Into::into));
            flags.push(folder.path().join("data").into());
        }
        let server = Server::start(flags).map_err(|error| anyhow!("{error}"))?;

        let mut operator = Endpoint::plain(server.addr()).connect()?;
        let digest = String::from_utf8(operator.call(&["SCRIPT", "LOAD", SCRIPT])?.concat())?;
        let clients = u64::from(threads) * CLIENTS_PER_THREAD;
        let keys_per_client =
            keys_per_thread.div_ceil(CLIENTS_PER_THREAD).next_multiple_of(PIPELINE);
        let mut recordings = Vec::new();
        for client in 0..clients {
            crate::interrupt::check()?;
            // The clients' keys alternate, so every client works all over the key order.
            let name = |index| shuffle(index, keys_per_client, client) * clients + client;
            let keys: Vec<_> =
                (0..keys_per_client).map(|index| format!("key:{:012}", name(index))).collect();
            for batch in keys.chunks(1024) {
                operator.call_all(batch.iter().map(|key| ["SET", key, VALUE]))?;
            }
            recordings.push(Arc::new(record(scenario, &keys, &digest)));
        }
        let mut reader = None;
        if scenario == Scenario::Feed {
            // The first request for a cursor turns the feed on. It would go off again once the history had
            // moved past that cursor, so a reader waits on a key that nobody writes.
            let cursor = String::from_utf8(operator.call(&["CHANGES", "-", "+"])?.concat())?;
            let request = format!("CHANGES idle idle AFTER {cursor} BLOCK 0\r\n");
            reader.insert(TcpStream::connect(server.addr())?).write_all(request.as_bytes())?;
            let start = Instant::now();
            while operator.statistic("blocked_clients")? == 0 {
                ensure!(start.elapsed() < PATIENCE, "the feed's reader has not begun to wait");
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        Ok(Rig { server, scenario, recordings, played: 0, _reader: reader, _folder: folder })
    }

    /// Runs all the clients for about this long, and returns the operations a second.
    pub fn turn(&mut self, duration: Duration) -> Result<f64> {
        let (report, reports) = channel();
        let start = Instant::now();
        for recording in &self.recordings {
            let client =
                Playback::new(Arc::clone(recording), self.played, start + duration, report.clone());
            self.server.serve_in_process(client);
        }
        let mut pipelines = 0;
        for _ in &self.recordings {
            pipelines +=
                reports.recv_timeout(duration + PATIENCE).context("the server has stalled")??;
        }
        let elapsed = start.elapsed();
        self.played += pipelines as usize / self.recordings.len();
        self.settle()?;
        Ok((pipelines * PIPELINE) as f64 / elapsed.as_secs_f64())
    }

    /// Checks that the feed was on just if it should be, and waits for any snapshot, which would
    /// take a core from the next turn.
    fn settle(&self) -> Result<()> {
        let mut operator = Endpoint::plain(self.server.addr()).connect()?;
        let has_history = operator.statistic("history_bytes")? > 0;
        ensure!(
            has_history == (self.scenario == Scenario::Feed),
            "check failed: the change feed was {}",
            if has_history { "on" } else { "off" }
        );
        let start = Instant::now();
        while operator.statistic("rdb_bgsave_in_progress")? > 0 {
            ensure!(start.elapsed() < PATIENCE, "a snapshot has not ended in {PATIENCE:?}");
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}

/// One operation for each key. There is a whole number of pipelines of them.
fn record(scenario: Scenario, keys: &[String], script_digest: &str) -> Recording {
    let mut pipelines = vec![Vec::new(); keys.len() / PIPELINE as usize];
    for (index, key) in keys.iter().enumerate() {
        let other = &keys[(index + keys.len() / 2) % keys.len()];
        scenario.encode(&mut pipelines[index / PIPELINE as usize], [key, other], script_digest);
    }
    Recording { pipelines, replies: scenario.replies().repeat(PIPELINE as usize).into() }
}
