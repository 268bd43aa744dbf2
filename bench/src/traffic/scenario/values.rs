//! The small values of a scenario file, each with its bounds.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use bluelight_classifier::Network;
use serde::Deserialize;

/// A length of time, up to a week.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "f64")]
pub struct Seconds(pub f64);

impl Seconds {
    pub const MOST: f64 = 604_800.0;

    pub fn get(self) -> Duration {
        Duration::from_secs_f64(self.0)
    }
}

impl TryFrom<f64> for Seconds {
    type Error = String;

    fn try_from(seconds: f64) -> Result<Self, String> {
        let wrong = || format!("{seconds} is not a time: write seconds, from 0.001 to {}", Self::MOST);
        (0.001..=Self::MOST).contains(&seconds).then_some(Self(seconds)).ok_or_else(wrong)
    }
}

/// A part of the whole, from 0 to 1.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(try_from = "f64")]
pub struct Share(pub f64);

impl TryFrom<f64> for Share {
    type Error = String;

    fn try_from(share: f64) -> Result<Self, String> {
        let wrong = || format!("{share} is not a share: write a number from 0 to 1, such as 0.25 for 25%");
        (0.0..=1.0).contains(&share).then_some(Self(share)).ok_or_else(wrong)
    }
}

/// A distance, short enough to treat the earth as flat.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "f64")]
pub struct Kilometres(pub f64);

impl Default for Kilometres {
    fn default() -> Self {
        Self(5.0)
    }
}

impl TryFrom<f64> for Kilometres {
    type Error = String;

    fn try_from(distance: f64) -> Result<Self, String> {
        let wrong = || format!("{distance} is not a radius: write kilometres, from 0 to 1000");
        (0.0..=1000.0).contains(&distance).then_some(Self(distance)).ok_or_else(wrong)
    }
}

/// Latitude and longitude, in degrees.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "Vec<f64>")]
pub struct Position(pub f64, pub f64);

impl Default for Position {
    /// Central Tokyo.
    fn default() -> Self {
        Self(35.69, 139.73)
    }
}

impl TryFrom<Vec<f64>> for Position {
    type Error = String;

    fn try_from(degrees: Vec<f64>) -> Result<Self, String> {
        match degrees[..] {
            [north, east] if north.abs() <= 90.0 && east.abs() <= 180.0 => Ok(Self(north, east)),
            _ => Err(format!(
                "{degrees:?} is not a position: write [latitude, longitude], as in [35.69, 139.73]"
            )),
        }
    }
}

/// A number, or a whole URI such as a service URN.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Dialled(pub String);

impl TryFrom<String> for Dialled {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let fits_a_uri = |byte: u8| byte.is_ascii_graphic() && !b"<>\"".contains(&byte);
        if (1..=200).contains(&text.len()) && text.bytes().all(fits_a_uri) {
            Ok(Self(text))
        } else {
            Err(format!("{text:?} can't be dialled: write a number such as \"112\", or \"urn:service:sos\""))
        }
    }
}

/// The prefix that callers of IP version `V` have their addresses in.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "Network")]
pub struct Range<const V: u8> {
    first: u128,
    host_bits: u32,
}

impl Range<4> {
    /// RFC 2544.
    pub const BENCHMARKING_V4: Self = Self { first: 0xffff_c612_0000, host_bits: 17 };
}

impl Range<6> {
    /// RFC 5180.
    pub const BENCHMARKING_V6: Self = Self { first: 0x2001_0002 << 96, host_bits: 80 };
}

impl<const V: u8> Range<V> {
    pub fn network(self) -> Option<Network> {
        let bits = if V == 4 { 32 } else { 128 };
        Network::new(Ipv6Addr::from_bits(self.first).to_canonical(), (bits - self.host_bits) as u8)
    }

    /// The address of caller number `n`. Callers are scattered over the range, and share no address, nor a
    /// /64 of IPv6, until it is full.
    pub fn address(self, n: u64) -> IpAddr {
        let (shift, host) = if self.host_bits > 64 { (64, 1) } else { (0, 0) };
        let last = (1_u128 << (self.host_bits - shift)) - 1;
        // Multiplying by an odd number permutes the range, and leaves its first address unused.
        let place = (u128::from(n) % last.max(1) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) & last;
        Ipv6Addr::from_bits(self.first | place << shift | host).to_canonical()
    }
}

impl<const V: u8> TryFrom<Network> for Range<V> {
    type Error = String;

    fn try_from(network: Network) -> Result<Self, String> {
        let (first, length) = network.mapped();
        if first.to_ipv4_mapped().is_some() == (V == 4) && length > 0 {
            Ok(Self { first: first.to_bits(), host_bits: 128 - u32::from(length) })
        } else {
            Err(format!("{network} is not an IPv{V} prefix"))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::hosts::SUBSCRIBERS;

    #[test]
    fn callers_get_addresses_of_their_own_inside_the_range() {
        let [v4, v6] = SUBSCRIBERS.map(|text| text.parse::<Network>().unwrap());
        let addresses: BTreeSet<_> = (0..131_071).map(|n| Range::BENCHMARKING_V4.address(n)).collect();
        assert!(addresses.len() == 131_071 && addresses.iter().all(|&address| v4.contains(address)));

        let addresses = (0..65_535).map(|n| Range::BENCHMARKING_V6.address(n));
        assert!(addresses.clone().all(|address| v6.contains(address)));
        let prefixes: BTreeSet<_> = addresses.map(|a| Network::new(a, 64).unwrap().mapped()).collect();
        assert_eq!(prefixes.len(), 65_535);

        let trunk = Range::<4>::try_from("192.0.2.9".parse::<Network>().unwrap()).unwrap();
        assert_eq!(trunk.address(77).to_string(), "192.0.2.9");
    }
}
