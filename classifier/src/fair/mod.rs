//! Bounded queues and tables that no sender can fill at another's cost.
//!
//! Every item is charged to a [`Sender`]. When room is needed, the sender who holds the most, for its
//! weight, loses its oldest item. All memory is reserved at the start, and every operation takes constant
//! time.

mod list;
mod queue;
mod table;

use std::net::IpAddr;
use std::num::NonZeroU16;

pub(crate) use queue::{FairQueue, Handle};
pub(crate) use table::FairTable;

use crate::Network;
use crate::network::address_bits;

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
    /// Most specific first.
    weights: Vec<(Network, NonZeroU16)>,
}

impl Fairness {
    /// One subscriber's network (RFC 6177), and one handset's in a mobile network.
    pub const IPV6_PREFIX: u8 = 64;

    /// IPv6 addresses count together by `ipv6_prefix`. An address in a weighted network counts by itself.
    pub fn new(ipv6_prefix: u8, weights: impl IntoIterator<Item = (Network, NonZeroU16)>) -> Self {
        let mut weights: Vec<_> = weights.into_iter().collect();
        weights.sort_by_key(|(network, _)| std::cmp::Reverse(network.mapped().1));
        Self { ipv6_mask: !u128::MAX.checked_shr(ipv6_prefix.into()).unwrap_or(0), weights }
    }

    /// The sender that `address` is, or is part of.
    #[inline]
    pub fn sender(&self, address: IpAddr) -> Sender {
        let id = address_bits(address);
        match self.weights.iter().find(|(network, _)| network.contains(address)) {
            Some(&(_, weight)) => Sender { id, weight },
            None if address.is_ipv4() => Sender { id, weight: NonZeroU16::MIN },
            None => Sender { id: id & self.ipv6_mask, weight: NonZeroU16::MIN },
        }
    }
}

impl Default for Fairness {
    fn default() -> Self {
        Self::new(Self::IPV6_PREFIX, [])
    }
}
