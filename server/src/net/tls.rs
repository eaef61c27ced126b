//! The certificate and its key, which can be replaced while the server runs.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_rustls::rustls::CertificateError::{BadEncoding, ExpiredContext, NotValidYetContext};
use tokio_rustls::rustls::client::verify_server_cert_signed_by_trust_anchor;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use tokio_rustls::rustls::{Error, RootCertStore, ServerConfig};
use tokio_rustls::{Accept, TlsAcceptor};

use crate::StartError;
use crate::config::{Security, read_text};

/// This is far more than any chain takes, and it ends the reading of a file such as `/dev/zero`.
const LONGEST_FILE: u64 = 16 << 20;

/// What is wrong with a chain that can be served all the same.
type Flaw = Option<&'static str>;

pub struct Tls {
    paths: [PathBuf; 2],
    current: Mutex<TlsAcceptor>,
}

impl Tls {
    pub fn load(security: &Security) -> Result<Option<Arc<Tls>>, StartError> {
        let (Some(cert), Some(key)) = (&security.tls_cert, &security.tls_key) else {
            return Ok(None);
        };
        let (acceptor, flaw) = read_identity(cert, key)?;
        if let Some(flaw) = flaw {
            tracing::warn!("--tls-cert {cert:?} {flaw}, so clients may refuse it");
        }
        Ok(Some(Arc::new(Tls { paths: [cert.clone(), key.clone()], current: acceptor.into() })))
    }

    /// The paths of the certificate and the key.
    pub fn paths(&self) -> [&Path; 2] {
        self.paths.each_ref().map(PathBuf::as_path)
    }

    /// Reads the files again, for new connections. A failure changes nothing.
    pub fn reload(&self) -> Result<(), StartError> {
        let [cert, key] = self.paths();
        let (acceptor, flaw) = read_identity(cert, key)?;
        if let Some(flaw) = flaw {
            return Err(StartError(format!("--tls-cert {cert:?} {flaw}")));
        }
        *self.current.lock() = acceptor;
        Ok(())
    }

    pub fn accept(&self, socket: TcpStream) -> Accept<TcpStream> {
        self.current.lock().accept(socket)
    }
}

fn read_identity(cert_path: &Path, key_path: &Path) -> Result<(TlsAcceptor, Flaw), StartError> {
    let bad_cert = |cause: &dyn Display| unreadable("--tls-cert", cert_path, "certificate", cause);
    let bad_key = |cause: &dyn Display| {
        unreadable("--tls-key", key_path, "private key without a passphrase", cause)
    };
    let pem = read_text(cert_path, LONGEST_FILE).map_err(|cause| bad_cert(&cause))?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
    let chain = chain.map_err(|cause| bad_cert(&cause))?;
    let (own, issuers) = chain.split_first().ok_or_else(|| bad_cert(&"it holds none"))?;
    let flaw = find_flaw(own, issuers);
    let pem = read_text(key_path, LONGEST_FILE).map_err(|cause| bad_key(&cause))?;
    let key = PrivateKeyDer::from_pem_slice(&pem).map_err(|cause| bad_key(&cause))?;

    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly")]
    let provider = Arc::new(ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|cause| unusable(cert_path, key_path, &cause))?;
    Ok((TlsAcceptor::from(Arc::new(config)), flaw))
}

fn find_flaw(own: &CertificateDer, issuers: &[CertificateDer]) -> Flaw {
    // Verification looks at the dates before it looks for an issuer, so it needs no roots.
    let verified = own.try_into().and_then(|own| {
        let (roots, now) = (RootCertStore::empty(), UnixTime::now());
        verify_server_cert_signed_by_trust_anchor(&own, &roots, &[], now, &[])
    });
    // The rest of the chain is parsed as roots, since only those may be of X.509 version 1.
    let parsed = issuers.iter().map(|issuer| RootCertStore::empty().add(issuer.clone()));
    parsed.chain([verified]).find_map(|outcome| match outcome.err()? {
        Error::InvalidCertificate(ExpiredContext { .. }) => Some("has expired"),
        Error::InvalidCertificate(NotValidYetContext { .. }) => Some("is not valid yet"),
        Error::InvalidCertificate(BadEncoding) => Some("holds a damaged certificate"),
        _ => None,
    })
}

fn unreadable(flag: &str, path: &Path, wanted: &str, cause: &dyn Display) -> StartError {
    StartError(format!("cannot read {flag} {path:?}: {cause}; give a PEM {wanted}"))
}

fn unusable(cert: &Path, key: &Path, cause: &Error) -> StartError {
    StartError(match cause {
        Error::InconsistentKeys(_) => format!(
            "--tls-key {key:?} is not the key of the first certificate in --tls-cert {cert:?}; \
             are they a pair?"
        ),
        // rustls passes on this error of its parser's without a type of its own.
        Error::InvalidCertificate(_) if cause.to_string().contains("UnsupportedCertVersion") => {
            format!(
                "--tls-cert {cert:?} is an X.509 version 1 certificate; make one of version 3, \
                 with a subjectAltName"
            )
        }
        Error::InvalidCertificate(_) => format!("cannot use --tls-cert {cert:?}: {cause}"),
        _ => format!(
            "--tls-key {key:?} is damaged or of an unsupported kind, such as P-521; use ECDSA \
             P-256 or P-384, Ed25519, or RSA of 2048 to 4096 bits"
        ),
    })
}
