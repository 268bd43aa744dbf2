//! From a destination's servers to the flows to try, and from a request to the bytes for one flow.

use std::collections::HashMap;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bluelight_classifier::handoff::ROUTE_PARAMETER;
use bytes::Bytes;

use crate::Uri;
use crate::flow::{Destination, Flow, Here, Interfaces, Server, Transport};
use crate::transaction::Branch;

/// A longer request goes over TCP if the next hop takes it (RFC 3261 section 18.1.1). This allows for the
/// relay's Via and Record-Route within that section's 1,300 bytes.
const DATAGRAM_BYTES: usize = 1300 - 280;

/// How long to remember that a server takes no TCP, so that its calls don't each wait to find out.
const WITHOUT_TCP_FOR: Duration = Duration::from_secs(60);

/// The most flows tried for one request.
const MAX_HOPS: usize = 8;

/// What the operator has chosen about next hops.
#[derive(Clone, Debug)]
pub struct Policy {
    /// The host to write in place of a listener's address.
    pub advertised: Option<String>,
    /// Whether to go on without TLS when it fails (RFC 6881, SP-31).
    pub tls_fallback: bool,
}

/// A field that names the relay, and so depends on the flow that the request takes.
#[derive(Clone, Debug)]
pub enum Stamp {
    /// A Record-Route with this token.
    RecordRoute(String),
    /// A Contact with this user part.
    Contact(String),
}

impl Stamp {
    /// The field's value.
    pub fn value(&self, here: &Here) -> String {
        let transport = here.transport_parameter();
        match self {
            Self::RecordRoute(token) => format!("<sip:{here}{transport};lr;{ROUTE_PARAMETER}={token}>"),
            Self::Contact(user) => format!("<sip:{user}@{here}{transport}>"),
        }
    }
}

/// The ways to one user agent.
#[derive(Clone, Debug, Default)]
pub struct Path {
    /// A name whose servers are tried before the flows.
    pub name: Option<Destination>,
    /// The last is the one that its messages have been travelling by.
    pub flows: Vec<Flow>,
}

impl From<Flow> for Path {
    fn from(flow: Flow) -> Self {
        Self { name: None, flows: vec![flow] }
    }
}

pub(super) struct Hops {
    pub interfaces: Box<dyn Interfaces>,
    pub policy: Policy,
    pub without_tcp: HashMap<SocketAddr, Instant>,
}

impl Hops {
    pub fn flows(&mut self, to: &Destination, servers: &[Server], length: usize, now: Instant) -> Vec<Flow> {
        let mut servers = servers.to_vec();
        if self.policy.tls_fallback && to.transport == Some(Transport::Tls) {
            // Only the well-known port says where the same server listens without TLS.
            let secure =
                servers.iter().filter(|server| server.address.port() == Transport::Tls.default_port());
            let plain =
                secure.map(|server| SocketAddr::new(server.address.ip(), Transport::Udp.default_port()));
            let plain: Vec<_> = plain.map(|address| Server { transport: Transport::Udp, address }).collect();
            servers.extend(plain);
        }
        let prefers_tcp = length > DATAGRAM_BYTES && to.transport != Some(Transport::Udp);
        let mut flows = Vec::new();
        for Server { transport, address } in servers {
            let may_take_tcp = self.without_tcp.get(&address).is_none_or(|until| *until <= now);
            let upgrade =
                (transport == Transport::Udp && prefers_tcp && may_take_tcp).then_some(Transport::Tcp);
            for transport in upgrade.into_iter().chain([transport]) {
                let name = (transport == Transport::Tls).then(|| Arc::clone(&to.host));
                let flow = self.flow(Server { transport, address }).map(|flow| Flow { name, ..flow });
                flows.extend(flow.filter(|flow| !flows.contains(flow)));
            }
        }
        flows.truncate(MAX_HOPS);
        flows
    }

    pub fn flow(&mut self, server: Server) -> Option<Flow> {
        let local = self.interfaces.facing(server.transport, server.address.ip())?;
        Some(Flow::new(server.transport, local, server.address))
    }

