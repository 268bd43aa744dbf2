//! Makes the frames of a UDP datagram.

use std::net::{IpAddr, SocketAddr};

use super::ipv4::Piece;
use super::{Dscp, Marker, ipv4, ipv6, link, protocol, udp};

/// An Ethernet header for IP packets of the same version as `address`.
pub fn ethernet_header(
    source: [u8; 6],
    destination: [u8; 6],
    address: IpAddr,
) -> [u8; link::ETHERNET_LENGTH] {
    let mut header = [0; link::ETHERNET_LENGTH];
    header[..6].copy_from_slice(&destination);
    header[6..12].copy_from_slice(&source);
    header[12..].copy_from_slice(&if address.is_ipv4() { link::IPV4 } else { link::IPV6 }.to_be_bytes());
    header
}

/// A UDP datagram to send.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// All that comes before IP. A PPPoE length in it is filled in.
    pub link_header: &'a [u8],
    /// The sender.
    pub source: SocketAddr,
    /// The addressee, of the same IP version.
    pub destination: SocketAddr,
    /// The code point, if not zero.
    pub dscp: Option<Dscp>,
    /// The identification that its fragments share.
    pub id: u32,
    /// The largest IP packet that the link takes, PPPoE's header included.
    pub mtu: usize,
    /// The payload.
    pub payload: &'a [u8],
}

impl Datagram<'_> {
    /// The longest payload that both IP versions can carry.
    pub const MAX_PAYLOAD: usize = 65_535 - ipv4::LENGTH - udp::LENGTH;

    /// Builds each frame in turn in `frame` and passes it to `emit`. Several frames are IP fragments.
    ///
    /// Makes none, and returns false, if the payload is too long, the addresses differ in version, or the
    /// MTU leaves no room.
    pub fn frames(&self, frame: &mut Vec<u8>, mut emit: impl FnMut(&[u8])) -> bool {
        let pppoe = link::pppoe_length(self.link_header);
        let ip_length = if self.source.is_ipv4() { ipv4::LENGTH } else { ipv6::LENGTH };
        let room = self.mtu.saturating_sub(ip_length + pppoe.map_or(0, |_| 8));
        let length = udp::LENGTH + self.payload.len();
        let whole = length <= room;
        let step = match self.source {
            _ if whole => length,
            SocketAddr::V4(_) => room & !7,
            SocketAddr::V6(_) => room.saturating_sub(ipv6::FRAGMENT_LENGTH) & !7,
        };
        if step == 0
            || self.payload.len() > Self::MAX_PAYLOAD
            || self.source.is_ipv4() != self.destination.is_ipv4()
        {
            return false;
        }

        for offset in (0..length).step_by(step) {
            let end = length.min(offset + step);
            frame.clear();
            frame.extend_from_slice(self.link_header);
            self.ip_headers(frame, Piece { id: self.id, offset, more: end < length }, end - offset);
            if offset == 0 {
                frame.extend_from_slice(&udp::emit(self.source, self.destination, self.payload));
            }
            frame.extend_from_slice(&self.payload[offset.saturating_sub(udp::LENGTH)..end - udp::LENGTH]);
            if let Some((at, within_header)) = pppoe {
                let length = (within_header + frame.len() - self.link_header.len()) as u16;
                frame[at..at + 2].copy_from_slice(&length.to_be_bytes());
            }
            if let Some(dscp) = self.dscp {
                Marker(dscp).mark_header(frame, self.link_header.len(), None);
            }
            emit(frame);
        }
        true
    }

    fn ip_headers(&self, frame: &mut Vec<u8>, piece: Piece, length: usize) {
        match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                frame.extend_from_slice(&ipv4::emit((source, destination), protocol::UDP, piece, length));
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) if piece.more || piece.offset != 0 => {
                let length = ipv6::FRAGMENT_LENGTH + length;
                frame.extend_from_slice(&ipv6::emit((source, destination), protocol::FRAGMENT, length));
                frame.extend_from_slice(&ipv6::emit_fragment(protocol::UDP, piece));
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                frame.extend_from_slice(&ipv6::emit((source, destination), protocol::UDP, length));
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Content, LinkType, Packet, checksum};
    use super::*;

    #[test]
    fn fragments_fit_the_mtu_and_add_up_to_a_valid_datagram() {
        let payload: Vec<u8> = (0..4001).map(|n| n as u8).collect();
        let pppoe = [&[2; 12][..], &[0x88, 0x64, 0x11, 0, 0, 1, 0, 0, 0, 0x21]].concat();
        for (source, destination) in [("192.0.2.1:1", "192.0.2.2:2"), ("[2001:db8::1]:1", "[2001:db8::2]:2")]
        {
            let (source, destination): (SocketAddr, _) =
                (source.parse().unwrap(), destination.parse().unwrap());
            let datagram = Datagram {
                link_header: &pppoe,
                source,
                destination,
                dscp: Some(Dscp::CS5),
                id: 7,
                mtu: 1500,
                payload: &payload,
            };
            let mut whole = Vec::new();
            assert!(datagram.frames(&mut Vec::new(), |frame| {
                assert!(frame.len() <= 1514);
                assert_eq!(usize::from(u16::from_be_bytes([frame[18], frame[19]])), frame.len() - 20);
                assert_eq!(Dscp::of(&frame[22..]), Some(Dscp::CS5));
                assert!(source.is_ipv6() || checksum::of(&frame[22..42]) == 0);
                let Content::Fragment(fragment) = Packet::parse(LinkType::Ethernet, frame).unwrap().content
                else {
                    panic!()
                };
                assert_eq!(fragment.offset, whole.len());
                whole.extend_from_slice(fragment.data);
            }));
            assert_eq!(whole[8..], payload);
            assert_eq!(checksum::of_segment(source.ip(), destination.ip(), protocol::UDP, &whole), 0);
        }
    }
}
