//! What the control process is started with.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bluelight_classifier::{Network, Rules};
use bluelight_cluster::Address;
use bluelight_policy::{LogSettings, PolicySettings};
use bluelight_relay::{Interworking, Settings, TestCall, UnansweredLimits};
use bluelight_sip::SipUri;

use crate::centres::{Centre, Watching};
use crate::credentials::Credential;
use crate::tls::{ClientTrust, TlsFiles};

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
    /// The subscriber table.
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

impl Options {
    /// The default route, without which the process doesn't start.
    pub fn default_route(&self) -> Result<&SipUri, &'static str> {
        let cure = "give --default-route URI: it takes the calls that no centre covers or answers";
        self.mapping.default_route.as_ref().ok_or(cure)
    }
}

/// What the control process allows its peers, how it tests them, and what it shares with them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerOptions {
    /// How many unanswered calls each may have at a centre.
    pub unanswered: UnansweredLimits,
    /// The load balancers whose PROXY protocol headers are believed.
    pub proxy_protocol: Vec<Network>,
    /// The test calls to make.
    pub test_calls: Vec<TestCall>,
    /// Who is known by a certificate.
    pub clients: ClientTrust,
    /// What the other elements of the network expect of the relay.
    pub interworking: Interworking,
    /// The servers whose `sip:` references are followed. `None` leaves that to trusted addresses.
    pub location_servers: Option<Vec<SipUri>>,
    /// The database that it shares with the other nodes of a cluster.
    pub database: Option<Address>,
}

impl Default for PeerOptions {
    fn default() -> Self {
        Self {
            unanswered: UnansweredLimits::USUAL,
            proxy_protocol: Vec::new(),
            test_calls: Vec::new(),
            clients: ClientTrust::default(),
            interworking: Interworking::default(),
            location_servers: None,
            database: None,
        }
    }
}
