//! The certificates in force: this element's own, and the authorities by which it knows its peers.

mod certificate;
mod clients;
mod files;
mod version;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bluelight_formats::{Fault, Faults};
use bluelight_mapping::http::Client;
use jiff::{SignedDuration, Timestamp};
use prometheus::IntCounter;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::rustls::Error;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::throttle::Throttle;
pub use clients::{ClientCertificate, ClientTrust};
pub use files::TlsFiles;
use version::Version;
pub(crate) use version::{Expiry, Listener, Sources};

/// How long before a certificate expires `check` and the log warn of it.
const NOTICE: SignedDuration = SignedDuration::from_hours(30 * 24);

static REFUSED: Throttle = Throttle::new(Duration::from_secs(5));

pub(crate) struct Tls {
    sources: Sources,
    version: ArcSwap<Version>,
    /// For HELD and LoST servers, and the centres that are sent locations.
    pub client: Client,
    /// For the logging service, which has a runtime and so connections of its own.
    pub log_client: Client,
    /// Counts the clients that show a bad certificate, or none where one is required, once the process has metrics.
    pub refused: Option<IntCounter>,
}

impl Tls {
    pub fn load(sources: Sources) -> Result<Self, Fault> {
        let version = Version::read(&sources)?;
        let [client, log_client] = [(); 2].map(|()| Client::with_tls(version.to_servers.clone()));
        Ok(Self { sources, version: ArcSwap::from_pointee(version), client, log_client, refused: None })
    }

    pub fn files(&self) -> Vec<PathBuf> {
        self.sources.files()
    }

    /// Reads the files again, for new connections. After a fault the old certificates stay in force.
    pub fn reload(&self) -> Result<(), Faults> {
        let version = Version::read(&self.sources)?;
        self.client.renew(version.to_servers.clone());
        self.log_client.renew(version.to_servers.clone());
        self.version.store(Arc::new(version));
        Ok(())
    }

    pub fn expiries(&self) -> Vec<Expiry> {
        self.version.load().expiries.clone()
    }

    /// The files that have expired, or soon will.
    pub fn warnings(&self, now: Timestamp) -> Vec<Fault> {
        let warning = |Expiry { file, at, .. }| {
            let verb = if at <= now { "expired" } else { "expires" };
            Fault::new(&file, format!("the certificate {verb} at {at}: renew it"))
        };
        self.expiries().into_iter().filter(|it| it.at.duration_since(now) < NOTICE).map(warning).collect()
    }

    /// Shakes hands with a client. Gives the names in its certificate, if that is a good one.
    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        listener: Listener,
        stream: S,
        peer: SocketAddr,
    ) -> io::Result<(server::TlsStream<S>, Vec<String>)> {
        let version = self.version.load_full();
        let config = version.serving[listener as usize].clone().ok_or(io::ErrorKind::Unsupported)?;
        let stream = TlsAcceptor::from(config).accept(stream).await.inspect_err(|error| {
            let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
            if let Some(cause @ (Error::InvalidCertificate(_) | Error::NoCertificatesPresented)) = cause {
                self.note_refusal(peer, cause);
            }
        })?;
        // A resumed session skips the handshake's own check, though its certificate may have expired since.
        match version.names_in(stream.get_ref().1.peer_certificates()) {
            Ok(names) => Ok((stream, names)),
            Err(cause) => {
                self.note_refusal(peer, &cause);
                let is_required = self.sources.wanted(listener) == ClientCertificate::Require;
                if is_required { Err(io::Error::other(cause)) } else { Ok((stream, Vec::new())) }
            }
        }
    }

    /// Shakes hands with a SIP server. It may send requests of its own over this connection, so its certificate
    /// gives names too, but only if it would have as a client's.
    pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        name: String,
        stream: S,
    ) -> io::Result<(client::TlsStream<S>, Vec<String>)> {
        let (version, name) =
            (self.version.load_full(), ServerName::try_from(name).map_err(io::Error::other)?);
        let stream = TlsConnector::from(Arc::clone(&version.to_centres)).connect(name, stream).await?;
        let chain = stream.get_ref().1.peer_certificates();
        let is_heeded = self.sources.wanted(Listener::Sip) != ClientCertificate::Ignore;
        let names = version.names_in(chain.filter(|_| is_heeded)).unwrap_or_default();
        Ok((stream, names))
    }

    fn note_refusal(&self, peer: SocketAddr, cause: &Error) {
        self.refused.iter().for_each(IntCounter::inc);
        if REFUSED.allows() {
            tracing::warn!(%peer, "a client is not known by its certificate: {cause}");
        }
    }
}
