//! The certificate, its key and `--cluster-ca`, which can be replaced while the server runs.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_rustls::rustls::CertificateError::{BadEncoding, ExpiredContext, NotValidYetContext};
use tokio_rustls::rustls::client::verify_server_cert_signed_by_trust_anchor;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{Error, RootCertStore, ServerConfig};
use tokio_rustls::{Accept, TlsAcceptor};

use crate::StartError;
use crate::cluster::wire::{MemberTls, Trust};
use crate::config::{Config, Security, read_text};

/// This is far more than any chain takes, and it ends the reading of a file such as `/dev/zero`.
const LONGEST_FILE: u64 = 16 << 20;

/// What is wrong with a chain that can be served all the same.
type Flaw = Option<&'static str>;

pub struct Tls {
    source: TlsSource,
    for_clients: Mutex<TlsAcceptor>,
    for_members: Option<Arc<MemberTls>>,
}

/// The files to read, and what to make of them.
struct TlsSource {
    cert: PathBuf,
    key: PathBuf,
    cluster_ca: Option<PathBuf>,
    is_member: bool,
    has_password: bool,
}

impl Tls {
    pub fn load(config: &Config, has_password: bool) -> Result<Option<Arc<Tls>>, StartError> {
        let Security { tls_cert: Some(cert), tls_key: Some(key), cluster_ca, .. } =
            &config.security
        else {
            return Ok(None);
        };
        let source = TlsSource {
            cert: cert.clone(),
            key: key.clone(),
            cluster_ca: cluster_ca.clone(),
            is_member: config.cluster.member_id.is_some(),
            has_password,
        };
        let (for_clients, for_members, flaw) = source.read()?;
        if let Some(flaw) = flaw {
            tracing::warn!("--tls-cert {cert:?} {flaw}, so clients may refuse it");
        }
        let for_members = for_members.map(Arc::new);
        Ok(Some(Arc::new(Tls { source, for_clients: for_clients.into(), for_members })))
    }

    /// The files that [`reload`](Self::reload) reads.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        let TlsSource { cert, key, cluster_ca, .. } = &self.source;
        [cert, key].into_iter().chain(cluster_ca).map(PathBuf::as_path)
    }

    /// Reads the files again, for new connections. A failure changes nothing.
    pub fn reload(&self) -> Result<(), StartError> {
        let (for_clients, for_members, flaw) = self.source.read()?;
        if let Some(flaw) = flaw {
            return Err(StartError(format!("--tls-cert {:?} {flaw}", self.source.cert)));
        }
        *self.for_clients.lock() = for_clients;
        if let Some((current, new)) = self.for_members.as_ref().zip(for_members) {
            current.replace(new);
        }
        Ok(())
    }

    pub fn accept(&self, socket: TcpStream) -> Accept<TcpStream> {
        self.for_clients.lock().accept(socket)
    }

    /// `None` on a single server.
    pub fn for_members(&self) -> Option<Arc<MemberTls>> {
        self.for_members.clone()
    }
}

impl TlsSource {
    fn read(&self) -> Result<(TlsAcceptor, Option<MemberTls>, Flaw), StartError> {
        let bad_key = |cause: &dyn Display| {
            unreadable("--tls-key", &self.key, "private key without a passphrase", cause)
        };
        let bad_pair = |cause| unusable(&self.cert, &self.key, &cause);
        let chain = read_certificates("--tls-cert", &self.cert)?;
        let flaw = find_flaw(&chain[0], &chain[1..]);
        let pem = read_text(&self.key, LONGEST_FILE).map_err(|cause| bad_key(&cause))?;
        let key = PrivateKeyDer::from_pem_slice(&pem).map_err(|cause| bad_key(&cause))?;

        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly")]
        let provider = Arc::new(ring::default_provider());
        let own = Arc::new(CertifiedKey::from_der(chain, key, &provider).map_err(bad_pair)?);
        let trust = self.is_member.then(|| self.trust(&own.cert, &provider)).transpose()?;
        let for_members = trust.map(|trust| MemberTls::new(&provider, &own, trust));
        let for_clients = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(bad_pair)?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(own)));
        Ok((Arc::new(for_clients).into(), for_members.transpose().map_err(bad_pair)?, flaw))
    }

    /// Whom a member with this chain takes for another member.
    fn trust(
        &self,
        chain: &[CertificateDer],
        provider: &CryptoProvider,
    ) -> Result<Trust, StartError> {
        let Some(path) = &self.cluster_ca else {
            let own_key = || Trust::in_key_of(&chain[0]);
            let trust = if self.has_password { Ok(Trust::Password) } else { own_key() };
            return trust.map_err(|cause| unusable(&self.cert, &self.key, &cause));
        };
        let trust = Trust::in_certificates(&read_certificates("--cluster-ca", path)?)
            .map_err(|cause| unreadable("--cluster-ca", path, "certificate", &cause))?;
        let algorithms = &provider.signature_verification_algorithms;
        match trust.check(&chain[0], &chain[1..], UnixTime::now(), algorithms) {
            Ok(()) => Ok(trust),
            Err(cause) => Err(StartError(format!(
                "--cluster-ca {path:?} does not cover --tls-cert {:?} ({cause}), so the other \
                 members would refuse it; that file needs the certificate or its issuer",
                self.cert
            ))),
        }
    }
}

/// Reads a PEM file that has at least one certificate.
fn read_certificates(flag: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, StartError> {
    let bad_file = |cause: &dyn Display| unreadable(flag, path, "certificate", cause);
    let pem = read_text(path, LONGEST_FILE).map_err(|cause| bad_file(&cause))?;
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
    let certificates = certificates.map_err(|cause| bad_file(&cause))?;
    if certificates.is_empty() { Err(bad_file(&"it holds none")) } else { Ok(certificates) }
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
