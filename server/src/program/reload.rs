//! Puts a new certificate or password in force. A bad one leaves the old one there.
//!
//! Certificates are renewed by programs that cannot always send a signal, so their files are
//! watched. A new password locks clients out, so it waits for SIGHUP.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::config::Security;
use crate::{Server, StartError};

/// What changes when a file is written or replaced: its inode, its size, and its change time.
type Stamp = Option<(u64, u64, i64, i64)>;

pub struct Reloader {
    /// The certificate's files when they were last read, and when they were last looked at.
    read: [Stamp; 2],
    seen: [Stamp; 2],
}

impl Reloader {
    /// Call this before the files are first read, so that no change is missed.
    pub fn new(security: &Security) -> Reloader {
        let now = stamps(security);
        Reloader { read: now, seen: now }
    }

    pub fn reload_all(&mut self, server: &Server) {
        let security = &server.shared.config.security;
        if let (Some(password), Some(path)) = (&server.shared.password, &security.password_file) {
            report("password", require_file(path).and_then(|()| password.reload(path)));
        } else if server.tls.is_none() {
            tracing::info!("SIGHUP: there is no --password-file or --tls-cert to reload");
        }
        self.reload_certificate(server);
    }

    /// Reloads once the files have changed and then stayed the same from one call to the next,
    /// since the certificate and its key are seldom replaced at the same instant.
    pub fn follow_certificate(&mut self, server: &Server) {
        let now = stamps(&server.shared.config.security);
        if std::mem::replace(&mut self.seen, now) == now && now != self.read {
            self.reload_certificate(server);
        }
    }

    fn reload_certificate(&mut self, server: &Server) {
        let Some(tls) = &server.tls else { return };
        self.read = stamps(&server.shared.config.security);
        let are_files = tls.paths().into_iter().try_for_each(require_file);
        report("certificate", are_files.and_then(|()| tls.reload()));
    }
}

fn stamps(security: &Security) -> [Stamp; 2] {
    [&security.tls_cert, &security.tls_key].map(|path| {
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
