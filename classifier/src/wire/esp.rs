//! IPsec ESP (RFC 4303), bare or in UDP (RFC 3948), and what it carries if it has no cipher.
//!
//! No field says whether ESP is encrypted, or how long its check value is, so each packet is tried against the
//! known layouts (RFC 5879). `ebpf/bpf/esp.h` picks the packets that a worker gets.

use std::num::NonZeroU32;

use super::ipv4::Ipv4;
use super::ipv6::Ipv6;
use super::{Content, Packet, checksum, protocol, tcp, udp};
use crate::sip::begins_message;

/// The SPI and the sequence number.
const HEADER: usize = 8;
/// AES-GMAC (RFC 4543) has an IV of eight bytes before the payload.
const IV_LENGTHS: [usize; 2] = [0, 8];
/// The longest first: a check value can look like a trailer, but text can't.
const CHECK_LENGTHS: [usize; 5] = [32, 24, 20, 16, 12];
/// In transport mode, then in tunnel mode.
const CARRIED: [u8; 4] = [protocol::UDP, protocol::TCP, protocol::IPV4, protocol::IPV6];

/// An ESP packet, encrypted or not.
#[derive(Clone, Copy, Debug)]
pub struct Esp<'a, 'p> {
    outer: &'p Packet<'a>,
    spi: NonZeroU32,
    /// All that follows the header.
    rest: &'a [u8],
}

impl<'a, 'p> Esp<'a, 'p> {
    /// The ESP in `packet`, which was read from `frame`.
    pub fn of(packet: &'p Packet<'a>, frame: &'a [u8]) -> Option<Self> {
        let bytes = match packet.content {
            Content::Udp(udp) if udp.is_on_ipsec_port() => udp.payload(),
            Content::Other(protocol::ESP) => packet.payload(frame)?,
            _ => return None,
        };
        // Zero in place of an SPI means IKE.
        let spi = NonZeroU32::new(u32::from_be_bytes(*bytes.first_chunk()?))?;
        Some(Self { outer: packet, spi, rest: bytes.get(HEADER..)? })
    }

    /// The security parameters index, which names the association at its receiver.
    pub fn spi(&self) -> NonZeroU32 {
        self.spi
    }

    /// What it carries, unless it is encrypted. The layers of that are not positions in the frame.
    pub fn open(&self) -> Option<Packet<'a>> {
        let Packet { source, destination, missing, .. } = *self.outer;
        let read = |(protocol, bytes)| Packet::reassembled(source, destination, protocol, bytes);
        let is_summed = |(protocol, bytes)| checksum::of_segment(source, destination, protocol, bytes) == 0;
        let after_ivs = IV_LENGTHS.into_iter().filter_map(|length| self.rest.get(length..));

        // One packet in 65,536 fits a second layout by chance.
        let fitting = after_ivs.clone().filter(|_| missing == 0).flat_map(layouts).reduce(|best, other| {
            let merit = |layout| (begins_with_sip(&read(layout)), is_summed(layout));
            if merit(other) > merit(best) { other } else { best }
        });
        // Where the trailer is cut off or of no known form, only a start line proves that there is no cipher.
        let mut guesses = after_ivs.flat_map(|bytes| CARRIED.map(|protocol| (protocol, bytes))).map(read);
        let mut inner = fitting.map(read).or_else(|| guesses.find(begins_with_sip))?;
        inner.missing = inner.missing.max(missing);
        inner.tunnel_source = self.outer.tunnel_source.or(inner.tunnel_source);
        Some(inner)
    }
}

/// The protocol and the payload, for each length of check value that leaves a trailer and a header that agree.
fn layouts(bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    CHECK_LENGTHS.into_iter().filter_map(move |check| {
        let [padded @ .., padding, protocol] = bytes.get(..bytes.len().checked_sub(check)?)? else {
            return None;
        };
        let (payload, pad) = padded.split_at(padded.len().checked_sub((*padding).into())?);
        (is_exactly(*protocol, payload) && pad.iter().copied().eq(1..=*padding))
            .then_some((*protocol, payload))
    })
}

fn is_exactly(protocol: u8, payload: &[u8]) -> bool {
    let stated = match protocol {
        protocol::UDP => udp::stated_length(payload),
        protocol::IPV4 => Ipv4::new(payload).and_then(Ipv4::total_length),
        protocol::IPV6 => Ipv6::new(payload).and_then(Ipv6::total_length),
        protocol::TCP => return tcp::is_plausible(payload),
        _ => None,
    };
    stated == Some(payload.len())
}

fn begins_with_sip(packet: &Packet) -> bool {
    let payload = |content| match content {
        Content::Udp(udp) => Some(udp.payload()),
        Content::Tcp(tcp) => Some(tcp.payload()),
        _ => None,
    };
    payload(packet.begun().content).is_some_and(begins_message)
}
