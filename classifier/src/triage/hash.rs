//! The hashes of `ebpf/bpf/hash.h`. BPF has no wide multiplication, so they differ from the classifier's own.

use std::net::{IpAddr, Ipv6Addr};

use crate::network::address_bits;

/// Takes in one word. The word's high bits don't reach the low bits of the result until [`spread`].
#[inline]
pub fn mix(state: u64, word: u64) -> u64 {
    let state = (state ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    state ^ state >> 32
}

/// Makes every bit depend on all that was mixed in.
#[inline]
pub fn spread(state: u64) -> u64 {
    mix(mix(state, 0), 0)
}

/// Takes in an address, as it lies in the program's memory.
#[inline]
pub fn mix_address(state: u64, address: IpAddr) -> u64 {
    let octets = Ipv6Addr::from_bits(address_bits(address)).octets();
    let word = |index: usize| u64::from(u32::from_ne_bytes(octets.as_chunks().0[index]));
    mix(mix(state, word(0) | word(1) << 32), word(2) | word(3) << 32)
}

/// Of an IPv4 address, or of the first `ipv6_prefix` bits of an IPv6 one.
#[inline]
pub fn hash_sender(key: u64, address: IpAddr, ipv6_prefix: u8) -> u64 {
    match (address_bits(address) >> 64) as u64 {
        high @ 1.. if ipv6_prefix <= 64 => spread(mix(key, high >> ((64 - ipv6_prefix) & 63))),
        _ => spread(mix_address(key, address)),
    }
}
