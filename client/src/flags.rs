//! The connection flags and variables that skipkv's own programs share. Not part of the stable API.
//!
//! The variables are read here and not by clap, because any flag outranks any variable, and because
//! `--help` would show the password in a URL.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;

pub use crate::address::Address;
pub use crate::blocking::block_time;
use crate::cluster::{self, MemberRefusal};
pub use crate::query::spell;
use crate::tls::server_name;
pub use crate::url::{URL_FORM, Url, parse_url};
use crate::{Client, Error, Options, Result, Tls};

const DEFAULT_PORT: u16 = 7379;

#[derive(Clone, Debug, Default, clap::Args)]
pub struct ServerFlags {
    /// The server, or a cluster's members with commas between them, also as a redis:// or rediss://
    /// URL [default: SKIPKV_ADDR, else SKIPKV_UNIX_SOCKET, else 127.0.0.1 with SKIPKV_PORT or 7379]
    // Parsed later, because clap would print a URL that it refuses, with its password.
    #[arg(long, short = 'u', global = true, value_name = "HOST:PORT")]
    pub addr: Option<String>,

    /// The server's Unix socket
    #[arg(long, short = 's', global = true, value_name = "PATH")]
    pub unix_socket: Option<PathBuf>,
}

impl ServerFlags {
    pub fn any_given(&self) -> bool {
        self.addr.is_some() || self.unix_socket.is_some()
    }

    /// The options for the server that the flags name, or else the environment.
    pub fn options(&self, security: &SecurityFlags) -> Result<Options> {
        match self.choose(env::var_os)? {
            Address::Tcp(addr_or_url) => security.options(&addr_or_url),
            Address::Unix(path) => security.socket_options(path),
        }
    }

