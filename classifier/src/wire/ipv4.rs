//! IPv4 (RFC 791).

use std::net::Ipv4Addr;

use super::{checksum, field};

pub(super) const LENGTH: usize = 20;
const TOTAL_LENGTH: usize = 2;
const IDENTIFICATION: usize = 4;
const FLAGS_AND_OFFSET: usize = 6;
const TIME_TO_LIVE: usize = 8;
const PROTOCOL: usize = 9;
pub(super) const CHECKSUM: usize = 10;
const SOURCE: usize = 12;
const DESTINATION: usize = 16;

const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET_MASK: u16 = 0x1fff;

/// A fragment's place in its datagram.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct Piece {
    pub id: u32,
    pub offset: usize,
    pub more: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Ipv4<'a>(&'a [u8; LENGTH]);

impl<'a> Ipv4<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        bytes.first_chunk().filter(|header| matches!(header[0], 0x45..=0x4f)).map(Self)
    }

    #[inline]
    pub fn header_length(self) -> usize {
        usize::from(self.0[0] & 0x0f) * 4
    }

    /// `None` in a capture taken before segmentation offload filled the length in.
    #[inline]
    pub fn total_length(self) -> Option<usize> {
        Some(usize::from(u16::from_be_bytes(field(self.0, TOTAL_LENGTH)))).filter(|&length| length != 0)
    }

    #[inline]
    pub fn piece(self) -> Option<Piece> {
        let word = u16::from_be_bytes(field(self.0, FLAGS_AND_OFFSET));
        (word & (MORE_FRAGMENTS | OFFSET_MASK) != 0).then(|| Piece {
            id: u16::from_be_bytes(field(self.0, IDENTIFICATION)).into(),
            offset: usize::from(word & OFFSET_MASK) * 8,
            more: word & MORE_FRAGMENTS != 0,
        })
    }

    #[inline]
    pub fn protocol(self) -> u8 {
        self.0[PROTOCOL]
    }

    #[inline]
    pub fn addresses(self) -> (Ipv4Addr, Ipv4Addr) {
        (field::<4, _>(self.0, SOURCE).into(), field::<4, _>(self.0, DESTINATION).into())
    }
}

/// A header for `payload_length` bytes, which must leave the total below 64 KiB.
pub(super) fn emit(
    addresses: (Ipv4Addr, Ipv4Addr),
    protocol: u8,
    piece: Piece,
    payload_length: usize,
) -> [u8; LENGTH] {
    let mut header = [0; LENGTH];
    let mut put = |at: usize, bytes: &[u8]| header[at..at + bytes.len()].copy_from_slice(bytes);
    put(0, &[0x45]);
    put(TOTAL_LENGTH, &((LENGTH + payload_length) as u16).to_be_bytes());
    put(IDENTIFICATION, &(piece.id as u16).to_be_bytes());
    put(
        FLAGS_AND_OFFSET,
        &((piece.offset / 8) as u16 | if piece.more { MORE_FRAGMENTS } else { 0 }).to_be_bytes(),
    );
    put(TIME_TO_LIVE, &[64, protocol]);
    put(SOURCE, &addresses.0.octets());
    put(DESTINATION, &addresses.1.octets());
    let checksum = checksum::of(&header);
    header[CHECKSUM..CHECKSUM + 2].copy_from_slice(&checksum.to_be_bytes());
    header
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: [u8; 20] =
        [0x45, 0, 0, 0x1c, 0x12, 0x34, 0x20, 0x02, 64, 17, 0x5c, 0x64, 192, 0, 2, 1, 198, 51, 100, 2];

    #[test]
    fn reads_what_it_writes() {
        let header = Ipv4::new(&HEADER).unwrap();
        let piece = Piece { id: 0x1234, offset: 16, more: true };
        assert_eq!((header.total_length(), header.piece()), (Some(28), Some(piece)));
        assert_eq!(emit(header.addresses(), header.protocol(), piece, 8), HEADER);
        assert!(Ipv4::new(&HEADER[..19]).is_none() && Ipv4::new(&[0x44; 20]).is_none());
    }
}
