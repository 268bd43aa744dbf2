//! New addresses for recorded frames.

use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use bluelight_classifier::Network;
use bluelight_classifier::wire::{Dscp, LinkType, Marker};
use foldhash::HashMap;

use super::layers::edit;
use crate::link::Mac;
use crate::traffic::scenario::Addresses;

/// Moves the addresses of one prefix into another, and keeps as many of their low bits as fit.
#[derive(Clone, Copy, Debug)]
pub struct AddressMap {
    from: Network,
    to: Network,
}

impl AddressMap {
    /// Sends every address of `to`'s family into it.
    pub fn onto(to: Network) -> Self {
        Self { from: Network::ANY, to }
    }

    fn apply(&self, address: IpAddr) -> Option<IpAddr> {
        let bits = match address {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().to_bits(),
            IpAddr::V6(v6) => v6.to_bits(),
        };
        let (first, length) = self.to.mapped();
        let host = bits & u128::MAX.checked_shr(length.into()).unwrap_or(0);
        let moved = Ipv6Addr::from_bits(first.to_bits() | host).to_canonical();
        (self.from.contains(address) && moved.is_ipv4() == address.is_ipv4()).then_some(moved)
    }
}

impl FromStr for AddressMap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (from, to) = text.split_once('=').ok_or("write OLD=NEW, such as 10.0.0.0/8=198.18.0.0/15")?;
        let [from, to] = [from, to].map(|side| side.parse::<Network>().map_err(|error| error.to_string()));
        let (from, to) = (from?, to?);
        let is_ipv4 = |network: Network| network.mapped().0.to_ipv4_mapped().is_some();
        if from == Network::ANY || is_ipv4(from) == is_ipv4(to) {
            Ok(Self { from, to })
        } else {
            Err(format!("{from} and {to} are of different IP versions"))
        }
    }
}

/// What to change in each frame. IP addresses change at every depth of a tunnel, but not in SIP's text.
#[derive(Clone, Debug, Default)]
pub struct Rewrite {
    /// The new source MAC address.
    pub source_mac: Option<Mac>,
    /// The new destination MAC address.
    pub destination_mac: Option<Mac>,
    /// For source addresses. The first map that applies is used.
    pub sources: Vec<AddressMap>,
    /// For destination addresses.
    pub destinations: Vec<AddressMap>,
    /// Gives each address one of its own among the lab's subscribers, in place of the maps.
    pub into_lab: bool,
    /// The new code point.
    pub dscp: Option<Dscp>,
    /// Mends checksums even if no address changes.
    pub mend_checksums: bool,
}

/// A [`Rewrite`] and the lab addresses that it has given out.
#[derive(Debug)]
pub(super) struct Rewriter {
    pub rewrite: Rewrite,
    pub in_lab: HashMap<IpAddr, IpAddr>,
}

impl Rewriter {
    pub fn apply(&mut self, frame: &mut [u8]) {
        let Self { rewrite, in_lab } = self;
        for (mac, field) in [rewrite.destination_mac, rewrite.source_mac].iter().zip(frame.as_chunks_mut().0)
        {
            *field = mac.map_or(*field, |mac| mac.0);
        }
        if let Some(dscp) = rewrite.dscp {
            Marker(dscp).mark(LinkType::Ethernet, frame);
        }
        let maps = [&rewrite.sources, &rewrite.destinations];
        if !rewrite.into_lab && !rewrite.mend_checksums && maps.iter().all(|maps| maps.is_empty()) {
            return;
        }
        edit(frame, |frame, layers| {
            for layer in layers {
                for ((old, field), maps) in
                    layer.addresses(frame).into_iter().zip(layer.address_fields()).zip(maps)
                {
                    let new = if rewrite.into_lab {
                        let (number, lab) = (in_lab.len() as u64, Addresses::default());
                        let next = if old.is_ipv4() {
                            lab.callers.address(number)
                        } else {
                            lab.callers_ipv6.address(number)
                        };
                        Some(*in_lab.entry(old).or_insert(next))
                    } else {
                        maps.iter().find_map(|map| map.apply(old))
                    };
                    match new {
                        Some(IpAddr::V4(new)) => frame[field].copy_from_slice(&new.octets()),
                        Some(IpAddr::V6(new)) => frame[field].copy_from_slice(&new.octets()),
                        None => {}
                    }
                }
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_keeps_the_low_bits_and_leaves_other_addresses_alone() {
        let moved = |map: &str, address: &str| {
            map.parse::<AddressMap>().unwrap().apply(address.parse().unwrap()).map(|new| new.to_string())
        };
        assert_eq!(moved("10.0.0.0/8=198.18.0.0/16", "10.9.8.7").unwrap(), "198.18.8.7");
        assert_eq!(moved("any=192.0.2.2", "10.9.8.7").unwrap(), "192.0.2.2");
        assert_eq!(moved("any=2001:2::/48", "2001:db8:1:2::3").unwrap(), "2001:2:0:2::3");
        assert_eq!([moved("10.0.0.0/8=192.0.2.2", "11.0.0.1"), moved("any=192.0.2.2", "::1")], [None, None]);
        assert!("10.0.0.0/8=2001:2::/48".parse::<AddressMap>().is_err());
    }
}
