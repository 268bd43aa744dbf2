//! The ways by which messages reach and leave the relay.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bluelight_classifier::handoff::ReturnPath;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Host, Uri};

/// What carries SIP.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// Datagrams.
    Udp,
    /// A stream.
    Tcp,
    /// An encrypted stream.
    Tls,
}

impl Transport {
    /// Each one.
    pub const ALL: [Self; 3] = [Self::Udp, Self::Tcp, Self::Tls];

    /// The name as Via spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }

    /// The port when none is given (RFC 3261 section 19.1.2).
    pub fn default_port(self) -> u16 {
        if self == Self::Tls { 5061 } else { 5060 }
    }
}

/// A path between the relay and one peer (RFC 5626 section 3.1).
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Flow {
    /// What carries it.
    pub transport: Transport,
    /// The address by which the peer knows the relay: a listener's, or the one that a diverted caller called.
    pub local: SocketAddr,
    /// The peer's end.
    pub peer: SocketAddr,
    /// The port at which the peer takes a new connection once this one has closed.
    pub listens_on: u16,
    /// The name that the peer's certificate must bear, if not its address.
    pub name: Option<Arc<str>>,
    /// Set when the peer is reached through the fast path.
    #[serde(serialize_with = "path_to_bytes", deserialize_with = "path_from_bytes")]
    pub wire: Option<ReturnPath>,
}

fn path_to_bytes<S: Serializer>(path: &Option<ReturnPath>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_ref().map(ReturnPath::as_bytes).serialize(serializer)
}

fn path_from_bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<ReturnPath>, D::Error> {
    let read =
        |bytes: Vec<u8>| ReturnPath::new(&bytes).ok_or_else(|| de::Error::custom("a path is too long"));
    Option::deserialize(deserializer)?.map(read).transpose()
}

impl Flow {
    /// A flow through the relay's own sockets.
    pub fn new(transport: Transport, local: SocketAddr, peer: SocketAddr) -> Self {
        let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        Self {
            transport,
            local: plain(local),
            peer: plain(peer),
            listens_on: peer.port(),
            name: None,
            wire: None,
        }
    }

    /// Whether the transport itself retransmits.
    pub fn is_reliable(&self) -> bool {
        self.transport != Transport::Udp
    }
}

/// The relay's own addresses, as its peers must write them.
pub trait Interfaces: Send {
    /// The address from which to reach `peer`, or `None` if no listener can.
    fn facing(&mut self, transport: Transport, peer: IpAddr) -> Option<SocketAddr>;
}

/// The relay's end of a flow, as written in Via, Record-Route and Contact.
pub struct Here<'a> {
    /// The flow.
    pub flow: &'a Flow,
    /// The host to write in place of a listener's address, behind a NAT or where a certificate needs a name.
    pub advertised: Option<&'a str>,
}

impl Here<'_> {
    /// The parameter that a URI needs to lead back over the same transport.
    pub fn transport_parameter(&self) -> &'static str {
        match self.flow.transport {
            Transport::Udp => "",
            Transport::Tcp => ";transport=tcp",
            Transport::Tls => ";transport=tls",
        }
    }
}

impl fmt::Display for Here<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.advertised.filter(|_| self.flow.wire.is_none()) {
            Some(host) => write!(f, "{host}:{}", self.flow.local.port()),
            None => self.flow.local.fmt(f),
        }
    }
}

/// What a URI says about its next hop, before any look-up (RFC 3263 section 4).
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct Destination {
    /// A domain name or an address.
    pub host: Arc<str>,
    /// The port, if one is written.
    pub port: Option<u16>,
    /// The transport, if one is written or the scheme is `sips`.
    pub transport: Option<Transport>,
}

impl Destination {
    /// `None` for a URI without a host.
    pub fn of(uri: &str) -> Option<Self> {
        let uri = Uri::parse(uri).filter(|uri| uri.host != Host::Name(""))?;
        let host = match (uri.parameter("maddr"), uri.host) {
            (Some(host), _) | (None, Host::Name(host)) => host.trim_matches(['[', ']']).to_ascii_lowercase(),
            (None, Host::Address(address)) => address.to_string(),
        };
        let named = |name: &str| Transport::ALL.into_iter().find(|t| t.as_str().eq_ignore_ascii_case(name));
        let transport =
            if uri.is_secure() { Some(Transport::Tls) } else { uri.parameter("transport").and_then(named) };
        Some(Self { host: host.into(), port: uri.port, transport })
    }

    /// The one server that an address literal names.
    pub fn literal(&self) -> Option<Server> {
        Some(self.server_at(self.host.parse().ok()?))
    }

    /// The server at one of the host's addresses, when no SRV record says more.
    pub fn server_at(&self, address: IpAddr) -> Server {
        let transport = self.transport.unwrap_or(Transport::Udp);
        Server { transport, address: SocketAddr::new(address, self.port.unwrap_or(transport.default_port())) }
    }
}

/// One place to try.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Server {
    /// How to reach it.
    pub transport: Transport,
    /// Where it listens.
    pub address: SocketAddr,
}
