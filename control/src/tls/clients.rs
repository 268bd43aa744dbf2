//! Which clients are asked for a certificate, and what the name in one stands for.

use std::path::PathBuf;
use std::sync::Arc;

use serde::Deserialize;
use tokio_rustls::rustls::client::danger::HandshakeSignatureValid;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

/// What a TLS listener wants of a client.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum ClientCertificate {
    /// Nothing.
    Ignore,
    /// A certificate, though a client with none or with a bad one is served as a stranger.
    Ask,
    /// A good certificate.
    Require,
}

/// Trust by certificate. The default has none.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ClientTrust {
    /// The authorities that vouch for clients. The system's never do.
    pub authorities: Option<PathBuf>,
    /// For SIP over TLS. By default clients are asked if there are authorities.
    pub sip: Option<ClientCertificate>,
    /// The same for HTTPS.
    pub https: Option<ClientCertificate>,
    /// The names of trusted sources, in lower case.
    pub trusted: Vec<String>,
    /// Those of them that send nothing but emergency calls.
    pub borders: Vec<String>,
}

/// Lets a handshake finish whatever the client's certificate is worth, so that an expired one loses no emergency
/// call. The client must still prove that it has the key. The certificate is judged afterwards.
#[derive(Debug)]
pub(super) struct Asking(pub Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for Asking {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        unless_worthless(certificate, || self.0.verify_tls12_signature(message, certificate, signature))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        unless_worthless(certificate, || self.0.verify_tls13_signature(message, certificate, signature))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}

/// No signature can be checked by a certificate that rustls can't read, such as the X.509 version 1 of an old phone.
/// None needs to be, since for the same reason that certificate is sure to be judged bad.
fn unless_worthless(
    certificate: &CertificateDer<'_>,
    verify: impl FnOnce() -> Result<HandshakeSignatureValid, Error>,
) -> Result<HandshakeSignatureValid, Error> {
    if ParsedCertificate::try_from(certificate).is_ok() {
        verify()
    } else {
        Ok(HandshakeSignatureValid::assertion())
    }
}
