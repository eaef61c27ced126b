//! `--unix-socket`: a socket file that only its owner can open.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};

use super::tcp::BACKLOG;
use crate::StartError;

/// A socket that listens. Clients wait in its backlog until a [`UnixAcceptor`] takes them.
pub struct UnixSocket {
    // The file goes first: once the socket has closed, another file can get its inode.
    file: SocketFile,
    socket: UnixListener,
}

pub struct UnixAcceptor {
    file: SocketFile,
    socket: tokio::net::UnixListener,
    /// Whether the log has already said that the file is lost.
    has_warned: bool,
}

/// The socket's file, which is removed when this is dropped, unless something else has taken its place.
struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

impl UnixSocket {
    pub fn bind(path: &Path) -> Result<UnixSocket, StartError> {
        UnixSocket::listen(path).map_err(|cause| {
            StartError(format!("cannot listen at {path:?}: {cause}; choose another --unix-socket"))
        })
    }

    fn listen(path: &Path) -> io::Result<UnixSocket> {
        let addr = SockAddr::unix(path)?;
        remove_if_stale(path, &addr)?;
        let socket = new_socket()?;
        socket.bind(&addr)?;
        let file = SocketFile { path: path.into(), identity: identity(path)? };
        // Nobody can connect before `listen`, so the mode that the umask gave lets nobody in.
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        socket.listen(BACKLOG)?;
        Ok(UnixSocket { file, socket: std::os::fd::OwnedFd::from(socket).into() })
    }

    /// Hands the socket to the current runtime.
    pub fn into_acceptor(self) -> io::Result<UnixAcceptor> {
        let socket = tokio::net::UnixListener::from_std(self.socket)?;
        Ok(UnixAcceptor { file: self.file, socket, has_warned: false })
    }
}

fn new_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true).map(|()| socket)
}

/// A server that was killed leaves its socket's file behind.
fn remove_if_stale(path: &Path, addr: &SockAddr) -> io::Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else { return Ok(()) };
    if !found.file_type().is_socket() {
        return Err(io::Error::other("something that is not a socket is there"));
    }
    match new_socket()?.connect(addr) {
        Err(cause) if cause.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(cause) if cause.kind() != ErrorKind::WouldBlock => Err(cause),
        _ => Err(io::Error::other("it is in use by another server")),
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

impl UnixAcceptor {
    pub async fn accept(&self) -> io::Result<UnixStream> {
        self.socket.accept().await?.0.into_std()
    }

    /// Makes the file again if it has been removed, as cleaners of `/tmp` do.
    pub fn restore_file(&mut self) {
        if self.file.is_in_place() {
            return;
        }
        let path = self.file.path.clone();
        match UnixSocket::listen(&path).and_then(UnixSocket::into_acceptor) {
            Ok(restored) => {
                *self = restored;
                tracing::warn!("the socket {path:?} was removed, and has been made again");
            }
            Err(cause) if !std::mem::replace(&mut self.has_warned, true) => {
                tracing::warn!("the socket {path:?} is gone and cannot be made again: {cause}");
            }
            Err(_) => {}
        }
    }
}

impl SocketFile {
    fn is_in_place(&self) -> bool {
        identity(&self.path).is_ok_and(|found| found == self.identity)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_in_place() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
