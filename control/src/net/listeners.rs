//! The sockets on which the relay listens, and which of them faces a given peer.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::time::{Duration, Instant};

use bluelight_sip::{Interfaces, Transport};
use socket2::Type;

use super::socket::socket;
use super::udp::Datagrams;
use crate::error::StartError;

/// How long the kernel's choice of source address is remembered.
const ROUTE_LIFETIME: Duration = Duration::from_secs(10);

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = socket(address, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    Ok(socket.into())
}

pub(crate) struct Listeners {
    pub udp: Vec<Datagrams>,
    pub streams: Vec<(Transport, TcpListener)>,
    pub addresses: Addresses,
}

impl Listeners {
    /// Listens for UDP and TCP at each of `plain`, and for TLS at each of `secure`.
    pub fn bind(plain: &[SocketAddr], secure: &[SocketAddr]) -> Result<Self, StartError> {
        let (mut udp, mut streams, mut addresses) = (Vec::new(), Vec::new(), Addresses::default());
        for &address in plain {
            let both = || Datagrams::bind(address).and_then(|udp| Ok((listen(udp.address)?, udp)));
            // Where any port will do, the one that UDP is given may be taken for TCP.
            let is_unlucky = |error: &io::Error| address.port() == 0 && error.kind() == ErrorKind::AddrInUse;
            let bound = (0..16)
                .fold(both(), |last, _| if last.as_ref().is_err_and(is_unlucky) { both() } else { last });
            let (stream, datagrams) = bound.map_err(|error| StartError::listen("SIP", address, &error))?;
            addresses.plain.push(datagrams.address);
            udp.push(datagrams);
            streams.push((Transport::Tcp, stream));
        }
        for &address in secure {
            let listener =
                listen(address).map_err(|error| StartError::listen("SIP over TLS", address, &error))?;
            addresses.secure.push(listener.local_addr().unwrap_or(address));
            streams.push((Transport::Tls, listener));
        }
        Ok(Self { udp, streams, addresses })
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Addresses {
    pub plain: Vec<SocketAddr>,
    pub secure: Vec<SocketAddr>,
    sources: HashMap<IpAddr, Option<IpAddr>>,
    sources_since: Option<Instant>,
}

impl Addresses {
    /// The address that the kernel would send to `peer` from. Connecting a UDP socket sends nothing.
    fn source_for(&mut self, peer: IpAddr) -> Option<IpAddr> {
        if self.sources_since.is_none_or(|since| since.elapsed() > ROUTE_LIFETIME) {
            (self.sources, self.sources_since) = (HashMap::new(), Some(Instant::now()));
        }
        *self.sources.entry(peer).or_insert_with(|| {
            let any: IpAddr = if peer.is_ipv4() { [0u8; 4].into() } else { [0u8; 16].into() };
            let probe = UdpSocket::bind((any, 0)).ok()?;
            probe.connect((peer, 5060)).and_then(|()| probe.local_addr()).ok().map(|local| local.ip())
        })
    }
}

impl Interfaces for Addresses {
    fn facing(&mut self, transport: Transport, peer: IpAddr) -> Option<SocketAddr> {
        let source = self.source_for(peer)?;
        let listeners =
            if transport == Transport::Tls && !self.secure.is_empty() { &self.secure } else { &self.plain };
        let covers = |listener: &&SocketAddr| {
            listener.ip() == source
                || (listener.ip().is_unspecified() && (listener.is_ipv6() || source.is_ipv4()))
        };
        let will_do = |listener: &&SocketAddr| {
            listener.is_ipv4() == peer.is_ipv4() && (peer.is_loopback() || !listener.ip().is_loopback())
        };
        let best = listeners.iter().find(covers).map(|listener| SocketAddr::new(source, listener.port()));
        best.or_else(|| listeners.iter().find(will_do).copied())
    }
}
