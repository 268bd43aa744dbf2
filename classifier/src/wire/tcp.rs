//! TCP (RFC 9293).

use super::field;

const LENGTH: usize = 20;
const SEQUENCE: usize = 4;
const ACKNOWLEDGMENT: usize = 8;
const DATA_OFFSET: usize = 12;
const FLAGS: usize = 13;
const URGENT_POINTER: usize = 18;

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;
/// Beside the data offset.
const RESERVED: u8 = 0x0e;

/// A TCP segment.
#[derive(Clone, Copy, Debug)]
pub struct Tcp<'a> {
    header: &'a [u8; LENGTH],
    payload: &'a [u8],
}

impl<'a> Tcp<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8]) -> Option<Self> {
        let header: &[u8; LENGTH] = bytes.first_chunk()?;
        let length = usize::from(header[DATA_OFFSET] >> 4) * 4;
        (length >= LENGTH).then(|| Self { header, payload: bytes.get(length..).unwrap_or_default() })
    }

    /// The source and destination ports.
    #[inline]
    pub fn ports(&self) -> (u16, u16) {
        (u16::from_be_bytes(field(self.header, 0)), u16::from_be_bytes(field(self.header, 2)))
    }

    /// The sequence number of the first byte of payload.
    pub fn sequence(&self) -> u32 {
        u32::from_be_bytes(field(self.header, SEQUENCE)).wrapping_add(self.opens().into())
    }

    /// The next byte that the sender expects of its peer.
    pub fn acknowledgment(&self) -> Option<u32> {
        (self.header[FLAGS] & ACK != 0).then(|| u32::from_be_bytes(field(self.header, ACKNOWLEDGMENT)))
    }

    /// Whether this is a SYN.
    pub fn opens(&self) -> bool {
        self.header[FLAGS] & SYN != 0
    }

    /// Whether this is a FIN or a reset.
    pub fn closes(&self) -> bool {
        self.header[FLAGS] & (FIN | RST) != 0
    }

    /// As much of the payload as there is.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        self.payload
    }
}

/// Whether `bytes` begin with a whole header, and one that a SIP stack would send. Of random bytes, about one
/// in a million does.
pub(super) fn is_plausible(bytes: &[u8]) -> bool {
    bytes.first_chunk().is_some_and(|header: &[u8; LENGTH]| {
        (LENGTH..=bytes.len()).contains(&(usize::from(header[DATA_OFFSET] >> 4) * 4))
            && header[DATA_OFFSET] & RESERVED == 0
            && field(header, URGENT_POINTER) == [0; 2]
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_skipped_and_a_syn_takes_a_number() {
        let bytes = [0, 1, 0, 2, 0, 0, 0, 9, 0, 0, 0, 5, 0x60, SYN, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, b'x'];
        let segment = Tcp::new(&bytes).unwrap();
        assert_eq!((segment.ports(), segment.sequence(), segment.acknowledgment()), ((1, 2), 10, None));
        assert_eq!(segment.payload(), b"x");
        assert!(Tcp::new(&[0; 20]).is_none());
    }
}
