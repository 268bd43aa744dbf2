//! The PEM files that the configuration names.

use std::path::{Path, PathBuf};

use bluelight_formats::Fault;
use bluelight_mapping::http::read_pem;
use tokio_rustls::rustls::RootCertStore;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::CertifiedKey;

/// PEM files.
#[derive(Clone, Debug, Default)]
pub struct TlsFiles {
    /// This element's certificate chain, and its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The authorities that vouch for centres; the system's if there is none.
    pub authorities: Option<PathBuf>,
}

pub(super) fn unusable(path: &Path, what: &str, cause: impl std::fmt::Display) -> Fault {
    Fault::new(path, format!("cannot use it as {what} in PEM form: {cause}"))
}

fn read(path: &Path, what: &str) -> Result<Vec<u8>, Fault> {
    read_pem(path).map_err(|fault| unusable(path, what, fault.message))
}

pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Fault> {
    match CertificateDer::pem_slice_iter(&read(path, "certificates")?).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => Err(unusable(path, "certificates", "it holds none")),
        chain => chain.map_err(|error| unusable(path, "certificates", error)),
    }
}

/// A chain with its key, which must be the key of its first certificate.
pub(super) fn identity(chain: &Path, key: &Path, provider: &CryptoProvider) -> Result<CertifiedKey, Fault> {
    let chain = certificates(chain)?;
    let what = "an unencrypted private key";
    let private =
        PrivateKeyDer::from_pem_slice(&read(key, what)?).map_err(|error| unusable(key, what, error))?;
    CertifiedKey::from_der(chain, private, provider)
        .map_err(|error| unusable(key, "the certificate's key", error))
}

pub(super) fn roots(certificates: Vec<CertificateDer<'static>>) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    roots
}
