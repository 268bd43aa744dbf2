//! What a certificate says. Whether to believe it is for rustls to decide.

use std::sync::Arc;

use bluelight_sip::{Host, Uri};
use jiff::Timestamp;
use tokio_rustls::rustls::SignatureScheme;
use tokio_rustls::rustls::client::ResolvesClientCert;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::sign::CertifiedKey;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;

fn parse<'a>(certificate: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    Some(x509_parser::parse_x509_certificate(certificate).ok()?.1)
}

pub(super) fn expiry(certificate: &CertificateDer<'_>) -> Option<Timestamp> {
    Timestamp::from_second(parse(certificate)?.validity().not_after.timestamp()).ok()
}

/// The domain names that it is for, in lower case (RFC 5922 section 7.1). A wildcard stays as it is written, and so
/// matches nothing. The common name doesn't count, since an authority's name constraints don't bind it.
pub(super) fn names(certificate: &CertificateDer<'_>) -> Vec<String> {
    let Some(certificate) = parse(certificate) else { return Vec::new() };
    let Ok(Some(alternatives)) = certificate.subject_alternative_name() else { return Vec::new() };
    let name = |name: &GeneralName<'_>| match name {
        GeneralName::DNSName(name) => Some(name.to_ascii_lowercase()),
        // A URI with a user stands for that user, and not for the domain.
        GeneralName::URI(uri) if !uri.contains('@') => match Uri::parse(uri)?.host {
            Host::Name(name) => Some(name.to_ascii_lowercase()),
            Host::Address(_) => None,
        },
        _ => None,
    };
    alternatives.value.general_names.iter().filter_map(name).collect()
}

/// Shows this element's certificate to an HTTPS server that asks, unless the server is sure to refuse it. Such a
/// server may still serve a client that shows none.
#[derive(Debug)]
pub(super) struct IfAcceptable(pub Arc<CertifiedKey>);

impl ResolvesClientCert for IfAcceptable {
    fn resolve(&self, authorities: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let chain: Vec<_> = self.0.cert.iter().filter_map(parse).collect();
        let usage = chain.first()?.extended_key_usage().ok()?;
        let is_for_clients = usage.is_none_or(|usage| usage.value.client_auth || usage.value.any);
        let is_known =
            authorities.is_empty() || chain.iter().any(|it| authorities.contains(&it.issuer().as_raw()));
        (is_for_clients && is_known).then(|| Arc::clone(&self.0))
    }

    fn has_certs(&self) -> bool {
        true
    }
}
