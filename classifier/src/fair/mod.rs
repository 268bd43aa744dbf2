//! Bounded queues and tables that no sender can fill at another's cost.
//!
//! Every item is charged to a [`Sender`]. When room is needed, the sender who holds the most, for its
//! weight, loses its oldest item. All memory is reserved at the start, and every operation takes constant
//! time.

pub(crate) mod list;
mod queue;
mod table;

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU16;

pub use queue::Standing;
pub(crate) use queue::{FairQueue, Handle};
pub(crate) use table::FairTable;

use crate::Network;
use crate::hash::HashKey;
use crate::network::address_bits;

/// The most senders that one host can be by sending through a tunnel.
const SENDERS_IN_A_TUNNEL: u32 = 64;

/// Who is charged for a message: an IPv4 address or an IPv6 prefix.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Sender {
    id: u128,
    weight: NonZeroU16,
}

impl Sender {
    /// How many ordinary senders this one counts as.
    pub fn weight(self) -> NonZeroU16 {
        self.weight
    }
}

/// How addresses make senders.
#[derive(Clone, Debug)]
pub struct Fairness {
    ipv6_mask: u128,
    /// In order of address: where the weight changes, and to what.
    weights: Vec<(u128, Option<NonZeroU16>)>,
}

impl Fairness {
    /// One subscriber's network (RFC 6177), and one handset's in a mobile network.
    pub const IPV6_PREFIX: u8 = 64;

    /// The address that all unknown senders' calls are charged to in tables, so that forged addresses can push out
    /// only one another. It is in the reserved `100::/8`.
    pub const UNKNOWN_PAYER: IpAddr = IpAddr::V6(Ipv6Addr::new(0x1ff, 0, 0, 0, 0, 0, 0, 0));

    /// IPv6 addresses count together by `ipv6_prefix`. An address in a weighted network counts by itself.
    pub fn new(ipv6_prefix: u8, weights: impl IntoIterator<Item = (Network, NonZeroU16)>) -> Self {
        let networks: Vec<_> = weights.into_iter().collect();
        let most_specific = |edge: u128| {
            let around = networks.iter().filter(|(network, _)| network.contains(Ipv6Addr::from(edge).into()));
            around.max_by_key(|(network, _)| network.mapped().1).map(|(_, weight)| *weight)
        };
        let edges = networks.iter().flat_map(|(it, _)| [it.mapped().0.to_bits(), it.last().wrapping_add(1)]);
        let mut weights: Vec<_> = edges.map(|edge| (edge, most_specific(edge))).collect();
        weights.sort_unstable();
        Self { ipv6_mask: !u128::MAX.checked_shr(ipv6_prefix.into()).unwrap_or(0), weights }
    }

    /// The length of the prefix that makes one IPv6 sender.
    pub fn ipv6_prefix(&self) -> u8 {
        self.ipv6_mask.leading_ones() as u8
    }

    /// The sender that `address` is, or is part of.
    #[inline]
    pub fn sender(&self, address: IpAddr) -> Sender {
        let id = address_bits(address);
        match self.weight(id) {
            Some(weight) => Sender { id, weight },
            None if address.is_ipv4() => Sender { id, weight: NonZeroU16::MIN },
            None => Sender { id: id & self.ipv6_mask, weight: NonZeroU16::MIN },
        }
    }

    /// The address to charge for a packet from `inner` in a tunnel from `outer`.
    ///
    /// Anyone can make a tunnel and write any address in it. So unless `outer` is in a weighted network, the
    /// hosts inside share a few addresses of their own, from the reserved `100::/8`.
    pub(crate) fn payer_in_tunnel(&self, outer: IpAddr, inner: IpAddr) -> IpAddr {
        if self.weight(address_bits(outer)).is_some() {
            return inner;
        }
        let [tunnel, host] = [outer, inner].map(|address| HashKey::FIXED.hash_one(self.sender(address).id));
        let which =
            HashKey::FIXED.hash_one(u128::from(tunnel) << 64 | u128::from(host as u32 % SENDERS_IN_A_TUNNEL));
        Ipv6Addr::from(1 << 120 | u128::from(which) << 56).into()
    }

    #[inline]
    fn weight(&self, address: u128) -> Option<NonZeroU16> {
        self.weights[..self.weights.partition_point(|(edge, _)| *edge <= address)].last()?.1
    }
}

impl Default for Fairness {
    fn default() -> Self {
        Self::new(Self::IPV6_PREFIX, [])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_network_gives_the_weight() {
        let networks = [("192.0.2.128/26", 7), ("192.0.2.0/24", 5), ("ffff::/16", 3)];
        let fairness = Fairness::new(
            64,
            networks.map(|(text, weight)| (text.parse().unwrap(), weight.try_into().unwrap())),
        );
        let addresses =
            ["::", "192.0.1.255", "192.0.2.0", "192.0.2.128", "192.0.2.192", "192.0.3.0", "ffff::1"];
        let weights = addresses.map(|address| fairness.sender(address.parse().unwrap()).weight().get());
        assert_eq!(weights, [1, 1, 5, 7, 5, 1, 3]);
    }
}
