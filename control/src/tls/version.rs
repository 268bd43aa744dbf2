//! One reading of the certificate files, and the TLS configurations that follow from it.

use std::path::PathBuf;
use std::sync::Arc;

use bluelight_formats::Fault;
use bluelight_mapping::http;
use jiff::Timestamp;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{ClientConfig, Error, ServerConfig};

use super::certificate::{self, IfAcceptable};
use super::clients::{Asking, ClientCertificate, ClientTrust};
use super::files::{self, TlsFiles};

/// A kind of TLS listener.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Listener {
    Sip,
    Https,
}

/// Where the certificates come from.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sources {
    pub own: TlsFiles,
    pub clients: ClientTrust,
    /// The authorities that vouch for HELD, LoST and logging servers.
    pub servers: Option<PathBuf>,
}

impl Sources {
    pub fn wanted(&self, listener: Listener) -> ClientCertificate {
        let ClientTrust { authorities, sip, https, .. } = &self.clients;
        let usual = if authorities.is_some() { ClientCertificate::Ask } else { ClientCertificate::Ignore };
        [sip, https][listener as usize].unwrap_or(usual)
    }

    pub(super) fn files(&self) -> Vec<PathBuf> {
        let own = self.own.identity.iter().flat_map(|(chain, key)| [chain, key]);
        own.chain(&self.own.authorities)
            .chain(&self.clients.authorities)
            .chain(&self.servers)
            .cloned()
            .collect()
    }
}

/// When a file stops being of use.
#[derive(Clone, Debug)]
pub(crate) struct Expiry {
    /// The key of the configuration that names it.
    pub key: &'static str,
    pub file: PathBuf,
    pub at: Timestamp,
}

pub(super) struct Version {
    /// For each kind of [`Listener`], if this element has a certificate.
    pub serving: [Option<Arc<ServerConfig>>; 2],
    pub to_centres: Arc<ClientConfig>,
    pub to_servers: ClientConfig,
    pub expiries: Vec<Expiry>,
    verifier: Option<Arc<dyn ClientCertVerifier>>,
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds without CMake")]
fn provider() -> Arc<CryptoProvider> {
    tokio_rustls::rustls::crypto::ring::default_provider().into()
}

impl Version {
    pub fn read(sources: &Sources) -> Result<Self, Fault> {
        let mut expiries = Vec::new();
        let mut identity = None;
        if let Some((file, key)) = &sources.own.identity {
            let own = identity.insert(Arc::new(files::identity(file, key, &provider())?));
            // A chain is as good as its weakest link.
            let at = own.cert.iter().filter_map(certificate::expiry).min();
            expiries.extend(at.map(|at| Expiry { key: "tls_certificate", file: file.clone(), at }));
        }
        let mut authorities = |key, file: &PathBuf| {
            let certificates = files::certificates(file)?;
            // A list of authorities often keeps one that has been replaced.
            let at = certificates.iter().filter_map(certificate::expiry).max();
            expiries.extend(at.map(|at| Expiry { key, file: file.clone(), at }));
            Ok::<_, Fault>(files::roots(certificates))
        };
        let mut verifier = None;
        if let Some(file) = &sources.clients.authorities {
            let builder = WebPkiClientVerifier::builder_with_provider(
                authorities("tls_client_ca", file)?.into(),
                provider(),
            );
            verifier = Some(builder.build().map_err(|error| files::unusable(file, "authorities", error))?);
        }
        let centres = match &sources.own.authorities {
            Some(file) => authorities("tls_ca", file)?,
            None => files::roots(rustls_native_certs::load_native_certs().certs),
        };
        let mut to_servers = http::tls_config(sources.servers.as_deref())?;
        if let Some(file) = &sources.servers {
            // Its faults are for the HTTP client to find, which passes over a damaged certificate among good ones.
            let _ = authorities("servers_ca", file);
        }
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let mut to_centres =
            builder.map_err(unsupported)?.with_root_certificates(centres).with_no_client_auth();
        let mut serving = [None, None];
        if let Some(identity) = identity {
            for listener in [Listener::Sip, Listener::Https] {
                serving[listener as usize] =
                    Some(server(&identity, sources.wanted(listener), verifier.clone())?);
            }
            to_centres.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(Arc::clone(&identity)));
            to_servers.client_auth_cert_resolver = Arc::new(IfAcceptable(identity));
        }
        Ok(Self { serving, to_centres: Arc::new(to_centres), to_servers, expiries, verifier })
    }

    /// The names that a peer's chain proves. Without a chain or an authority, there are none.
    pub fn names_in(&self, chain: Option<&[CertificateDer<'_>]>) -> Result<Vec<String>, Error> {
        let (Some([own, intermediates @ ..]), Some(verifier)) = (chain, &self.verifier) else {
            return Ok(Vec::new());
        };
        verifier.verify_client_cert(own, intermediates, UnixTime::now()).map(|_| certificate::names(own))
    }
}

impl TlsFiles {
    /// How to connect to a SIP server, and how to be one if these files have a certificate.
    pub fn configurations(&self) -> Result<(Arc<ClientConfig>, Option<Arc<ServerConfig>>), Fault> {
        let version = Version::read(&Sources { own: self.clone(), ..Sources::default() })?;
        Ok((version.to_centres, version.serving[Listener::Sip as usize].clone()))
    }
}

fn server(
    identity: &Arc<CertifiedKey>,
    wanted: ClientCertificate,
    verifier: Option<Arc<dyn ClientCertVerifier>>,
) -> Result<Arc<ServerConfig>, Fault> {
    let verifier = match (wanted, verifier) {
        (ClientCertificate::Ignore, _) => WebPkiClientVerifier::no_client_auth(),
        (ClientCertificate::Ask, Some(verifier)) => Arc::new(Asking(verifier)),
        (ClientCertificate::Require, Some(verifier)) => verifier,
        (_, None) => {
            let cure = "a client's certificate can't be checked without it: name the authorities that vouch for clients";
            return Err(Fault::new("tls_client_ca".as_ref(), cure));
        }
    };
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let own = Arc::new(SingleCertAndKey::from(Arc::clone(identity)));
    Ok(Arc::new(builder.map_err(unsupported)?.with_client_cert_verifier(verifier).with_cert_resolver(own)))
}

fn unsupported(error: Error) -> Fault {
    Fault::new("TLS".as_ref(), error.to_string())
}
