//! TLS between members.
//!
//! A member's certificate is made for its clients, and need not name its address for Raft traffic. So
//! members do not judge each other's certificates. They prove that they know the password, and the
//! proof holds only for this TLS session, which shuts out anyone in the middle.

use std::io;
use std::sync::{Arc, LazyLock};

use tokio::net::TcpStream;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms, ring};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme, version};
use tokio_rustls::{TlsConnector, server};

use super::Transport;

const LABEL: &[u8] = b"EXPORTER-skipkv-member";

#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

static CONFIG: LazyLock<Result<Arc<ClientConfig>, Error>> = LazyLock::new(|| {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly")]
    let provider = Arc::new(ring::default_provider());
    let verifier = Arc::new(AnyCertificate(provider.signature_verification_algorithms));
    let builder = ClientConfig::builder_with_provider(provider);
    let builder = builder.with_protocol_versions(&[&version::TLS13])?.dangerous();
    Ok(Arc::new(builder.with_custom_certificate_verifier(verifier).with_no_client_auth()))
});

impl Transport {
    pub async fn start_tls(socket: TcpStream) -> io::Result<Transport> {
        let connector = TlsConnector::from(CONFIG.clone().map_err(io::Error::other)?);
        let stream = connector.connect(socket.peer_addr()?.ip().into(), socket).await?;
        let binding = stream.get_ref().1.export_keying_material([0; 32], LABEL, None);
        Ok(Transport {
            binding: Some(binding.map_err(io::Error::other)?),
            socket: Box::new(stream),
        })
    }

    pub fn accepted_tls(stream: server::TlsStream<TcpStream>) -> io::Result<Transport> {
        let binding = stream.get_ref().1.export_keying_material([0; 32], LABEL, None);
        Ok(Transport {
            binding: Some(binding.map_err(io::Error::other)?),
            socket: Box::new(stream),
        })
    }
}

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
