//! Certificates and keys.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bluelight_formats::Fault;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, ServerConfig, WantsVerifier, WantsVersions,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// PEM files.
#[derive(Clone, Debug, Default)]
pub struct TlsFiles {
    /// This element's certificate chain, and its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The authorities that vouch for centres; the system's if there is none.
    pub authorities: Option<PathBuf>,
}

fn unusable(path: &Path, what: &str, cause: impl std::fmt::Display) -> Fault {
    Fault::new(path, format!("cannot use it as {what} in PEM form: {cause}"))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Fault> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(chain) if chain.is_empty() => Err(unusable(path, "certificates", "it holds none")),
        chain => chain.map_err(|error| unusable(path, "certificates", error)),
    }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, Fault> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| unusable(path, "an unencrypted private key", error))
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds without CMake")]
fn provider() -> Arc<CryptoProvider> {
    tokio_rustls::rustls::crypto::ring::default_provider().into()
}

fn versions<S: ConfigSide>(
    builder: ConfigBuilder<S, WantsVersions>,
) -> Result<ConfigBuilder<S, WantsVerifier>, Fault> {
    builder
        .with_safe_default_protocol_versions()
        .map_err(|error| Fault::new("TLS".as_ref(), error.to_string()))
}

impl TlsFiles {
    pub(crate) fn acceptor(&self) -> Result<TlsAcceptor, Fault> {
        let Some((chain, key)) = &self.identity else {
            return Err(Fault::new("sip_tls or https".as_ref(), "TLS needs --tls-certificate and --tls-key"));
        };
        let config = versions(ServerConfig::builder_with_provider(provider()))?
            .with_no_client_auth()
            .with_single_cert(certificates(chain)?, private_key(key)?);
        Ok(Arc::new(config.map_err(|error| unusable(key, "the certificate's key", error))?).into())
    }

    /// Shows this element's certificate to a centre that asks for one.
    pub(crate) fn connector(&self) -> Result<TlsConnector, Fault> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.authorities {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let builder =
            versions(ClientConfig::builder_with_provider(provider()))?.with_root_certificates(roots);
        let config = match &self.identity {
            Some((chain, key)) => builder
                .with_client_auth_cert(certificates(chain)?, private_key(key)?)
                .map_err(|error| unusable(key, "the certificate's key", error))?,
            None => builder.with_no_client_auth(),
        };
        Ok(Arc::new(config).into())
    }
}
