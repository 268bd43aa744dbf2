//! What the control process is started with, and why it may refuse to start.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bluelight_classifier::{Network, Rules};
use bluelight_mapping::SipUri;
use bluelight_mapping::http::Url;
use bluelight_policy::{LogSettings, PolicySettings};

use crate::centres::Watching;
use crate::http::Credential;
use crate::net::TlsFiles;
use crate::relay::{Settings, UnansweredLimits};

/// Everything that the control process needs.
#[derive(Debug)]
pub struct Options {
    /// What counts as an emergency, and who is trusted.
    pub rules: Rules,
    /// Where callers are and which centre covers them.
    pub mapping: bluelight_mapping::Settings,
    /// The relay's own settings. Its `centres` are filled in from [`centres`](Self::centres).
    pub relay: Settings,
    /// Where to listen for SIP over UDP and TCP.
    pub sip: Vec<SocketAddr>,
    /// Where to listen for SIP over TLS.
    pub sip_tls: Vec<SocketAddr>,
    /// Where to listen for HTTP.
    pub http: Vec<SocketAddr>,
    /// Where to listen for HTTP over TLS.
    pub https: Vec<SocketAddr>,
    /// The certificates.
    pub tls: TlsFiles,
    /// Where to listen for the fast path.
    pub hand_off: Option<PathBuf>,
    /// The folder for records and the key. Without one, nothing outlives the process.
    pub state: Option<PathBuf>,
    /// How long records are kept; `None` is for ever.
    pub retention: Option<Duration>,
    /// DNS servers to use in place of the system's.
    pub name_servers: Vec<SocketAddr>,
    /// Japan's subscriber table.
    pub subscribers: Option<PathBuf>,
    /// The centres about which there is something to say.
    pub centres: Vec<Centre>,
    /// How centres are watched, unless their own entries say otherwise.
    pub watching: Watching,
    /// The routing rules.
    pub policy: PolicySettings,
    /// Where log events go.
    pub log_events: LogSettings,
    /// Who may use the API.
    pub credentials: Vec<Credential>,
}

/// What the control process allows the peers that send it calls.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerOptions {
    /// How many unanswered calls each may have at a centre.
    pub unanswered: UnansweredLimits,
    /// The load balancers whose PROXY protocol headers are believed.
    pub proxy_protocol: Vec<Network>,
}

impl Default for PeerOptions {
    fn default() -> Self {
        Self { unanswered: UnansweredLimits::USUAL, proxy_protocol: Vec::new() }
    }
}

/// What is configured for one centre.
#[derive(Clone, Debug, Default)]
pub struct Centre {
    /// Its URIs, as the routing tables have them.
    pub uris: Vec<SipUri>,
    /// Where it is sent each call's location.
    pub location_url: Option<Url>,
    /// Where its call-backs come from, besides the address that answered.
    pub networks: Vec<Network>,
    /// Whether it needs its own URI as the Request-URI.
    pub plain: bool,
    /// How it is watched.
    pub watching: Watching,
}

/// Why the process did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// A setting or a file is wrong.
    #[error("{0}")]
    Configuration(String),
    /// The system refused something.
    #[error("{0}")]
    System(String),
}

impl StartError {
    pub(crate) fn listen(what: &str, address: SocketAddr, error: &io::Error) -> Self {
        let cure = match error.kind() {
            ErrorKind::AddrInUse => "stop the program that has this port, or choose another",
            ErrorKind::AddrNotAvailable => "give an address of this machine",
            ErrorKind::PermissionDenied => "choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
            _ => "check the address",
        };
        Self::System(format!("cannot listen for {what} on {address}: {error}; {cure}"))
    }

    pub(crate) fn configuration(error: impl ToString) -> Self {
        Self::Configuration(error.to_string())
    }

    pub(crate) fn system(error: impl ToString) -> Self {
        Self::System(error.to_string())
    }
}