    fn choose(&self, variable: impl Fn(&'static str) -> Option<OsString>) -> Result<Address> {
        match (&self.addr, &self.unix_socket) {
            (Some(_), Some(_)) => return invalid("give either --addr or --unix-socket, not both"),
            (Some(addr), None) => return Ok(Address::Tcp(addr.clone())),
            (None, Some(path)) => return Ok(Address::Unix(path.clone())),
            (None, None) => {}
        }
        if let Some(addr) = not_empty("SKIPKV_ADDR", &variable)? {
            return Ok(Address::Tcp(addr.to_string_lossy().into()));
        }
        Ok(match variable("SKIPKV_UNIX_SOCKET").filter(|path| !path.is_empty()) {
            Some(path) => Address::Unix(path.into()),
            None => Address::Tcp(format!("127.0.0.1:{}", port_from(variable)?)),
        })
    }
}

/// The port that a server started with no flags would listen on.
pub fn default_port() -> Result<u16> {
    port_from(env::var_os)
}

fn port_from(variable: impl Fn(&'static str) -> Option<OsString>) -> Result<u16> {
    let value = variable("SKIPKV_PORT").unwrap_or_default();
    let value = value.to_string_lossy();
    if value.is_empty() || skipkv_protocol::is_service_address(&value) {
        return Ok(DEFAULT_PORT);
    }
    value.parse().or_else(|_| invalid(format!("SKIPKV_PORT is not a port number: {value:?}")))
}

/// Refuses an empty variable. Ignoring it would mean another server, no password or no TLS.
fn not_empty(
    name: &'static str,
    variable: impl Fn(&'static str) -> Option<OsString>,
) -> Result<Option<OsString>> {
    match variable(name) {
        Some(value) if value.is_empty() => invalid(format!("{name} is set, but empty")),
        value => Ok(value),
    }
}

fn invalid<T>(message: impl Into<String>) -> Result<T> {
    Err(Error::Invalid(message.into()))
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct SecurityFlags {
    /// Read the password from this file [default: SKIPKV_PASSWORD_FILE, else the password in
    /// SKIPKV_PASSWORD]
    #[arg(long, global = true, value_name = "FILE")]
    pub password_file: Option<PathBuf>,

    /// Connect over TLS, and verify the server against the system's root certificates
    #[arg(long, global = true)]
    pub tls: bool,

    /// Connect over TLS, and verify the server against the PEM certificates in this file [default:
    /// SKIPKV_CACERT]
    #[arg(long, global = true, value_name = "FILE")]
    pub cacert: Option<PathBuf>,
}

impl SecurityFlags {
    /// The options for a connection to `HOST:PORT` or a URL, with the files that are named read in.
    pub fn options(&self, addr: &str) -> Result<Options> {
        if addr.starts_with(['/', '.']) || addr.starts_with("unix:") {
            return invalid(
                "the address is not HOST:PORT; give a socket's path with --unix-socket",
            );
        }
        let mut url = if addr.contains("://") || addr.contains('@') {
            parse_url(addr)
                .or_else(|cause| invalid(format!("the server's URL {cause}; {URL_FORM}")))?
        } else {
            Url { addr: addr.into(), ..Url::default() }
        };
        let cacert = match &self.cacert {
            Some(path) => Some(path.clone()),
            None => not_empty("SKIPKV_CACERT", env::var_os)?.map(PathBuf::from),
        };
        let tls = match cacert {
            Some(path) => Some(Tls::ca_file(path)?),
            None => (self.tls || url.tls).then(Tls::system_roots).transpose()?,
        };
        let password = match url.password.take() {
            Some(password) if self.password_file.is_none() => Some(password),
            _ => self.password()?,
        };
        let options = Options { tls, ..url.options(password) };
        options.address.check()?;
        Ok(options)
    }

    /// `SKIPKV_CACERT` is left out, since it is for the TCP port of the same server.
    fn socket_options(&self, path: PathBuf) -> Result<Options> {
        if self.tls || self.cacert.is_some() {
            return invalid(format!(
                "the Unix socket {} has no TLS; leave out --tls and --cacert, or give --addr",
                path.display()
            ));
        }
        Ok(Options { password: self.password()?, ..Options::unix_socket(path) })
    }

    fn password(&self) -> Result<Option<Vec<u8>>> {
        if let Some(path) = &self.password_file {
            return read_password(path).map(Some);
        }
        if let Some(path) = not_empty("SKIPKV_PASSWORD_FILE", env::var_os)? {
            return read_password(path.as_ref()).map(Some);
        }
        let password = env::var_os("SKIPKV_PASSWORD").filter(|password| !password.is_empty());
        Ok(password.map(OsString::into_encoded_bytes))
    }
}

/// The same options for the leader alone, for a program that makes its own sockets.
pub async fn find_leader(options: &Options) -> Result<Options> {
    Ok(Options { address: cluster::find_leader(options).await?.0, ..options.clone() })
}

/// The server or member that a client last connected to.
pub fn connected_to(client: &Client) -> &Address {
    client.address()
}

/// Whether an error reply leaves it open if the command takes effect.
pub fn is_uncertain(message: &str) -> bool {
    MemberRefusal::in_message(message) == Some(MemberRefusal::Uncertain)
}

pub fn address(options: &Options) -> &Address {
    &options.address
}

/// What rustls needs to reach the server, for a program that makes its own sockets.
pub fn tls_settings(options: &Options) -> Result<Option<(Arc<ClientConfig>, ServerName<'static>)>> {
    let Some(tls) = &options.tls else { return Ok(None) };
    Ok(Some((tls.config.clone(), server_name(&options.address)?)))
}

/// The commands that start a connection, for a program that makes its own sockets.
pub fn greeting(options: &Options) -> Vec<Vec<Vec<u8>>> {
    options.greeting().map(|words| words.0).collect()
}

/// The database that the user named, if any.
pub fn database(options: &Options) -> Option<u32> {
    options.database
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

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(flags: &ServerFlags, variables: &[(&str, &str)]) -> String {
        let variable = |name| variables.iter().find(|set| set.0 == name).map(|set| set.1.into());
        flags.choose(variable).map_or_else(|error| error.to_string(), |found| found.to_string())
    }

    #[test]
    fn flags_come_first_and_then_each_variable_in_turn() {
        let all = [("SKIPKV_ADDR", "a:1"), ("SKIPKV_UNIX_SOCKET", "/s"), ("SKIPKV_PORT", "2")];
        let found = [0, 1, 2, 3].map(|unset| chosen(&ServerFlags::default(), &all[unset..]));
        assert_eq!(found, ["a:1", "/s", "127.0.0.1:2", "127.0.0.1:7379"]);
        let socket = ServerFlags { addr: None, unix_socket: Some("/flag".into()) };
        assert_eq!(chosen(&socket, &all), "/flag");
        let addr = ServerFlags { addr: Some("flag:3".into()), unix_socket: None };
        assert_eq!(chosen(&addr, &all[1..]), "flag:3");
    }

    #[test]
    fn a_service_link_is_passed_over_and_a_mistake_is_not() {
        let with = |name, value| chosen(&ServerFlags::default(), &[(name, value)]);
        for link in ["tcp://10.0.0.1:1", "udp://10.0.0.1:1", "sctp://[fd00::1]:1", ""] {
            assert_eq!(with("SKIPKV_PORT", link), "127.0.0.1:7379");
        }
        assert_eq!(with("SKIPKV_PORT", "70000"), "SKIPKV_PORT is not a port number: \"70000\"");
        assert_eq!(with("SKIPKV_ADDR", ""), "SKIPKV_ADDR is set, but empty");
    }
}
