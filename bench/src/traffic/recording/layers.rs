//! The IP headers and checksums of a frame, and edits that leave the checksums right.

use std::net::IpAddr;
use std::ops::Range;

use bluelight_classifier::wire::{Content, IpLayer, LinkType, Packet, checksum, protocol};

pub const IPV4_HEADER: usize = 20;
pub const IPV6_HEADER: usize = 40;
pub const IPV4_CHECKSUM: usize = 10;
const ICMPV6: u8 = 58;

/// One IP packet in a frame.
#[derive(Clone, Debug)]
pub struct Layer {
    pub header: usize,
    pub is_ipv4: bool,
    pub protocol: u8,
    pub payload: Range<usize>,
    /// Whether the payload begins with its transport header, as all but later fragments do.
    pub has_transport: bool,
    /// Whether the frame holds all of the payload.
    pub is_whole: bool,
}

/// The IP packets of a frame, outermost first, with those that a first fragment shows.
pub fn layers(frame: &[u8]) -> Vec<Layer> {
    let Some(packet) = Packet::parse(LinkType::Ethernet, frame) else { return Vec::new() };
    let layer = |ip: &IpLayer, base: usize, is_whole| {
        let header = base + ip.header as usize;
        let payload = base + ip.payload as usize..base + ip.end as usize;
        Layer {
            header,
            is_ipv4: frame[header] >> 4 == 4,
            protocol: ip.protocol,
            payload,
            has_transport: true,
            is_whole,
        }
    };
    let mut layers: Vec<Layer> = packet.layers().iter().map(|ip| layer(ip, 0, packet.missing == 0)).collect();
    if let (Content::Fragment(fragment), Some(last)) = (packet.content, layers.last_mut()) {
        (last.has_transport, last.is_whole) = (fragment.offset == 0, false);
        if last.has_transport {
            let base = last.payload.start;
            let within =
                Packet::reassembled(packet.source, packet.destination, fragment.protocol, fragment.data);
            layers.extend(within.layers().iter().skip(1).map(|ip| layer(ip, base, false)));
        }
    }
    layers
}

impl Layer {
    /// Where the source and the destination address are.
    pub fn address_fields(&self) -> [Range<usize>; 2] {
        let (at, length) = if self.is_ipv4 { (self.header + 12, 4) } else { (self.header + 8, 16) };
        [at..at + length, at + length..at + 2 * length]
    }

    pub fn addresses(&self, frame: &[u8]) -> [IpAddr; 2] {
        self.address_fields().map(|field| match <[u8; 4]>::try_from(&frame[field.clone()]) {
            Ok(v4) => v4.into(),
            Err(_) => <[u8; 16]>::try_from(&frame[field]).unwrap_or_default().into(),
        })
    }

    /// Where the checksum over the payload is, if there is one.
    pub fn checksum_field(&self, frame: &[u8]) -> Option<usize> {
        let offset = match (self.protocol, &frame[self.payload.clone()]) {
            (protocol::UDP, [_, _, _, _, _, _, 0, 0, ..]) => return None,
            (protocol::UDP, _) => 6,
            (protocol::TCP, _) => 16,
            (protocol::GRE, [0x80..=0xff, ..]) => 4,
            (ICMPV6, _) => 2,
            _ => return None,
        };
        (self.has_transport && offset + 2 <= self.payload.len()).then_some(self.payload.start + offset)
    }

    /// The checksum over as much of the payload as there is: zero if it is whole and right.
    fn residue(&self, frame: &[u8]) -> u16 {
        let ([source, destination], payload) = (self.addresses(frame), &frame[self.payload.clone()]);
        match self.protocol {
            protocol::GRE => checksum::of(payload),
            _ => checksum::of_segment(source, destination, self.protocol, payload),
        }
    }
}

/// Lets `change` edit a frame in place, then mends every checksum. One that covers bytes in other frames is
/// adjusted by the change. The rest are worked out afresh, which also mends what offload left unfinished.
pub fn edit(frame: &mut [u8], change: impl FnOnce(&mut [u8], &[Layer])) {
    let layers = layers(frame);
    let wanted: Vec<u16> =
        layers.iter().map(|layer| if layer.is_whole { 0 } else { layer.residue(frame) }).collect();
    change(frame, &layers);
    for (layer, wanted) in layers.iter().zip(wanted).rev() {
        if let Some(at) = layer.checksum_field(frame) {
            let mended = checksum::updated(word(frame, at), !wanted, !layer.residue(frame));
            put_checksum(frame, at, mended, layer.protocol);
        }
        if layer.is_ipv4 {
            let header = layer.header..layer.header + usize::from(frame[layer.header] & 0xf) * 4;
            put_word(frame, layer.header + IPV4_CHECKSUM, 0);
            put_word(frame, layer.header + IPV4_CHECKSUM, checksum::of(&frame[header]));
        }
    }
}

pub fn word(frame: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([frame[at], frame[at + 1]])
}

pub fn put_word(frame: &mut [u8], at: usize, word: u16) {
    frame[at..at + 2].copy_from_slice(&word.to_be_bytes());
}

/// Zero has two forms. In UDP one of them means "no checksum" (RFC 768), and TCP uses only that one.
pub fn put_checksum(frame: &mut [u8], at: usize, checksum: u16, protocol: u8) {
    let zero = if protocol == protocol::UDP { 0xffff } else { 0 };
    put_word(frame, at, if matches!(checksum, 0 | 0xffff) { zero } else { checksum });
}
