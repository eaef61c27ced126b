//! Puts a new certificate or password in force. A bad one leaves the old one there.
//!
//! Certificates are renewed by programs that cannot always send a signal, so their files are
//! watched. A new password locks clients out, so it waits for SIGHUP.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{fs, io};

use super::systemd;
use crate::config::Security;
use crate::exec::Shared;
use crate::net::Tls;
use crate::{Server, StartError};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// What changes when a file is written or replaced: its inode, its size, and its change time.
type FileVersion = Option<(u64, u64, i64, i64)>;

/// Remembers the versions of the files of the certificate, the key and `--cluster-ca`.
pub struct Reloader {
    /// The versions that new connections are served with.
    in_force: [FileVersion; 3],
    /// The versions at the last look.
    last_seen: [FileVersion; 3],
    /// The versions that the log last spoke of.
    last_reported: [FileVersion; 3],
}

impl Reloader {
    /// Call this before the files are first read, so that no change is missed.
    pub fn new(security: &Security) -> Reloader {
        let now = file_versions(security);
        Reloader { in_force: now, last_seen: now, last_reported: now }
    }

    /// Starts the thread. It is never joined, since reading a file can block for ever.
    pub fn spawn(mut self, server: &Server, hangups: Receiver<()>) -> io::Result<()> {
        let (shared, tls) = (Arc::clone(&server.shared), server.tls.clone());
        let run = move || {
            loop {
                match (hangups.recv_timeout(WATCH_INTERVAL), tls.as_deref()) {
                    (Ok(()), tls) => systemd::while_reloading(|| self.reload_all(&shared, tls)),
                    (Err(RecvTimeoutError::Timeout), Some(tls)) => self.watch(&shared, tls),
                    (Err(RecvTimeoutError::Timeout), None) => {}
                    (Err(RecvTimeoutError::Disconnected), _) => return,
                }
            }
        };
        server.shared.keyspace.threads().spawn("reload", run).map(drop)
    }

    fn reload_all(&mut self, shared: &Shared, tls: Option<&Tls>) {
        let security = &shared.config.security;
        if let (Some(password), Some(path)) = (&shared.password, &security.password_file) {
            report("password", require_file(path).and_then(|()| password.reload(path)));
        } else if tls.is_none() {
            tracing::info!("SIGHUP: there is no --password-file or --tls-cert to reload");
        }
        if let Some(tls) = tls {
            self.last_reported = file_versions(security);
            report("certificate", self.reload_certificate(tls, self.last_reported));
        }
    }

    /// Reloads once the files have changed and then stayed the same from one look to the next,
    /// since the certificate and its key are seldom replaced at the same instant. A failure is
    /// reported once and tried again, as its cause may pass.
    fn watch(&mut self, shared: &Shared, tls: &Tls) {
        let now = file_versions(&shared.config.security);
        if std::mem::replace(&mut self.last_seen, now) == now && now != self.in_force {
            let outcome = self.reload_certificate(tls, now);
            if std::mem::replace(&mut self.last_reported, now) != now || outcome.is_ok() {
                report("certificate", outcome);
            }
        }
    }

    fn reload_certificate(
        &mut self,
        tls: &Tls,
        file_versions: [FileVersion; 3],
    ) -> Result<(), StartError> {
        tls.paths().try_for_each(require_file)?;
        tls.reload().map(|()| self.in_force = file_versions)
    }
}

fn file_versions(security: &Security) -> [FileVersion; 3] {
    [&security.tls_cert, &security.tls_key, &security.cluster_ca].map(|path| {
        let file = fs::metadata(path.as_ref()?).ok().filter(fs::Metadata::is_file)?;
        Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
    })
}

/// A pipe or a terminal can be read at the start, but a second read could wait for ever.
fn require_file(path: &Path) -> Result<(), StartError> {
    match fs::metadata(path) {
        Ok(found) if !found.is_file() => Err(StartError(format!("{path:?} is not a regular file"))),
        _ => Ok(()),
    }
}

fn report(what: &str, outcome: Result<(), StartError>) {
    match outcome {
        Ok(()) => tracing::info!("reloaded the {what}"),
        Err(cause) => tracing::warn!("keeping the old {what}: {cause}"),
    }
}
