//! Loads the certificate and its key.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::StartError;
use crate::config::Security;

pub fn load_tls(security: &Security) -> Result<Option<TlsAcceptor>, StartError> {
    let (Some(cert_path), Some(key_path)) = (&security.tls_cert, &security.tls_key) else {
        return Ok(None);
    };
    let chain: Vec<_> = CertificateDer::pem_file_iter(cert_path)
        .and_then(Iterator::collect)
        .map_err(|cause| unusable("--tls-cert", cert_path, "certificate", cause))?;
    if chain.is_empty() {
        return Err(unusable("--tls-cert", cert_path, "certificate", "it holds none"));
    }
    let key = PrivateKeyDer::from_pem_file(key_path).map_err(|cause| {
        unusable("--tls-key", key_path, "private key without a passphrase", cause)
    })?;
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly")]
    let provider = Arc::new(ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|cause| {
            StartError(format!("cannot use --tls-cert with --tls-key: {cause}; are they a pair?"))
        })?;
    Ok(Some(TlsAcceptor::from(Arc::new(config))))
}

fn unusable(flag: &str, path: &Path, wanted: &str, cause: impl Display) -> StartError {
    StartError(format!("cannot read {flag} {path:?}: {cause}; give a PEM {wanted}"))
}
