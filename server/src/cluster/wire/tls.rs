//! TLS between members. Each side shows its certificate, and judges the other's by its [`Trust`].
//!
//! A member's certificate is made for its clients. So it need not name the member's address for Raft
//! traffic, and it is judged as a server's certificate on both sides.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_rustls::rustls::client::Resumption;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{ClientConfig, ConnectionCommon, Error, ServerConfig, version};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::trust::{MemberVerifier, Trust};
use super::{Refusal, Transport};

const LABEL: &[u8] = b"EXPORTER-skipkv-member";

/// Starts TLS on members' connections, with settings that can be replaced.
pub struct MemberTls(Mutex<(TlsConnector, TlsAcceptor)>);

impl MemberTls {
    pub fn new(
        provider: &Arc<CryptoProvider>,
        own: &Arc<CertifiedKey>,
        trust: Trust,
    ) -> Result<MemberTls, Error> {
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Arc::new(MemberVerifier { trust, algorithms });
        let own = Arc::new(SingleCertAndKey::from(Arc::clone(own)));
        let mut dialer = ClientConfig::builder_with_provider(Arc::clone(provider))
            .with_protocol_versions(&[&version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(own.clone());
        let mut listener = ServerConfig::builder_with_provider(Arc::clone(provider))
            .with_protocol_versions(&[&version::TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(own);
        // A resumed session would skip the check of a certificate that has expired since.
        dialer.resumption = Resumption::disabled();
        listener.send_tls13_tickets = 0;
        Ok(MemberTls(Mutex::new((Arc::new(dialer).into(), Arc::new(listener).into()))))
    }

    /// Takes over the settings of `new`, for the connections that are made from now on.
    pub fn replace(&self, new: MemberTls) {
        *self.0.lock() = new.0.into_inner();
    }

    pub async fn connect(&self, socket: TcpStream) -> io::Result<Transport> {
        let handshake = self.0.lock().0.connect(socket.peer_addr()?.ip().into(), socket);
        let stream = handshake.await.map_err(name_refusal)?;
        Ok(Transport { binding: Some(binding(stream.get_ref().1)?), socket: Box::new(stream) })
    }

    pub async fn accept(&self, socket: TcpStream) -> io::Result<Transport> {
        let handshake = self.0.lock().1.accept(socket);
        let stream = handshake.await.map_err(name_refusal)?;
        Ok(Transport { binding: Some(binding(stream.get_ref().1)?), socket: Box::new(stream) })
    }
}

/// A secret of this session alone. A proof of the password covers it, so nobody in the middle can pass one on.
fn binding<Side>(session: &ConnectionCommon<Side>) -> io::Result<[u8; 32]> {
    session.export_keying_material([0; 32], LABEL, None).map_err(io::Error::other)
}

/// Makes a [`Refusal`] of an error that is about the other side's certificate.
fn name_refusal(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(cause @ (Error::InvalidCertificate(_) | Error::NoCertificatesPresented)) => {
            io::Error::other(Refusal::Certificate(cause.to_string()))
        }
        _ => error,
    }
}
