//! IPv6 and its extension headers (RFC 8200), and the authentication header (RFC 4302).

use std::net::Ipv6Addr;

use super::ipv4::Piece;
use super::{field, protocol};

pub(super) const LENGTH: usize = 40;
pub(super) const FRAGMENT_LENGTH: usize = 8;
const PAYLOAD_LENGTH: usize = 4;
const NEXT_HEADER: usize = 6;
const SOURCE: usize = 8;
const DESTINATION: usize = 24;

#[derive(Clone, Copy)]
pub(super) struct Ipv6<'a>(&'a [u8; LENGTH]);

impl<'a> Ipv6<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        bytes.first_chunk().filter(|header| header[0] >> 4 == 6).map(Self)
    }

    /// `None` in a jumbogram, and in a capture taken before segmentation offload.
    #[inline]
    pub fn total_length(self) -> Option<usize> {
        let payload = usize::from(u16::from_be_bytes(field(self.0, PAYLOAD_LENGTH)));
        (payload != 0).then_some(LENGTH + payload)
    }

    #[inline]
    pub fn next_header(self) -> u8 {
        self.0[NEXT_HEADER]
    }

    #[inline]
    pub fn addresses(self) -> (Ipv6Addr, Ipv6Addr) {
        (field::<16, _>(self.0, SOURCE).into(), field::<16, _>(self.0, DESTINATION).into())
    }
}

/// A header between IP and the transport.
pub(super) struct Extension {
    pub next_header: u8,
    pub length: usize,
    /// In a fragment header, unless the fragment is the whole datagram (RFC 6946).
    pub piece: Option<Piece>,
}

impl Extension {
    /// `None` if `kind` is no extension header, or this one is cut short.
    #[inline]
    pub fn new(kind: u8, bytes: &[u8]) -> Option<Self> {
        let header: &[u8; 8] = bytes.first_chunk()?;
        let (length, piece) = match kind {
            protocol::HOP_BY_HOP | protocol::ROUTING | protocol::DESTINATION_OPTIONS => {
                (8 + usize::from(header[1]) * 8, None)
            }
            protocol::AH => (8 + usize::from(header[1]) * 4, None),
            protocol::FRAGMENT => {
                let word = u16::from_be_bytes(field(header, 2));
                let id = u32::from_be_bytes(field(header, 4));
                let piece = Piece { id, offset: usize::from(word & !7), more: word & 1 != 0 };
                (FRAGMENT_LENGTH, (piece.more || piece.offset != 0).then_some(piece))
            }
            _ => return None,
        };
        (length <= bytes.len()).then_some(Self { next_header: header[0], length, piece })
    }
}

pub(super) fn emit(addresses: (Ipv6Addr, Ipv6Addr), next_header: u8, payload_length: usize) -> [u8; LENGTH] {
    let mut header = [0; LENGTH];
    let mut put = |at: usize, bytes: &[u8]| header[at..at + bytes.len()].copy_from_slice(bytes);
    put(0, &[0x60]);
    put(PAYLOAD_LENGTH, &(payload_length as u16).to_be_bytes());
    put(NEXT_HEADER, &[next_header, 64]);
    put(SOURCE, &addresses.0.octets());
    put(DESTINATION, &addresses.1.octets());
    header
}

pub(super) fn emit_fragment(next_header: u8, piece: Piece) -> [u8; FRAGMENT_LENGTH] {
    let ([high, low], [a, b, c, d]) =
        ((piece.offset as u16 | u16::from(piece.more)).to_be_bytes(), piece.id.to_be_bytes());
    [next_header, 0, high, low, a, b, c, d]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fragment_headers() {
        let bytes = [17, 0, 0x05, 0xa9, 0, 0, 1, 2];
        let piece = Piece { id: 258, offset: 1448, more: true };
        assert_eq!(Extension::new(protocol::FRAGMENT, &bytes).unwrap().piece, Some(piece));
        assert_eq!(emit_fragment(17, piece), bytes);
        assert_eq!(Extension::new(protocol::FRAGMENT, &[17, 0, 0, 0, 0, 0, 1, 2]).unwrap().piece, None);
        assert!(Extension::new(protocol::ROUTING, &[17, 1, 0, 0, 0, 0, 0, 0]).is_none());
    }
}
