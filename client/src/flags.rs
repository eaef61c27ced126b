//! The password and TLS flags that skipkv's own programs share. Not part of the stable API.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;

pub use crate::connection::{Socket, within};
use crate::tls::server_name;
pub use crate::url::{URL_FORM, Url, parse_url};
use crate::{Error, Options, Result, Tls};

#[derive(Clone, Debug, Default, clap::Args)]
pub struct SecurityFlags {
    /// Read the password from this file [default: the SKIPKV_PASSWORD variable, if set]
    #[arg(long, global = true, value_name = "FILE", env = "SKIPKV_PASSWORD_FILE")]
    pub password_file: Option<PathBuf>,

    /// Connect over TLS, and verify the server against the system's root certificates
    #[arg(long, global = true)]
    pub tls: bool,

    /// Connect over TLS, and verify the server against the PEM certificates in this file
    #[arg(long, global = true, value_name = "FILE", env = "SKIPKV_CACERT")]
    pub cacert: Option<PathBuf>,
}

impl SecurityFlags {
    /// The options for a connection to `addr`, with the files that the flags name read in.
    pub fn options(&self, addr: &str) -> Result<Options> {
        let tls = match &self.cacert {
            Some(path) => Some(Tls::ca_file(path)?),
            None => self.tls.then(Tls::system_roots).transpose()?,
        };
        let password = match &self.password_file {
            Some(path) => Some(read_password(path)?),
            None => std::env::var_os("SKIPKV_PASSWORD")
                .filter(|password| !password.is_empty())
                .map(|password| password.into_encoded_bytes()),
        };
        Ok(Options { tls, password, ..Options::new(addr) })
    }
}

/// A connected, verified and authenticated socket, for a program that writes requests itself.
pub async fn open_socket(options: &Options) -> Result<Box<dyn Socket>> {
    Ok(options.open().await?.into_socket())
}

/// What rustls needs to reach the server, for a program that makes its own sockets.
pub fn tls_settings(options: &Options) -> Result<Option<(Arc<ClientConfig>, ServerName<'static>)>> {
    let Some(tls) = &options.tls else { return Ok(None) };
    Ok(Some((tls.config.clone(), server_name(&options.addr)?)))
}

/// The password to send with `AUTH`, for a program that makes its own sockets.
pub fn password(options: &Options) -> Option<&[u8]> {
    options.password.as_deref()
}

/// How long the server may be silent, for a program that reads replies itself.
pub fn timeout(options: &Options) -> Option<Duration> {
    options.timeout
}

/// The file's content without the byte-order mark and line end that an editor may add.
pub fn read_password(path: &Path) -> Result<Vec<u8>> {
    let unusable = |cause: String| {
        Error::Invalid(format!("cannot use the password file {}: {cause}", path.display()))
    };
    let content = std::fs::read(path).map_err(|error| unusable(error.to_string()))?;
    let mut password = content.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&content);
    while let [rest @ .., b'\r' | b'\n'] = password {
        password = rest;
    }
    if password.is_empty() { Err(unusable("it is empty".into())) } else { Ok(password.to_vec()) }
}
