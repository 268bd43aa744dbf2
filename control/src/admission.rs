//! Bounded room, shared so that no source can take what another needs.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};

/// One sender: an IPv4 address, or the /64 that one IPv6 subscriber can fill with addresses.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct Source(IpAddr);

impl From<IpAddr> for Source {
    fn from(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V6(v6) => Self(Ipv6Addr::from_bits(v6.to_bits() & (u128::MAX << 64)).into()),
            v4 => Self(v4),
        }
    }
}

/// Room that was granted, to be given back.
#[derive(Debug)]
pub(crate) struct Ticket {
    source: Source,
    cost: usize,
}

/// A source gets more only while it holds less than is free. One flooding source therefore stops at half the
/// room and `n` of them at `n / (n + 1)`, and a newcomer finds some. Forged addresses can defeat that, so a
/// quarter of the room is for trusted sources alone.
#[derive(Debug)]
pub(crate) struct Admission {
    capacity: usize,
    used: usize,
    held: HashMap<Source, usize>,
}

impl Admission {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, used: 0, held: HashMap::new() }
    }

    pub fn admit(&mut self, address: IpAddr, trusted: bool, cost: usize) -> Option<Ticket> {
        let (source, reserved) = (Source::from(address), if trusted { 0 } else { self.capacity / 4 });
        let free = (self.capacity - reserved).saturating_sub(self.used);
        if self.held.get(&source).copied().unwrap_or(0) >= free {
            return None;
        }
        *self.held.entry(source).or_default() += cost;
        self.used += cost;
        Some(Ticket { source, cost })
    }

    pub fn release(&mut self, ticket: Ticket) {
        self.used -= ticket.cost;
        if let Some(held) = self.held.get_mut(&ticket.source) {
            *held -= ticket.cost;
            if *held == 0 {
                self.held.remove(&ticket.source);
            }
        }
    }
}

/// Chooses what to forget from a full table: a sixteenth of its entries, taken from the sources that hold the
/// most, oldest first. `entries` are each entry's source and a key that sorts by age.
pub(crate) fn crowded_out<K: Copy + Ord>(entries: impl Iterator<Item = (Source, K)>) -> Vec<K> {
    let mut entries: Vec<(Source, K)> = entries.collect();
    entries.sort_unstable();
    let by_source = entries.chunk_by(|a, b| a.0 == b.0);
    let mut ranked: Vec<_> = by_source
        .flat_map(|run| {
            run.iter().rev().enumerate().map(|(newer, (_, key))| (std::cmp::Reverse(newer), *key))
        })
        .collect();
    ranked.sort_unstable();
    ranked.into_iter().take(entries.len().div_ceil(16)).map(|(_, key)| key).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(index: u32) -> IpAddr {
        std::net::Ipv4Addr::from_bits(0x0a00_0000 + index).into()
    }

    #[test]
    fn flooding_sources_leave_room_for_a_newcomer() {
        let mut admission = Admission::new(1000);
        let mut tickets = Vec::new();
        for round in 0..100_000 {
            tickets.extend(admission.admit(address(round % 20), false, 1));
        }
        assert!((700..750).contains(&tickets.len()), "{}", tickets.len());
        assert!(admission.admit(address(99), false, 1).is_some());
        tickets.into_iter().for_each(|ticket| admission.release(ticket));
        assert_eq!((admission.used, admission.held.len()), (1, 1));
    }

    #[test]
    fn forged_addresses_cannot_take_the_trusted_share() {
        let mut admission = Admission::new(1000);
        assert_eq!((0..5000).filter_map(|index| admission.admit(address(index), false, 1)).count(), 750);
        assert!(admission.admit(address(9999), true, 1).is_some());
    }

    #[test]
    fn one_ipv6_subscriber_is_one_source() {
        let source = |text: &str| Source::from(text.parse::<IpAddr>().unwrap());
        assert_eq!(source("2001:db8::1"), source("2001:db8::ffff:2"));
        assert_ne!(source("2001:db8::1"), source("2001:db8:0:1::1"));
    }

    #[test]
    fn a_full_table_forgets_the_oldest_entries_of_its_heaviest_source() {
        let entries = (0..32).map(|age| (Source::from(address(u32::from(age >= 3))), age));
        assert_eq!(crowded_out(entries), [3, 4]);
    }
}
