//! What comes before IP: Ethernet and its stand-ins in captures, VLAN tags, PPPoE and MPLS.

use super::be16;
use crate::limits;

pub(super) const ETHERNET_LENGTH: usize = 14;
pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;
pub(super) const PPPOE: u16 = 0x8864;
/// An Ethernet frame inside a tunnel.
pub(super) const BRIDGED: u16 = 0x6558;
const PPP: u16 = 0x880b;
const PPPOE_LENGTH: usize = 6;

/// How a frame begins.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum LinkType {
    /// Ethernet II.
    Ethernet,
    /// Linux's "any" device.
    LinuxCooked,
    /// The same, version 2.
    LinuxCooked2,
    /// IPv4 or IPv6 at once.
    RawIp,
    /// BSD loopback: four bytes of address family.
    Loopback,
}

impl LinkType {
    /// The EtherType of what follows the link header, and where that starts.
    #[inline]
    pub(super) fn header(self, frame: &[u8]) -> Option<(u16, usize)> {
        // The family's value differs between systems; IP's own version field doesn't.
        let (type_at, length) = match self {
            Self::Ethernet => (12, ETHERNET_LENGTH),
            Self::LinuxCooked => (14, 16),
            Self::LinuxCooked2 => (0, 20),
            Self::RawIp => return Some((IPV4, 0)),
            Self::Loopback => return Some((IPV4, 4)),
        };
        Some((be16(frame, type_at)?, length))
    }
}

/// Where IP starts, given the EtherType of the header at `at`.
#[inline(always)]
pub(super) fn find_ip(frame: &[u8], ether_type: u16, at: usize) -> Option<usize> {
    if matches!(ether_type, IPV4 | IPV6) { Some(at) } else { find_ip_behind_tags(frame, ether_type, at) }
}

fn find_ip_behind_tags(frame: &[u8], mut ether_type: u16, mut at: usize) -> Option<usize> {
    for _ in 0..=limits::LINK_HEADERS {
        (ether_type, at) = match ether_type {
            IPV4 | IPV6 => return Some(at),
            _ if is_vlan(ether_type) => (be16(frame, at + 2)?, at + 4),
            BRIDGED => (be16(frame, at + 12)?, at + ETHERNET_LENGTH),
            PPPOE => (PPP, at + PPPOE_LENGTH),
            PPP => match frame.get(at..)? {
                [0x00, 0x21 | 0x57, ..] => (IPV4, at + 2),
                [0x21 | 0x57, ..] => (IPV4, at + 1),
                [0xff, 0x03, ..] => (PPP, at + 2),
                _ => return None,
            },
            0x8847 | 0x8848 => match frame.get(at..)? {
                [_, _, bottom, ..] if bottom & 1 == 0 => (ether_type, at + 4),
                // RFC 4385: a pseudowire's control word begins with four zero bits.
                [_, _, _, _, 0x00..=0x0f, ..] => (BRIDGED, at + 8),
                _ => (IPV4, at + 4),
            },
            _ => return None,
        };
    }
    None
}

pub(super) fn is_vlan(ether_type: u16) -> bool {
    matches!(ether_type, 0x8100 | 0x88a8 | 0x9100)
}

/// The EtherType after any VLAN tags, and where it stands.
pub(super) fn after_tags(header: &[u8]) -> Option<(u16, usize)> {
    (12..)
        .step_by(4)
        .map_while(|at| Some((be16(header, at)?, at)))
        .find(|(ether_type, _)| !is_vlan(*ether_type))
}

/// Where a PPPoE header inside `header` keeps its length, and how many bytes of `header` that counts.
pub(super) fn pppoe_length(header: &[u8]) -> Option<(usize, usize)> {
    let (_, type_at) = after_tags(header).filter(|(ether_type, _)| *ether_type == PPPOE)?;
    let end = type_at + 2 + PPPOE_LENGTH;
    Some((end - 2, header.len().checked_sub(end)?))
}
