//! Frames for tests. This shares no code with the product, so that each checks the other.

use std::net::{IpAddr, SocketAddr};

/// TCP's flags.
#[allow(missing_docs)]
pub mod flags {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const ACK: u8 = 0x10;
}

/// The Internet checksum.
pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(pair.get(1).copied().unwrap_or(0));
    let sum: u64 = bytes.chunks(2).map(word).sum();
    (!(if sum == 0 { 0 } else { (sum - 1) % 0xffff + 1 } as u16)).to_be_bytes()
}

fn be16(number: usize) -> [u8; 2] {
    (number as u16).to_be_bytes()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => v4.octets().to_vec(),
        IpAddr::V6(v6) => v6.octets().to_vec(),
    }
}

/// An IP datagram.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Ip {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The DSCP and, in the low two bits, ECN.
    pub traffic_class: u8,
    pub protocol: u8,
    pub payload: Vec<u8>,
}

impl Ip {
    /// A UDP datagram with a valid checksum.
    pub fn udp(source: SocketAddr, destination: SocketAddr, payload: impl AsRef<[u8]>) -> Self {
        let payload = payload.as_ref();
        let header =
            [source.port().to_be_bytes(), destination.port().to_be_bytes(), be16(8 + payload.len()), [0; 2]];
        Self::segment(source.ip(), destination.ip(), 17, 6, [header.as_flattened(), payload].concat())
    }

    /// A TCP segment with a valid checksum, given its sequence and acknowledgment numbers.
    pub fn tcp(
        source: SocketAddr,
        destination: SocketAddr,
        numbers: (u32, u32),
        flags: u8,
        payload: impl AsRef<[u8]>,
    ) -> Self {
        let ports = [source.port(), destination.port()].map(u16::to_be_bytes);
        let numbers = [numbers.0, numbers.1].map(u32::to_be_bytes);
        let parts = [
            ports.as_flattened(),
            numbers.as_flattened(),
            &[0x50, flags, 0xff, 0xff, 0, 0, 0, 0],
            payload.as_ref(),
        ];
        Self::segment(source.ip(), destination.ip(), 6, 16, parts.concat())
    }

    fn segment(
        source: IpAddr,
        destination: IpAddr,
        protocol: u8,
        checksum_at: usize,
        mut payload: Vec<u8>,
    ) -> Self {
        let pseudo_header =
            [&octets(source)[..], &octets(destination), &[0, protocol], &be16(payload.len())].concat();
        let sum = checksum(&[&pseudo_header[..], &payload].concat());
        payload[checksum_at..checksum_at + 2].copy_from_slice(&if sum == [0; 2] { [0xff; 2] } else { sum });
        Self { source, destination, traffic_class: 0, protocol, payload }
    }

    /// The same in transport-mode ESP with no cipher.
    pub fn in_esp(&self, esp: Esp) -> Self {
        esp.around(self, self.protocol, &self.payload)
    }

    /// The same in tunnel-mode ESP with no cipher, between the same hosts.
    pub fn in_esp_tunnel(&self, esp: Esp) -> Self {
        esp.around(self, if self.source.is_ipv4() { 4 } else { 41 }, &self.packet())
    }

    /// This ESP packet as it crosses a NAT.
    pub fn in_udp_4500(&self) -> Self {
        Self::udp((self.source, 4500).into(), (self.destination, 4500).into(), &self.payload)
    }

    /// The same with this DSCP.
    pub fn marked(&self, dscp: u8) -> Self {
        Self { traffic_class: dscp << 2 | self.traffic_class & 3, ..self.clone() }
    }

    /// As one packet.
    pub fn packet(&self) -> Vec<u8> {
        self.emit(None, &self.payload)
    }

    /// As fragments that carry `size` bytes each, a multiple of 8.
    pub fn fragments(&self, id: u16, size: usize) -> Vec<Vec<u8>> {
        let pieces = self.payload.chunks(size).enumerate();
        pieces
            .map(|(index, piece)| {
                self.emit(Some((id, index * size, (index + 1) * size < self.payload.len())), piece)
            })
            .collect()
    }

