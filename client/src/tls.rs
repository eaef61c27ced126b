//! Whom to trust over TLS.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use crate::address::Address;
use crate::{Error, Result};

/// The authorities that a server's certificate is verified against.
///
/// The certificate must also name the host in the address. Verification cannot be turned off.
#[derive(Clone)]
pub struct Tls {
    pub(crate) config: Arc<ClientConfig>,
}

impl Tls {
    /// Trusts the authorities that the operating system trusts.
    pub fn system_roots() -> Result<Self> {
        let found = rustls_native_certs::load_native_certs();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(found.certs);
        if roots.is_empty() {
            let cause = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
            return Err(Error::Invalid(format!(
                "found no root certificates on this system{cause}; name a CA file instead"
            )));
        }
        Self::trusting(roots)
    }

    /// Trusts only the certificates in a PEM file.
    pub fn ca_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let unusable = |cause: &dyn fmt::Display| {
            Error::Invalid(format!("cannot use the CA file {}: {cause}", path.display()))
        };
        let mut roots = RootCertStore::empty();
        for certificate in CertificateDer::pem_file_iter(path).map_err(|e| unusable(&e))? {
            roots.add(certificate.map_err(|e| unusable(&e))?).map_err(|e| unusable(&e))?;
        }
        if roots.is_empty() {
            return Err(unusable(&"it holds no PEM certificate"));
        }
        Self::trusting(roots)
    }

    fn trusting(roots: RootCertStore) -> Result<Self> {
        // Naming the provider keeps this working in a program that links a second one.
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly")]
        let provider = crypto::ring::default_provider();
        let config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::Invalid(format!("cannot set up TLS: {error}")))?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { config: Arc::new(config) })
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

/// The name that the certificate of the server at this address must carry.
pub(crate) fn server_name(address: &Address) -> Result<ServerName<'static>> {
    let Address::Tcp(addr) = address else {
        return Err(Error::Invalid("a Unix socket cannot be used with TLS".into()));
    };
    let host = addr.rsplit_once(':').map_or(&**addr, |(host, _port)| host).trim_matches(['[', ']']);
    ServerName::try_from(host.to_owned())
        .map_err(|_| Error::Invalid(format!("{host:?} is not a name that a certificate can carry")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_is_the_host_without_port_or_brackets() {
        for (addr, name) in
            [("db.test:1", "db.test"), ("[::1]:1", "::1"), ("10.0.0.1:1", "10.0.0.1")]
        {
            assert_eq!(server_name(&Address::Tcp(addr.into())).unwrap().to_str(), name);
        }
        assert!(server_name(&Address::Tcp("a b:1".into())).is_err());
    }
}
