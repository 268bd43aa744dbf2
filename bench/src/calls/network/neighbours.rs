//! ARP (RFC 826) and neighbour discovery (RFC 4861), for callers whose addresses no kernel has.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bluelight_classifier::wire::{checksum, ethernet_header};

use crate::link::Mac;

/// The EtherType, then Ethernet, IPv4 and the lengths of their addresses.
const ARP: [u8; 8] = [8, 6, 0, 1, 8, 0, 6, 4];
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;
const ICMPV6: u8 = 58;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
/// No router has passed on a packet that still has this hop limit.
const ON_LINK: u8 = 255;
const SOLICITED_AND_OVERRIDING: u8 = 0x60;

/// What a neighbour says.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Discovery {
    /// `asker` wants to know who has `wanted`.
    Question { asker: (Mac, IpAddr), wanted: IpAddr },
    /// This is who has an address.
    Answer(Mac, IpAddr),
}

impl Discovery {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let ipv4 = |at: usize| Some(IpAddr::from(*frame.get(at..)?.first_chunk::<4>()?));
        let ipv6 = |at: usize| Some(IpAddr::from(*frame.get(at..)?.first_chunk::<16>()?));
        let mac = |at: usize| Some(Mac(*frame.get(at..)?.first_chunk()?));
        match *frame.get(12..)? {
            [a, b, c, d, e, f, g, h, 0, operation, ..] if [a, b, c, d, e, f, g, h] == ARP => {
                match operation {
                    ARP_REQUEST => Some(Self::Question { asker: (mac(22)?, ipv4(28)?), wanted: ipv4(38)? }),
                    ARP_REPLY => Some(Self::Answer(mac(22)?, ipv4(28)?)),
                    _ => None,
                }
            }
            [0x86, 0xdd, _, _, _, _, _, _, ICMPV6, ON_LINK, ..] => match *frame.get(54)? {
                SOLICITATION => Some(Self::Question { asker: (mac(6)?, ipv6(22)?), wanted: ipv6(62)? }),
                ADVERTISEMENT => Some(Self::Answer(mac(6)?, ipv6(62)?)),
                _ => None,
            },
            _ => None,
        }
    }
}

/// The frame by which `own` asks who has `wanted`, which is of the same IP version.
pub fn question(own: (Mac, IpAddr), wanted: IpAddr) -> Option<Vec<u8>> {
    match (own.1, wanted) {
        (IpAddr::V4(address), IpAddr::V4(wanted)) => {
            Some(arp(ARP_REQUEST, (own.0, address), (Mac([0xff; 6]), wanted)))
        }
        (IpAddr::V6(address), IpAddr::V6(wanted)) => {
            let [.., a, b, c] = wanted.octets();
            let group = Ipv6Addr::from([0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a, b, c]);
            Some(icmpv6(SOLICITATION, (own.0, address), (Mac([0x33, 0x33, 0xff, a, b, c]), group), wanted))
        }
        _ => None,
    }
}

/// The frame that tells `asker` that `own` has its address.
pub fn answer(own: (Mac, IpAddr), asker: (Mac, IpAddr)) -> Option<Vec<u8>> {
    match (own.1, asker.1) {
        (IpAddr::V4(address), IpAddr::V4(peer)) => Some(arp(ARP_REPLY, (own.0, address), (asker.0, peer))),
        (IpAddr::V6(address), IpAddr::V6(peer)) => {
            Some(icmpv6(ADVERTISEMENT, (own.0, address), (asker.0, peer), address))
        }
        _ => None,
    }
}

fn arp(operation: u8, from: (Mac, Ipv4Addr), to: (Mac, Ipv4Addr)) -> Vec<u8> {
    let (source, destination) = (from.0.0, to.0.0);
    let known = if operation == ARP_REPLY { destination } else { [0; 6] };
    let parts: [&[u8]; 8] =
        [&destination, &source, &ARP, &[0, operation], &source, &from.1.octets(), &known, &to.1.octets()];
    let mut frame = parts.concat();
    // Ethernet's shortest frame, which not every driver pads to.
    frame.resize(60, 0);
    frame
}

fn icmpv6(kind: u8, from: (Mac, Ipv6Addr), to: (Mac, Ipv6Addr), subject: Ipv6Addr) -> Vec<u8> {
    // The option gives our MAC address: as the source's in a question, and as the subject's in an answer.
    let (flags, option) = if kind == SOLICITATION { (0, 1) } else { (SOLICITED_AND_OVERRIDING, 2) };
    let mut message =
        [&[kind, 0, 0, 0, flags, 0, 0, 0][..], &subject.octets(), &[option, 1], &from.0.0].concat();
    let sum = checksum::of_segment(from.1.into(), to.1.into(), ICMPV6, &message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    let (link, ip) = (
        ethernet_header(from.0.0, to.0.0, from.1.into()),
        [0x60, 0, 0, 0, 0, message.len() as u8, ICMPV6, ON_LINK],
    );
    [&link[..], &ip, &from.1.octets(), &to.1.octets(), &message].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_reads_back_and_no_part_of_it_panics() {
        for [own, other] in [["198.18.0.7", "192.0.2.2"], ["2001:2::7", "2001:db8::2"]] {
            let (own, other) = ((Mac([2; 6]), own.parse().unwrap()), (Mac([4; 6]), other.parse().unwrap()));
            let [asking, answering] = [question(own, other.1), answer(own, other)].map(Option::unwrap);
            assert_eq!(Discovery::parse(&asking), Some(Discovery::Question { asker: own, wanted: other.1 }));
            assert_eq!(Discovery::parse(&answering), Some(Discovery::Answer(own.0, own.1)));
            assert!((0..42).all(|length| Discovery::parse(&asking[..length]).is_none()));
        }
    }
}