    /// As one untagged Ethernet frame.
    pub fn frame(&self) -> Vec<u8> {
        Link::Plain.frame(&self.packet())
    }

    fn emit(&self, fragment: Option<(u16, usize, bool)>, data: &[u8]) -> Vec<u8> {
        let addresses = [octets(self.source), octets(self.destination)].concat();
        let (id, offset, more) = fragment.unwrap_or((0, 0, false));
        let (class, id) = (self.traffic_class, id.to_be_bytes());
        if self.source.is_ipv4() {
            let start = [
                [0x45, class],
                be16(20 + data.len()),
                id,
                be16((offset / 8) | usize::from(more) << 13),
                [64, self.protocol],
            ];
            let sum = checksum(&[start.as_flattened(), &addresses].concat());
            return [start.as_flattened(), &sum, &addresses, data].concat();
        }
        let extension =
            fragment.map(|_| [[self.protocol, 0], be16(offset | usize::from(more)), [0; 2], id].concat());
        let (next, extension) = extension.map_or((self.protocol, Vec::new()), |header| (44, header));
        let start = [[0x60 | class >> 4, class << 4], [0; 2], be16(extension.len() + data.len()), [next, 64]];
        [start.as_flattened(), &addresses, &extension, data].concat()
    }

    /// The same behind a hop-by-hop header and destination options, if this is IPv6.
    pub fn with_extension_headers(&self) -> Self {
        let headers = [&[60, 0, 1, 4, 0, 0, 0, 0][..], &[self.protocol, 1, 1, 12], &[0; 12], &self.payload];
        if self.source.is_ipv4() {
            self.clone()
        } else {
            Self { protocol: 0, payload: headers.concat(), ..self.clone() }
        }
    }
}

/// Bytes that look random, and are the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let word = |n: u64| {
        let rounds = (0..3)
            .fold(seed << 24 ^ n, |x, _| (x ^ x >> 31).wrapping_add(1).wrapping_mul(0xbf58_476d_1ce4_e5b9));
        (rounds ^ rounds >> 32).to_le_bytes()
    };
    (0..).flat_map(word).take(length).collect()
}

/// The header and the layout of an ESP packet.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Esp {
    pub spi: u32,
    pub sequence: u32,
    pub iv_length: usize,
    /// The payload is padded to a multiple of this.
    pub alignment: usize,
    pub check_length: usize,
}

impl Esp {
    /// With HMAC-SHA1-96, as most phones have it.
    pub fn new(spi: u32, sequence: u32) -> Self {
        Self { spi, sequence, iv_length: 0, alignment: 4, check_length: 12 }
    }

    /// The same with each integrity algorithm's layout, AES-GMAC's among them, and with much padding.
    pub fn layouts(self) -> [Self; 6] {
        [(0, 4, 12), (0, 4, 16), (0, 8, 24), (0, 4, 32), (8, 4, 16), (0, 16, 12)]
            .map(|(iv_length, alignment, check_length)| Self { iv_length, alignment, check_length, ..self })
    }

    fn around(self, hosts: &Ip, next_header: u8, data: &[u8]) -> Ip {
        let padding = ((data.len() + 2).next_multiple_of(self.alignment) - data.len() - 2) as u8;
        let secret =
            noise(u64::from(self.spi) << 8 ^ u64::from(self.sequence), self.iv_length + self.check_length);
        let (iv, check) = secret.split_at(self.iv_length);
        let trailer: Vec<u8> = (1..=padding).chain([padding, next_header]).collect();
        let header = [self.spi, self.sequence].map(u32::to_be_bytes);
        Ip {
            protocol: 50,
            payload: [header.as_flattened(), iv, data, &trailer, check].concat(),
            ..hosts.clone()
        }
    }
}

fn ether_type(packet: &[u8]) -> [u8; 2] {
    if packet[0] >> 4 == 4 { [0x08, 0x00] } else { [0x86, 0xdd] }
}

/// What comes between the MAC addresses and IP.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Link {
    Plain,
    Vlan,
    QinQ,
    Pppoe,
    Mpls,
}

impl Link {
    /// Every kind.
    pub const ALL: [Self; 5] = [Self::Plain, Self::Vlan, Self::QinQ, Self::Pppoe, Self::Mpls];

