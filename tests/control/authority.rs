//! A certificate authority for tests, and TLS on both sides with what it issues.

#![allow(deprecated, reason = "ring is the provider that the product has")]

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType, date_time_ymd,
};
use rustls::crypto::ring::default_provider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned};

use crate::control::Folder;
use crate::transports::connect;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct Issued {
    pub pem: String,
    der: CertificateDer<'static>,
    pub key: KeyPair,
}

impl Issued {
    /// Writes `STEM.pem` and `STEM.key`.
    pub fn save(&self, folder: &Folder, stem: &str) {
        folder.write(&format!("{stem}.pem"), &self.pem);
        folder.write(&format!("{stem}.key"), self.key.serialize_pem());
    }

    /// The key isn't checked against the certificate, so that a test can show the wrong one.
    fn shown(&self) -> Arc<SingleCertAndKey> {
        let key = PrivateKeyDer::try_from(self.key.serialize_der()).unwrap();
        let key = default_provider().key_provider.load_private_key(key).unwrap();
        Arc::new(CertifiedKey::new(vec![self.der()], key).into())
    }

    pub fn der(&self) -> CertificateDer<'static> {
        self.der.clone()
    }

    /// As old phones have it. rustls can't read that version.
    pub fn in_version_1(self) -> Self {
        let mut der = self.der.to_vec();
        let version = der.windows(5).position(|field| field == [0xa0, 3, 2, 1, 2]).unwrap();
        der[version + 4] = 0;
        Self { der: der.into(), ..self }
    }
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// For 127.0.0.1 and `name`, which is a domain name, an address or a SIP URI.
    pub fn issue(&self, name: &str) -> Issued {
        self.issue_until(name, 2200)
    }

    pub fn issue_until(&self, name: &str, year: i32) -> Issued {
        let mut parameters = CertificateParams::new(["127.0.0.1", name].map(str::to_owned)).unwrap();
        if name.starts_with("sip:") {
            parameters.subject_alt_names[1] = SanType::URI(name.try_into().unwrap());
        }
        parameters.not_after = date_time_ymd(year, 1, 1);
        let key = KeyPair::generate().unwrap();
        let certificate = parameters.signed_by(&key, &self.0).unwrap();
        Issued { pem: certificate.pem(), der: certificate.der().clone(), key }
    }

    fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        roots.into()
    }

    /// Connects to a server that it vouches for.
    pub fn client(
        &self,
        server: SocketAddr,
        own: Option<&Issued>,
    ) -> StreamOwned<ClientConnection, TcpStream> {
        let builder = ClientConfig::builder_with_provider(default_provider().into());
        let builder =
            builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(self.roots());
        let config = match own {
            Some(own) => builder.with_client_cert_resolver(own.shown()),
            None => builder.with_no_client_auth(),
        };
        StreamOwned::new(
            ClientConnection::new(config.into(), "127.0.0.1".try_into().unwrap()).unwrap(),
            connect(server),
        )
    }

    /// Shakes hands with a client, and asks it for a certificate that this authority vouches for.
    pub fn server(&self, mut stream: TcpStream, own: &Issued) -> StreamOwned<ServerConnection, TcpStream> {
        let verifier = WebPkiClientVerifier::builder_with_provider(self.roots(), default_provider().into());
        let builder = ServerConfig::builder_with_provider(default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let builder = builder.with_client_cert_verifier(verifier.allow_unauthenticated().build().unwrap());
        let mut connection = ServerConnection::new(builder.with_cert_resolver(own.shown()).into()).unwrap();
        connection.complete_io(&mut stream).unwrap();
        StreamOwned::new(connection, stream)
    }
}
