//! Which certificates a member takes for another member's.

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::verify_server_cert_signed_by_trust_anchor;
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme,
};

#[derive(Debug)]
pub enum Trust {
    /// Any certificate passes, since its holder must then prove that it knows the password.
    Password,
    /// A certificate passes if it is for one of these keys, or else is valid and comes from an issuer.
    Certificates { keys: Vec<SubjectPublicKeyInfoDer<'static>>, issuers: RootCertStore },
}

impl Trust {
    /// Trusts whoever holds the key of this certificate, and nobody else.
    pub fn in_key_of(certificate: &CertificateDer) -> Result<Trust, Error> {
        let keys = vec![ParsedCertificate::try_from(certificate)?.subject_public_key_info()];
        Ok(Trust::Certificates { keys, issuers: RootCertStore::empty() })
    }

    /// Trusts these certificates, and those that they have issued.
    pub fn in_certificates(listed: &[CertificateDer]) -> Result<Trust, Error> {
        let mut issuers = RootCertStore::empty();
        listed.iter().try_for_each(|certificate| issuers.add(certificate.clone()))?;
        // An issuer may be of X.509 version 1, which does not parse as a member's own.
        let parsed = listed.iter().flat_map(ParsedCertificate::try_from);
        let keys = parsed.map(|certificate| certificate.subject_public_key_info()).collect();
        Ok(Trust::Certificates { keys, issuers })
    }

    /// Judges a certificate, which the rest of its chain may link to an issuer.
    pub fn check(
        &self,
        certificate: &CertificateDer,
        rest: &[CertificateDer],
        now: UnixTime,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> Result<(), Error> {
        let Trust::Certificates { keys, issuers } = self else { return Ok(()) };
        let certificate = ParsedCertificate::try_from(certificate)?;
        if keys.contains(&certificate.subject_public_key_info()) {
            return Ok(());
        }
        verify_server_cert_signed_by_trust_anchor(&certificate, issuers, rest, now, algorithms.all)
    }
}

/// Applies a [`Trust`] on either side of a handshake, and checks that the other holds its certificate's key.
#[derive(Debug)]
pub struct MemberVerifier {
    pub trust: Trust,
    pub algorithms: WebPkiSupportedAlgorithms,
}

/// The methods that rustls's two verifiers have in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for MemberVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        rest: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.trust.check(certificate, rest, now, &self.algorithms)?;
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for MemberVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        rest: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.trust.check(certificate, rest, now, &self.algorithms)?;
        Ok(ClientCertVerified::assertion())
    }

    verify_signatures!();
}
