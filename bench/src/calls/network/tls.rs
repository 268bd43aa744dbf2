//! The callers' end of TLS, and its failures in words that say what to change.

use std::io;
use std::sync::Arc;

use anyhow::Context;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    AlertDescription, CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct, Error,
    SignatureScheme,
};

/// How to make a TLS connection to the target.
#[derive(Clone, Debug)]
pub struct TlsClient {
    config: Arc<ClientConfig>,
    name: ServerName<'static>,
}

impl TlsClient {
    /// `name` is what the target's certificate must bear.
    pub fn new(config: Arc<ClientConfig>, name: &str) -> anyhow::Result<Self> {
        let name = ServerName::try_from(name.trim_matches(['[', ']']).to_owned());
        Ok(Self { config, name: name.context("--tls-name must be a host's name or address")? })
    }

    /// Takes any certificate, as a lab's self-signed ones need.
    #[must_use]
    pub fn without_verifying(mut self) -> Self {
        let schemes = self.config.crypto_provider().signature_verification_algorithms.supported_schemes();
        Arc::make_mut(&mut self.config)
            .dangerous()
            .set_certificate_verifier(Arc::new(AnyCertificate(schemes)));
        self
    }

    pub(super) fn connection(&self) -> io::Result<rustls::Connection> {
        Ok(ClientConnection::new(Arc::clone(&self.config), self.name.clone())
            .map_err(io::Error::other)?
            .into())
    }
}

/// Why a connection failed.
pub(super) fn explain(error: &io::Error) -> String {
    let Some(error) = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) else {
        return error.to_string();
    };
    match error {
        Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature) => {
            "no known authority signed its certificate (name one with --tls-ca, or add --tls-no-verify)"
                .to_owned()
        }
        Error::InvalidCertificate(cause @ CertificateError::NotValidForNameContext { .. }) => {
            format!("its {cause} (say which with --tls-name)")
        }
        // rustls has no variant for this one, which `openssl req -x509` makes by default.
        Error::InvalidCertificate(CertificateError::Other(cause)) if cause.to_string() == "CaUsedAsEndEntity" => {
            "its certificate is an authority's, with CA:TRUE (give it one with CA:FALSE, or add --tls-no-verify)"
                .to_owned()
        }
        Error::InvalidCertificate(cause) => {
            format!("its certificate is not valid: {cause} (--tls-no-verify takes any)")
        }
        Error::AlertReceived(
            AlertDescription::CertificateRequired
            | AlertDescription::BadCertificate
            | AlertDescription::UnknownCA,
        ) => "it wants a client certificate that it trusts (give --tls-certificate and --tls-key)".to_owned(),
        Error::InvalidMessage(_) => "what it sent is not TLS".to_owned(),
        other => format!("TLS failed: {other}"),
    }
}

#[derive(Debug)]
struct AnyCertificate(Vec<SignatureScheme>);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.clone()
    }
}