    /// A frame around `packet`. Its addresses are no host's, so no kernel answers it.
    pub fn frame(self, packet: &[u8]) -> Vec<u8> {
        let ppp = if packet[0] >> 4 == 4 { 0x21 } else { 0x57 };
        let header = match self {
            Self::Plain => vec![ether_type(packet)],
            Self::Vlan => vec![[0x81, 0], [0, 7], ether_type(packet)],
            Self::QinQ => vec![[0x88, 0xa8], [0, 9], [0x81, 0], [0, 7], ether_type(packet)],
            Self::Pppoe => vec![[0x88, 0x64], [0x11, 0], [0, 1], be16(packet.len() + 2), [0, ppp]],
            Self::Mpls => vec![[0x88, 0x47], [0, 1], [0x00, 64], [0, 2], [0x01, 64]],
        };
        [&[2, 0xbb, 0, 0, 0, 2, 2, 0xbb, 0, 0, 0, 1], header.as_flattened(), packet].concat()
    }
}

/// What carries one IP packet inside another.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Tunnel {
    IpInIp,
    Gre,
    Erspan2,
    Erspan3,
    Vxlan,
    Geneve,
    GtpU,
}

impl Tunnel {
    /// Every kind.
    pub const ALL: [Self; 7] =
        [Self::IpInIp, Self::Gre, Self::Erspan2, Self::Erspan3, Self::Vxlan, Self::Geneve, Self::GtpU];

    /// The datagram that carries `packet` between two tunnel ends, with every checksum that it can have.
    pub fn around(self, packet: &[u8], over_ipv6: bool) -> Ip {
        let ends =
            if over_ipv6 { ["2001:db8:7::1", "2001:db8:7::2"] } else { ["203.0.113.1", "203.0.113.2"] };
        let [source, destination] = ends.map(|end| end.parse().expect("an address"));
        let bare = |protocol, parts: &[&[u8]]| Ip {
            source,
            destination,
            traffic_class: 0,
            protocol,
            payload: parts.concat(),
        };
        let udp = |port, parts: &[&[u8]]| {
            Ip::udp((source, 40_000).into(), (destination, port).into(), parts.concat())
        };
        let frame = &Link::Vlan.frame(packet);
        match self {
            Self::IpInIp => bare(if packet[0] >> 4 == 4 { 4 } else { 41 }, &[packet]),
            Self::Gre => {
                let (flags, key) = ([0xa0, 0], [0, 0, 0, 0, 0, 5]);
                let sum = checksum(&[&flags[..], &ether_type(packet), &key, packet].concat());
                bare(47, &[&flags, &ether_type(packet), &sum, &key, packet])
            }
            Self::Erspan2 => {
                bare(47, &[&[0x10, 0, 0x88, 0xbe, 0, 0, 0, 1, 0x10, 0, 0, 1, 0, 0, 0, 0], frame])
            }
            Self::Erspan3 => bare(47, &[&[0, 0, 0x22, 0xeb, 0x20], &[0; 10], &[1], &[0; 8], frame]),
            Self::Vxlan => udp(4789, &[&[0x08, 0, 0, 0, 0, 0, 1, 0], frame]),
            Self::Geneve => udp(6081, &[&[1, 0, 0x65, 0x58, 0, 0, 1, 0, 1, 0, 0, 0], frame]),
            Self::GtpU => udp(
                2152,
                &[
                    &[0x34, 0xff],
                    &be16(packet.len() + 8),
                    &[0, 0, 0, 1, 0, 0, 0, 0x85, 1, 0x10, 9, 0],
                    packet,
                ],
            ),
        }
    }
}

/// A pcap file of Ethernet frames, a millisecond apart.
pub fn pcap(frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 262_144, 1].map(u32::to_le_bytes).concat();
    for (index, frame) in (0..).zip(frames) {
        file.extend(
            [1_700_000_000 + index / 1000, index % 1000 * 1000, frame.len() as u32, frame.len() as u32]
                .map(u32::to_le_bytes)
                .concat(),
        );
        file.extend(frame);
    }
    file
}
