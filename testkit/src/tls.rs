//! Passwords and certificates in files, and a client that speaks TLS.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use tempfile::TempDir;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::Connection;

pub struct Files(TempDir);

impl Files {
    pub fn new() -> Files {
        Files(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    /// A new certificate for 127.0.0.1, and its key.
    pub fn identity(&self, name: &str) -> (String, String) {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let key = self.write(&format!("{name}.key"), made.signing_key.serialize_pem());
        (self.write(&format!("{name}.pem"), made.cert.pem()), key)
    }
}

/// A client that trusts one certificate. Its first read or write makes the handshake.
pub fn tls_client(addr: SocketAddr, trusted: &str) -> StreamOwned<ClientConnection, TcpStream> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(trusted).unwrap()).unwrap();
    #[allow(deprecated, reason = "the provider that the server uses")]
    let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
    let config =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = config.unwrap().with_root_certificates(roots).with_no_client_auth();
    let tls = ClientConnection::new(Arc::new(config), addr.ip().into()).unwrap();
    StreamOwned::new(tls, Connection::to(addr).socket().try_clone().unwrap())
}

/// Sends everything, then reads until the server closes.
pub fn over_tls(addr: SocketAddr, trusted: &str, requests: &str) -> io::Result<String> {
    let mut stream = tls_client(addr, trusted);
    stream.write_all(requests.as_bytes())?;
    let mut replies = String::new();
    stream.read_to_string(&mut replies).map(|_| replies)
}
