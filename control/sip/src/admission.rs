//! Bounded room, shared so that no source can take what another needs.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::LazyLock;

use bluelight_classifier::sip::Message;

/// A caller who holds less than this is no cause of its source's flood.
const MODEST: usize = 8;

/// One sender: an IPv4 address, or the /64 that one IPv6 subscriber can fill with addresses.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Source(IpAddr);

impl From<IpAddr> for Source {
    fn from(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V6(v6) => Self(Ipv6Addr::from_bits(v6.to_bits() & (u128::MAX << 64)).into()),
            v4 => Self(v4),
        }
    }
}

/// One caller behind a sender: a keyed hash of who its request says that it is.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct CallerKey(u64);

impl CallerKey {
    /// `None` if the request names no caller.
    pub fn of(request: &[u8]) -> Option<Self> {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Some(Self(HASHER.hash_one(Message::parse(request)?.caller()?)))
    }
}

/// Room that was granted, to be given back.
#[derive(Debug)]
pub struct Ticket {
    source: Source,
    caller: Option<CallerKey>,
    cost: usize,
}

/// A source gets more only while it holds less than is free. One flooding source therefore stops at half the
/// room and `n` of them at `n / (n + 1)`, and a newcomer finds some. Forged addresses can defeat that, so a
/// quarter of the room is for trusted sources alone.
///
/// A source whose share is gone gets a third more for its modest callers, so that a few who redial can't shut out
/// the rest of their trunk. Calls that name no caller may be either, and get part of that.
#[derive(Debug)]
pub struct Admission {
    capacity: usize,
    used: usize,
    held: HashMap<Source, usize>,
    held_by_caller: HashMap<(Source, CallerKey), usize>,
}

impl Admission {
    /// Room for `capacity` places.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, used: 0, held: HashMap::new(), held_by_caller: HashMap::new() }
    }

    /// Grants `cost` places, unless the source has had its share.
    pub fn admit(&mut self, address: IpAddr, trusted: bool, cost: usize) -> Option<Ticket> {
        self.take(address.into(), None, trusted, cost, 2)
    }

    /// [`admit`](Self::admit) for a call, whose caller counts too.
    pub fn admit_caller(
        &mut self,
        address: IpAddr,
        caller: Option<CallerKey>,
        trusted: bool,
        cost: usize,
    ) -> Option<Ticket> {
        let source = Source::from(address);
        let halves = match caller.map(|caller| self.held_by_caller.get(&(source, caller))) {
            Some(Some(held)) if *held >= MODEST => 2,
            None => 3,
            Some(_) => 4,
        };
        self.take(source, caller, trusted, cost, halves)
    }

    /// Grants room while the source holds less than so many `halves` of what is free.
    fn take(
        &mut self,
        source: Source,
        caller: Option<CallerKey>,
        trusted: bool,
        cost: usize,
        halves: usize,
    ) -> Option<Ticket> {
        let reserved = if trusted { 0 } else { self.capacity / 4 };
        let share = (self.capacity - reserved).saturating_sub(self.used).saturating_mul(halves) / 2;
        if self.held.get(&source).copied().unwrap_or(0) >= share {
            return None;
        }
        *self.held.entry(source).or_default() += cost;
        if let Some(caller) = caller {
            *self.held_by_caller.entry((source, caller)).or_default() += cost;
        }
        self.used += cost;
        Some(Ticket { source, caller, cost })
    }

    /// Gives room back.
    pub fn release(&mut self, Ticket { source, caller, cost }: Ticket) {
        self.used -= cost;
        give_back(&mut self.held, source, cost);
        if let Some(caller) = caller {
            give_back(&mut self.held_by_caller, (source, caller), cost);
        }
    }
}

fn give_back<K: Eq + Hash>(held: &mut HashMap<K, usize>, holder: K, cost: usize) {
    if let Entry::Occupied(mut entry) = held.entry(holder) {
        *entry.get_mut() -= cost;
        if *entry.get() == 0 {
            entry.remove();
        }
    }
}

/// Chooses what to forget from a full table: a sixteenth of its entries, taken from the sources that hold the
/// most, oldest first. `entries` are each entry's source and a key that sorts by age.
pub fn crowded_out<K: Copy + Ord>(entries: impl Iterator<Item = (Source, K)>) -> Vec<K> {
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
