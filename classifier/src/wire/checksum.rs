//! The Internet checksum (RFC 1071).

use std::net::IpAddr;

/// The checksum of `bytes`. It is zero for data that holds its own valid checksum.
pub fn of(bytes: &[u8]) -> u16 {
    !fold(sum(bytes))
}

/// The checksum of a UDP or TCP segment with its pseudo-header. It is zero if the segment's own is valid.
pub fn of_segment(source: IpAddr, destination: IpAddr, protocol: u8, segment: &[u8]) -> u16 {
    of_parts(source, destination, protocol, segment, &[])
}

/// As [`of_segment`], for a header of even length and the payload that follows it.
pub(super) fn of_parts(
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    header: &[u8],
    payload: &[u8],
) -> u16 {
    let address = |address| match address {
        IpAddr::V4(v4) => sum(&v4.octets()),
        IpAddr::V6(v6) => sum(&v6.octets()),
    };
    let length = (header.len() + payload.len()) as u64;
    !fold(address(source) + address(destination) + u64::from(protocol) + length + sum(header) + sum(payload))
}

/// `checksum` after one 16-bit word changed from `old` to `new` (RFC 1624, equation 3).
pub fn updated(checksum: u16, old: u16, new: u16) -> u16 {
    !fold(u64::from(!checksum) + u64::from(!old) + u64::from(new))
}

fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    words.iter().chain([&last]).map(|word| u64::from(u32::from_be_bytes(*word))).sum()
}

fn fold(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    sum as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_of_the_rfcs() {
        assert_eq!(of(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), !0xddf2);
        assert_eq!(of(&[0x12, 0x34, 0x56]), !0x6834);
        assert_eq!(updated(0xdd2f, 0x5555, 0x3285), 0x0000);
    }
}
