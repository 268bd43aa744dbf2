//! Address prefixes, and sets of them such as the trusted sources.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use serde::Deserialize;

/// An address as 128 bits, with IPv4 in its mapped form, so that one comparison serves both families.
#[inline]
pub(crate) fn address_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().to_bits(),
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

/// An IPv4 or IPv6 prefix, written `192.0.2.0/24`, as a single address, or as `any`.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq)]
#[serde(try_from = "String")]
pub struct Network {
    first: u128,
    length: u8,
}

/// Text that is not a [`Network`].
#[derive(Debug, Eq, PartialEq, thiserror::Error)]
#[error(
    "{0:?} is not a network: write an address, a prefix such as 192.0.2.0/24 or 2001:db8::/32, or \"any\""
)]
pub struct NetworkError(String);

impl Network {
    /// Every address of both families.
    pub const ANY: Self = Self { first: 0, length: 0 };

    /// The prefix of `length` bits around `address`, or `None` if the address has fewer bits.
    pub fn new(address: IpAddr, length: u8) -> Option<Self> {
        let length = if address.is_ipv4() { length.checked_add(96)? } else { length };
        (length <= 128).then(|| Self { first: address_bits(address) & mask(length), length })
    }

    /// The network that holds just `address`.
    pub fn host(address: IpAddr) -> Self {
        Self { first: address_bits(address), length: 128 }
    }

    /// Whether `address` is inside. An IPv4-mapped address counts as its IPv4 address.
    #[inline]
    pub fn contains(&self, address: IpAddr) -> bool {
        address_bits(address) & mask(self.length) == self.first
    }

    /// The first address and the prefix length in IPv6 terms: IPv4 lies under `::ffff:0:0/96`.
    /// Of two networks that hold an address, the one with the greater length is the more specific.
    pub fn mapped(&self) -> (Ipv6Addr, u8) {
        (Ipv6Addr::from_bits(self.first), self.length)
    }

    pub(crate) fn last(&self) -> u128 {
        self.first | !mask(self.length)
    }
}

fn mask(length: u8) -> u128 {
    u128::MAX.checked_shl(128 - u32::from(length)).unwrap_or(0)
}

impl FromStr for Network {
    type Err = NetworkError;

    fn from_str(text: &str) -> Result<Self, NetworkError> {
        let parse = |text: &str| match text.split_once('/') {
            Some((address, length)) => Self::new(address.parse().ok()?, length.parse().ok()?),
            None if text.eq_ignore_ascii_case("any") => Some(Self::ANY),
            None => text.parse().ok().map(Self::host),
        };
        parse(text.trim()).ok_or_else(|| NetworkError(text.to_owned()))
    }
}

impl TryFrom<String> for Network {
    type Error = NetworkError;

    fn try_from(text: String) -> Result<Self, NetworkError> {
        text.parse()
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (address, length) = self.mapped();
        match address.to_ipv4_mapped() {
            _ if length == 0 => f.write_str("any"),
            Some(v4) => write!(f, "{v4}/{}", length.saturating_sub(96)),
            None => write!(f, "{address}/{length}"),
        }
    }
}

/// A set of networks. A look-up is a binary search.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct NetworkSet {
    /// Sorted, and none inside another.
    networks: Vec<Network>,
}

impl NetworkSet {
    /// Whether any of the networks holds `address`.
    #[inline]
    pub fn contains(&self, address: IpAddr) -> bool {
        let bits = address_bits(address);
        let after = self.networks.partition_point(|network| network.first <= bits);
        self.networks[..after].last().is_some_and(|network| bits <= network.last())
    }

    /// The networks, without those that lie inside another.
    pub fn iter(&self) -> impl Iterator<Item = Network> + '_ {
        self.networks.iter().copied()
    }

    /// Whether it holds every address of `wanted`, in one network or in several.
    pub fn covers(&self, wanted: Network) -> bool {
        let mut next = wanted.first;
        for network in &self.networks {
            if (network.first..=network.last()).contains(&next) {
                if network.last() >= wanted.last() {
                    return true;
                }
                next = network.last() + 1;
            }
        }
        false
    }

    /// Whether the set holds no address.
    pub fn is_empty(&self) -> bool {
        self.networks.is_empty()
    }
}

impl FromIterator<Network> for NetworkSet {
    fn from_iter<I: IntoIterator<Item = Network>>(networks: I) -> Self {
        let mut networks: Vec<Network> = networks.into_iter().collect();
        networks.sort_by_key(|network| (network.first, network.length));
        networks.dedup_by(|inner, outer| inner.last() <= outer.last());
        Self { networks }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(networks: &[&str], address: &str) -> bool {
        let set: NetworkSet = networks.iter().map(|text| text.parse().unwrap()).collect();
        set.contains(address.parse().unwrap())
    }

    #[test]
    fn a_set_holds_exactly_its_prefixes() {
        let networks = ["192.0.2.77/25", "192.0.2.4", "2001:db8::/32"];
        for inside in ["192.0.2.0", "192.0.2.127", "::ffff:192.0.2.9", "2001:db8:ffff::1"] {
            assert!(holds(&networks, inside), "{inside}");
        }
        for outside in ["192.0.2.128", "192.0.1.255", "2001:db9::", "::"] {
            assert!(!holds(&networks, outside), "{outside}");
        }
        assert!(!holds(&[], "192.0.2.1"));
        assert!(holds(&["ANY"], "192.0.2.1") && holds(&["any"], "::1"));
        assert!(!holds(&["0.0.0.0/0"], "2001:db8::1"));
    }

    #[test]
    fn text_round_trips_and_nonsense_is_refused() {
        for text in ["any", "192.0.2.0/24", "0.0.0.0/0", "2001:db8::/32"] {
            assert_eq!(text.parse::<Network>().unwrap().to_string(), text);
        }
        for text in ["", "192.0.2.0/33", "192.0.2.0/200", "::/129", "example.net", "192.0.2/24"] {
            assert!(text.parse::<Network>().is_err(), "{text}");
        }
    }
}
