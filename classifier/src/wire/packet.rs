//! The walk from the start of a frame to its innermost transport header.

use std::net::{IpAddr, Ipv4Addr};

use super::ipv4::{Ipv4, Piece};
use super::ipv6::{self, Extension, Ipv6};
use super::{LinkType, Tcp, Udp, link, protocol, tunnel, udp};
use crate::limits;

/// Where one IP packet lies in a frame. All positions are within the frame.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct IpLayer {
    /// The start of the IP header.
    pub header: u32,
    /// The start of what it carries, after options and extension headers.
    pub payload: u32,
    /// The end of the packet, or of the frame if that comes first.
    pub end: u32,
    /// The protocol of what it carries.
    pub protocol: u8,
    /// Whether an authentication header protects the payload from change.
    pub authenticated: bool,
}

/// A part of an IP datagram.
#[derive(Clone, Copy, Debug)]
pub struct Fragment<'a> {
    /// The datagram's identification.
    pub id: u32,
    /// What the datagram carries.
    pub protocol: u8,
    /// Where `data` belongs in the datagram's payload.
    pub offset: usize,
    /// Whether another fragment follows this one.
    pub more: bool,
    /// As much of the fragment as there is.
    pub data: &'a [u8],
}

/// What the innermost IP packet holds.
#[derive(Clone, Copy, Debug)]
pub enum Content<'a> {
    /// A datagram that is no tunnel.
    Udp(Udp<'a>),
    /// A segment.
    Tcp(Tcp<'a>),
    /// A fragment, which may be part of a tunnel's datagram.
    Fragment(Fragment<'a>),
    /// More tunnels or extension headers than the [`limits`] allow.
    TooDeep,
    /// Another protocol, a tunnel that carries no IP, or a transport header cut short.
    Other(u8),
}

/// The innermost IP packet of a frame.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// The sender.
    pub source: IpAddr,
    /// The addressee.
    pub destination: IpAddr,
    /// The sender of the outermost tunnel that it came through.
    pub tunnel_source: Option<IpAddr>,
    /// What it holds.
    pub content: Content<'a>,
    /// How many of its bytes the frame lacks, as with a short snap length.
    pub missing: usize,
    layers: [IpLayer; limits::TUNNEL_DEPTH + 1],
    depth: u8,
}

impl<'a> Packet<'a> {
    /// With [`read`](Self::read), the same as [`parse`](Self::parse) without moving the result. It is a constant
    /// because the processor stalls on copying a value that was written a field at a time just before.
    pub(crate) const BLANK: Self = Self {
        source: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
        destination: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
        tunnel_source: None,
        content: Content::TooDeep,
        missing: 0,
        layers: [IpLayer { header: 0, payload: 0, end: 0, protocol: 0, authenticated: false }; _],
        depth: 0,
    };

    /// `None` if the frame holds no IP.
    #[inline]
    pub fn parse(link: LinkType, frame: &'a [u8]) -> Option<Self> {
        let mut packet = Self::BLANK;
        packet.read(link, frame).map(|()| packet)
    }

    #[inline(always)]
    pub(crate) fn read(&mut self, link: LinkType, frame: &'a [u8]) -> Option<()> {
        let (ether_type, at) = link.header(frame)?;
        let layer = self.enter(frame, link::find_ip(frame, ether_type, at)?)?;
        self.descend(frame, layer);
        Some(())
    }

    /// Goes on with a payload put together from fragments. Its layers are positions in `payload`.
    pub fn reassembled(source: IpAddr, destination: IpAddr, protocol: u8, payload: &'a [u8]) -> Self {
        let mut packet = Self { source, destination, ..Self::BLANK };
        packet.descend(payload, IpLayer { protocol, end: payload.len() as u32, ..IpLayer::default() });
        packet
    }

    /// The IP packets passed on the way, outermost first. There are several in a tunnel.
    #[inline]
    pub fn layers(&self) -> &[IpLayer] {
        &self.layers[..usize::from(self.depth)]
    }

    /// What a first fragment shows of its datagram. Any other packet shows itself.
    pub fn begun(&self) -> Self {
        match self.content {
            Content::Fragment(Fragment { offset: 0, protocol, data, .. }) => {
                Self::reassembled(self.source, self.destination, protocol, data)
            }
            _ => *self,
        }
    }

    /// What the innermost IP packet carries, out of the `frame` that this was read from.
    pub(crate) fn payload(&self, frame: &'a [u8]) -> Option<&'a [u8]> {
        let layer = self.layers().last()?;
        frame.get(layer.payload as usize..layer.end as usize)
    }

    /// Reads the IP header at `at`. An IPv4 fragment's content is settled here.
    #[inline(always)]
    fn enter(&mut self, frame: &'a [u8], at: usize) -> Option<IpLayer> {
        let bytes = frame.get(at..)?;
        let (v4, v6) = (Ipv4::new(bytes), Ipv6::new(bytes));
        let (header_length, total_length, protocol, piece) = match (v4, v6) {
            (Some(ip), _) => (ip.header_length(), ip.total_length(), ip.protocol(), ip.piece()),
            (None, ip) => (ipv6::LENGTH, ip?.total_length(), ip?.next_header(), None),
        };
        let total_length = total_length.unwrap_or(bytes.len());
        let length = total_length.min(bytes.len());
        let payload = bytes.get(header_length..length)?;
        if let Some((source, destination)) = v4.map(Ipv4::addresses) {
            (self.source, self.destination) = (source.into(), destination.into());
        } else if let Some((source, destination)) = v6.map(Ipv6::addresses) {
            (self.source, self.destination) = (source.into(), destination.into());
        }
        self.missing = total_length - length;
        self.content = piece.map_or(Content::TooDeep, |piece| fragment(piece, protocol, payload));
        let [header, payload, end] = [at, at + header_length, at + length].map(|position| position as u32);
        Some(IpLayer { header, payload, end, protocol, authenticated: false })
    }

    #[inline(always)]
    fn descend(&mut self, mut frame: &'a [u8], mut layer: IpLayer) {
        loop {
            frame = &frame[..layer.end as usize];
            let tunnel = match self.content {
                Content::Fragment(_) => None,
                _ => self.read_payload(frame, &mut layer),
            };
            self.layers[usize::from(self.depth)] = layer;
            self.depth += 1;
            let Some(at) = tunnel.and_then(|(ether_type, at)| link::find_ip(frame, ether_type, at)) else {
                return;
            };
            if usize::from(self.depth) == self.layers.len() {
                self.content = Content::TooDeep;
                return;
            }
            self.tunnel_source.get_or_insert(self.source);
            let Some(inner) = self.enter(frame, at) else { return };
            layer = inner;
        }
    }

    /// Sets the content. For a tunnel, gives the EtherType and position of what it carries.
    #[inline(always)]
    fn read_payload(&mut self, frame: &'a [u8], layer: &mut IpLayer) -> Option<(u16, usize)> {
        for _ in 0..=limits::EXTENSION_HEADERS {
            let at = layer.payload as usize;
            let bytes = &frame[at..];
            self.content = Content::Other(layer.protocol);
            match layer.protocol {
                protocol::UDP => {
                    let datagram = Udp::new(bytes)?;
                    let tunnel = tunnel::in_udp(datagram.ports().1, datagram.payload());
                    if tunnel.is_none() {
                        self.content = Content::Udp(datagram);
                    }
                    return tunnel.map(|(ether_type, length)| (ether_type, at + udp::LENGTH + length));
                }
                protocol::TCP => {
                    self.content = Content::Tcp(Tcp::new(bytes)?);
                    return None;
                }
                protocol::IPV4 | protocol::IPV6 => return Some((link::IPV4, at)),
                protocol::GRE => {
                    return tunnel::gre(bytes).map(|(ether_type, length)| (ether_type, at + length));
                }
                kind => {
                    let extension = Extension::new(kind, bytes)?;
                    layer.authenticated |= kind == protocol::AH;
                    layer.protocol = extension.next_header;
                    layer.payload += extension.length as u32;
                    if let Some(piece) = extension.piece {
                        self.content = fragment(piece, layer.protocol, &bytes[extension.length..]);
                        return None;
                    }
                }
            }
        }
        self.content = Content::TooDeep;
        None
    }
}

fn fragment(Piece { id, offset, more }: Piece, protocol: u8, data: &[u8]) -> Content<'_> {
    Content::Fragment(Fragment { id, protocol, offset, more, data })
}