    /// First to where `uri` says (RFC 3261 section 16.6, step 7), and then to whoever is at the end of `known`.
    pub fn path(&mut self, uri: &str, known: &Flow) -> Path {
        let mut path = Path::from(known.clone());
        let Some(to) = Destination::of(uri) else { return path };
        let has = |name| Uri::parse(uri).is_some_and(|uri| uri.parameter(name).is_some());
        let is_downgrade = known.transport == Transport::Tls && to.transport != Some(Transport::Tls);
        match to.literal() {
            // RFC 5626 section 5.4: `ob` asks for the same flow.
            _ if is_downgrade || has("ob") || to.host.ends_with(".invalid") => {}
            Some(server) => {
                // Only a call that spiralled has the relay itself as its next hop.
                let direct = self.direct(&to, server, known);
                path.flows.splice(..0, direct.filter(|flow| flow.local != flow.peer || has(ROUTE_PARAMETER)));
            }
            None => path.name = Some(to),
        }
        path
    }

    /// The flows of a path whose name has these servers.
    pub fn resolved_path(&mut self, path: &Path, servers: &[Server]) -> Vec<Flow> {
        let (Some(to), Some(known)) = (&path.name, path.flows.last()) else { return path.flows.clone() };
        // The server that has the dialog is better than another of the same name, which may not know it.
        if servers.iter().any(|server| server.address == known.peer) {
            return path.flows.clone();
        }
        let direct = servers.iter().filter_map(|server| self.direct(to, *server, known));
        let direct = direct.filter(|flow| flow.local != flow.peer).take(MAX_HOPS - 1);
        direct.chain(path.flows.iter().cloned()).collect()
    }

    /// The flow to `server`, unless `known` already leads there, or the address is one from behind a NAT.
    fn direct(&mut self, to: &Destination, server: Server, known: &Flow) -> Option<Flow> {
        let (address, peer) = (server.address, known.peer);
        let is_known = address.ip() == peer.ip()
            && (address.port() == peer.port() || (known.is_reliable() && address.port() == known.listens_on));
        let is_behind_nat = is_private(address.ip())
            && (!is_private(peer.ip()) || address.ip().is_loopback() != peer.ip().is_loopback());
        if is_known || is_behind_nat || address.ip().is_unspecified() || address.ip().is_multicast() {
            None
        } else if known.wire.is_some() {
            let fits_the_wire = server.transport == Transport::Udp && address.is_ipv4() == peer.is_ipv4();
            fits_the_wire.then(|| Flow { peer: address, listens_on: address.port(), ..known.clone() })
        } else {
            let name = (server.transport == Transport::Tls).then(|| Arc::clone(&to.host));
            Some(Flow { name, ..self.flow(server)? })
        }
    }

    /// Notes that `failed` didn't work, where `next` is tried instead.
    pub fn passed_over(&mut self, failed: &Flow, next: &Flow, now: Instant) {
        if failed.transport == Transport::Tcp && next.transport == Transport::Udp && failed.peer == next.peer
        {
            self.without_tcp.retain(|_, until| *until > now);
            self.without_tcp.insert(failed.peer, now + WITHOUT_TCP_FOR);
        }
    }

    pub fn here<'a>(&'a self, flow: &'a Flow) -> Here<'a> {
        Here { flow, advertised: self.policy.advertised.as_deref() }
    }

    /// `request` with the relay's own fields on top.
    pub fn stamp(&self, request: &[u8], stamps: &[Stamp], branch: Branch, flow: &Flow) -> Bytes {
        let (first_line, rest) = request.split_at(memchr::memchr(b'\n', request).map_or(0, |end| end + 1));
        let (here, mut bytes) = (self.here(flow), Vec::with_capacity(request.len() + 320));
        bytes.extend_from_slice(first_line);
        // The Via comes within the first 512 bytes, which is as much as an ICMP error quotes.
        let _ = write!(bytes, "Via: SIP/2.0/{} {here};branch={branch};rport\r\n", flow.transport.as_str());
        let vias = rest.split_inclusive(|byte| *byte == b'\n').take_while(|line| is_via(line));
        let (vias, rest) = rest.split_at(vias.map(<[u8]>::len).sum());
        bytes.extend_from_slice(vias);
        for stamp in stamps {
            let name = if matches!(stamp, Stamp::Contact(_)) { "Contact" } else { "Record-Route" };
            let _ = write!(bytes, "{name}: {}\r\n", stamp.value(&here));
        }
        bytes.extend_from_slice(rest);
        bytes.into()
    }
}

fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_private() || v4.is_loopback() || v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unique_local() || v6.is_loopback() || v6.is_unicast_link_local(),
    }
}

/// Whether a line starts or continues a Via. They are kept together, which simple user agents rely on.
fn is_via(line: &[u8]) -> bool {
    matches!(
        line,
        [b'V' | b'v', b':', ..] | [b'V' | b'v', b'I' | b'i', b'A' | b'a', b':', ..] | [b' ' | b'\t', ..]
    )
}
