//! Tunnel headers. Each function gives the EtherType of what the tunnel carries and its header's length.

use super::be16;
use super::link::{BRIDGED, IPV4};

const VXLAN_PORT: u16 = 4789;
const LINUX_VXLAN_PORT: u16 = 8472;
const GENEVE_PORT: u16 = 6081;
const GTP_U_PORT: u16 = 2152;
const GTP_EXTENSIONS: usize = 4;

const GRE_HAS_CHECKSUM: u8 = 0x80;
const GRE_HAS_KEY: u8 = 0x20;
const GRE_HAS_SEQUENCE: u8 = 0x10;
const GRE_CHECKSUM: usize = 4;
const ERSPAN_I_OR_II: u16 = 0x88be;
const ERSPAN_III: u16 = 0x22eb;

/// GRE (RFC 2784 and 2890), and ERSPAN within it.
pub(super) fn gre(bytes: &[u8]) -> Option<(u16, usize)> {
    let (flags, ether_type) = (*bytes.first()?, be16(bytes, 2)?);
    let length = 4 + 4 * (flags & (GRE_HAS_CHECKSUM | GRE_HAS_KEY | GRE_HAS_SEQUENCE)).count_ones() as usize;
    Some(match ether_type {
        // Type I has no header of its own, and is told from type II by its lack of a sequence number.
        ERSPAN_I_OR_II => (BRIDGED, length + if flags & GRE_HAS_SEQUENCE == 0 { 0 } else { 8 }),
        // The last bit says whether a platform-specific header follows.
        ERSPAN_III => (BRIDGED, length + 12 + 8 * usize::from(bytes.get(length + 11)? & 1)),
        _ => (ether_type, length),
    })
}

/// Where a GRE header keeps its checksum, if it has one.
pub(super) fn gre_checksum(bytes: &[u8]) -> Option<usize> {
    (bytes.first()? & GRE_HAS_CHECKSUM != 0).then_some(GRE_CHECKSUM)
}

/// VXLAN (RFC 7348), Geneve (RFC 8926) or GTP-U (3GPP TS 29.281) in the payload of a datagram to `port`.
#[inline]
pub(super) fn in_udp(port: u16, payload: &[u8]) -> Option<(u16, usize)> {
    match (port, payload) {
        (VXLAN_PORT | LINUX_VXLAN_PORT, [0x08 | 0x88, ..]) => Some((BRIDGED, 8)),
        (GENEVE_PORT, [options @ 0..0x40, ..]) => Some((be16(payload, 2)?, 8 + 4 * usize::from(*options))),
        (GTP_U_PORT, [0x30, 0xff, ..]) => Some((IPV4, 8)),
        (GTP_U_PORT, [0x31..=0x33, 0xff, ..]) => Some((IPV4, 12)),
        (GTP_U_PORT, [0x34..=0x37, 0xff, ..]) => {
            // Each extension starts with its length in words, and the byte before it says that it is there.
            let mut length = 12;
            for _ in 0..=GTP_EXTENSIONS {
                match payload.get(length - 1..)? {
                    [0, ..] => return Some((IPV4, length)),
                    [_, words @ 1..=255, ..] => length += 4 * usize::from(*words),
                    _ => break,
                }
            }
            None
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn optional_fields_lengthen_the_header() {
        assert_eq!(gre(&[0xb0, 0, 0x86, 0xdd]), Some((0x86dd, 16)));
        assert_eq!(gre(&[0x10, 0, 0x88, 0xbe]), Some((BRIDGED, 16)));
        let pdu_session_container = [0x34, 0xff, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0x85, 1, 0x10, 9, 0, 0x45];
        assert_eq!(in_udp(GTP_U_PORT, &pdu_session_container), Some((IPV4, 16)));
    }

    #[test]
    fn sip_on_a_tunnel_port_is_no_tunnel() {
        for port in [VXLAN_PORT, GENEVE_PORT, GTP_U_PORT] {
            assert_eq!(in_udp(port, b"INVITE urn:service:sos SIP/2.0"), None);
        }
    }
}
