//! UDP (RFC 768).

use std::net::SocketAddr;

use super::{be16, checksum, field, protocol};

pub(super) const LENGTH: usize = 8;
/// Of IKE, and of ESP behind a NAT (RFC 3948).
const IPSEC_PORT: u16 = 4500;
const DATAGRAM_LENGTH: usize = 4;
pub(super) const CHECKSUM: usize = 6;

/// A UDP datagram.
#[derive(Clone, Copy, Debug)]
pub struct Udp<'a> {
    header: &'a [u8; LENGTH],
    payload: &'a [u8],
}

impl<'a> Udp<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk()?;
        let stated = usize::from(u16::from_be_bytes(field(header, DATAGRAM_LENGTH))).checked_sub(LENGTH);
        Some(Self { header, payload: stated.and_then(|length| rest.get(..length)).unwrap_or(rest) })
    }

    /// The source and destination ports.
    #[inline]
    pub fn ports(&self) -> (u16, u16) {
        (u16::from_be_bytes(field(self.header, 0)), u16::from_be_bytes(field(self.header, 2)))
    }

    #[inline]
    pub(crate) fn has_port(&self, port: u16) -> bool {
        self.ports().0 == port || self.ports().1 == port
    }

    /// Whether it may hold ESP.
    #[inline]
    pub fn is_on_ipsec_port(&self) -> bool {
        self.has_port(IPSEC_PORT)
    }

    /// As much of the payload as there is.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        self.payload
    }
}

/// The length, with the header, that the datagram in `bytes` claims.
pub(super) fn stated_length(bytes: &[u8]) -> Option<usize> {
    be16(bytes, DATAGRAM_LENGTH).map(usize::from).filter(|&length| length >= LENGTH)
}

pub(super) fn emit(source: SocketAddr, destination: SocketAddr, payload: &[u8]) -> [u8; LENGTH] {
    let words = [source.port(), destination.port(), (LENGTH + payload.len()) as u16, 0].map(u16::to_be_bytes);
    let mut header: [u8; LENGTH] = std::array::from_fn(|at| words[at / 2][at % 2]);
    let checksum = checksum::of_parts(source.ip(), destination.ip(), protocol::UDP, &header, payload);
    header[CHECKSUM..].copy_from_slice(&never_zero(checksum).to_be_bytes());
    header
}

/// In UDP zero means "no checksum", so a sum of zero is sent in its other form.
pub(super) fn never_zero(checksum: u16) -> u16 {
    if checksum == 0 { 0xffff } else { checksum }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_payload_ends_where_the_header_says_if_it_can() {
        let payload =
            |length| Udp::new(&[0x13, 0xc4, 0, 9, 0, length, 0, 0, 1, 2, 3]).unwrap().payload().len();
        assert_eq!([payload(10), payload(200), payload(0)], [2, 3, 3]);
        assert!(Udp::new(&[0; 7]).is_none());
    }
}
