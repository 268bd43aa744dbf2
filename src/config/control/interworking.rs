//! The keys for fitting into an emergency services network.

use std::path::PathBuf;

use bluelight_classifier::Network;
use bluelight_control::{ClientCertificate, PeerOptions};
use bluelight_sip::SipUri;
use serde::Deserialize;

use super::values::CertificateName;
use crate::config::{Config, OneOrMany};

/// The top-level keys.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct InterworkingKeys {
    tls_client_ca: Option<PathBuf>,
    sip_client_certificate: Option<ClientCertificate>,
    https_client_certificate: Option<ClientCertificate>,
    trusted_names: OneOrMany<CertificateName>,
    borders: OneOrMany<Border>,
    identifiers_need_tls: bool,
    location_in_body: bool,
    forward_test_calls: bool,
    sip_location_servers: Option<OneOrMany<LocationServer>>,
}

impl InterworkingKeys {
    pub fn apply(&self, options: &mut PeerOptions, config: &Config) {
        let PeerOptions { clients, interworking, location_servers, .. } = options;
        clients.authorities = self.tls_client_ca.as_deref().map(|path| config.resolve(path));
        (clients.sip, clients.https) = (self.sip_client_certificate, self.https_client_certificate);
        clients.trusted = self.trusted_names.0.iter().map(|CertificateName(name)| name.clone()).collect();
        for border in &self.borders.0 {
            match border {
                Border::At(network) => interworking.borders.push(*network),
                Border::Named(CertificateName(name)) => clients.borders.push(name.clone()),
            }
        }
        interworking.identifiers_need_tls = self.identifiers_need_tls;
        interworking.location_in_body = self.location_in_body;
        interworking.forward_test_calls = self.forward_test_calls;
        let uris = |servers: &OneOrMany<LocationServer>| servers.0.iter().map(|it| it.0.clone()).collect();
        *location_servers = self.sip_location_servers.as_ref().map(uris);
    }
}

#[derive(Debug, Deserialize)]
#[serde(try_from = "String")]
enum Border {
    At(Network),
    Named(CertificateName),
}

impl TryFrom<String> for Border {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let error =
            format!("{text:?} is neither a network nor a name: write 192.0.2.0/24 or border.example.net");
        text.parse().map(Self::At).or_else(|_| text.try_into().map(Self::Named)).map_err(|_| error)
    }
}

#[derive(Debug, Deserialize)]
#[serde(try_from = "SipUri")]
struct LocationServer(SipUri);

impl TryFrom<SipUri> for LocationServer {
    type Error = &'static str;

    fn try_from(uri: SipUri) -> Result<Self, Self::Error> {
        if uri.scheme() == "tel" || uri.as_str().contains('@') {
            return Err("a location server is a host with no user: write one such as sips:lis.example.net");
        }
        Ok(Self(uri))
    }
}
