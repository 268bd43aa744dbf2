//! What an operator tells the program, at the start and at each reload.

use std::collections::HashMap;
use std::num::{NonZeroU16, NonZeroU32, NonZeroU64};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use aya::Pod;
use aya::maps::lpm_trie::Key;
use aya::maps::{LpmTrie, MapData, MapError};
use bluelight_classifier::dial::DialPlan;
use bluelight_classifier::wire::Dscp;
use bluelight_classifier::{Class, Fairness, Network, NetworkSet, Rules};
use serde::Deserialize;

use crate::layout::{DIAL_STATES, NO_DSCP};
use crate::watches::ticks;
use crate::{Error, Program};

/// The share of the link that traffic may fill, in percent. The rest absorbs bursts and clock error.
const LINK_SHARE: u128 = 95;

/// The most trusted networks that the program's map holds, with room to swap all of them in a reload.
const MAX_TRUSTED: usize = 32_768;

/// The code point of each class. `None` leaves frames as they are.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Marks {
    /// For signalling, by [`Class::index`].
    pub signalling: [Option<Dscp>; Class::ALL.len()],
    /// For the media of emergency calls and call-backs.
    pub media: Option<Dscp>,
}

impl Default for Marks {
    fn default() -> Self {
        Self {
            signalling: Class::ALL.map(|class| class.is_urgent().then_some(Dscp::CS5)),
            media: Some(Dscp::EF),
        }
    }
}

/// A network that the operator knows.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    /// Its addresses.
    pub network: Network,
    /// The class of its TLS and IPsec, which can't be read.
    #[serde(default)]
    pub encrypted_class: Option<Class>,
    /// How many ordinary senders each of its addresses counts as.
    #[serde(default)]
    pub weight: Option<NonZeroU16>,
}

/// What the program needs to know besides the [`Rules`].
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Policy {
    /// The messages a second that the servers can take.
    pub limit: Option<NonZeroU32>,
    /// The bits a second that the link beyond each port can take.
    pub link_rate: Option<NonZeroU64>,
    /// The code points.
    pub marks: Marks,
    /// How long media stays marked with no packet.
    pub media_idle: Duration,
    /// The length of the prefix that makes one IPv6 sender.
    pub ipv6_prefix: u8,
    /// Trunks and encrypted peers.
    pub peers: Vec<Peer>,
}

impl Default for Policy {
    fn default() -> Self {
        let (marks, media_idle, ipv6_prefix) =
            (Marks::default(), Duration::from_secs(60), Fairness::IPV6_PREFIX);
        Self { limit: None, link_rate: None, marks, media_idle, ipv6_prefix, peers: Vec::new() }
    }
}

impl Policy {
    /// The most peers that the program's map holds, with room to swap all of them in a reload.
    pub const MAX_PEERS: usize = 2048;
}

impl Program {
    /// Puts settings in force. New entries go in before old ones come out, so no frame sees a gap.
    pub fn configure(&mut self, rules: &Rules, policy: &Policy) -> Result<(), Error> {
        self.set_plan(rules.plan());
        self.set_trusted(rules.trusted())?;
        self.set_peers(&policy.peers)?;

        let settings = &self.shared.settings;
        let mut ports = [0_u64; 1024];
        // The program takes port 0 to mean that a packet has no ports.
        for port in rules.sip_ports().iter().map(|&port| usize::from(port)).filter(|&port| port != 0) {
            ports[port / 64] |= 1 << (port % 64);
        }
        settings.sip_ports.iter().zip(ports).for_each(|(word, bits)| word.store(bits, Relaxed));
        let code = |dscp: Option<Dscp>| dscp.map_or(NO_DSCP, Dscp::value);
        settings
            .dscp
            .iter()
            .zip(policy.marks.signalling)
            .for_each(|(byte, dscp)| byte.store(code(dscp), Relaxed));
        settings.media_dscp.store(code(policy.marks.media), Relaxed);
        settings.media_idle.store(ticks(policy.media_idle) + 1, Relaxed);
        settings.ipv6_prefix.store(policy.ipv6_prefix.into(), Relaxed);
        settings.has_peers.store((!policy.peers.is_empty()).into(), Relaxed);
        settings
            .sip_interval
            .store(policy.limit.map_or(0, |limit| 1_000_000_000 / u64::from(limit.get())), Relaxed);
        let link_cost =
            |rate: NonZeroU64| 65_536 * 8 * 1_000_000_000 * 100 / (u128::from(rate.get()) * LINK_SHARE);
        settings.link_cost.store(policy.link_rate.map_or(0, link_cost) as u64, Relaxed);
        Ok(())
    }

    /// The program goes on reading one half of the table while the other is written.
    fn set_plan(&mut self, plan: &DialPlan) {
        /// The first states are the answers.
        const HALVES: [usize; 2] = [4, DIAL_STATES / 2];
        let start = &self.shared.shedding.dial_start;
        let first = HALVES[usize::from(start.load(Relaxed) as usize == HALVES[0])];
        let states = plan.automaton(first as u16, (HALVES[1] - HALVES[0]) as u16);
        for (cell, &next) in self.dialling[first..].as_flattened().iter().zip(states.as_flattened()) {
            cell.store(next, Relaxed);
        }
        start.store(first as u32, Release);
    }

    fn set_trusted(&mut self, trusted: &NetworkSet) -> Result<(), Error> {
        // Trust only makes the program leave more to the worker, so too much of it does no harm.
        let networks: Vec<_> = match trusted.iter().count() {
            ..=MAX_TRUSTED => trusted.iter().collect(),
            _ => vec![Network::ANY],
        };
        replace(&mut self.trusted, networks.into_iter().map(|network| (network, 1)))
            .map_err(Error::map("trusted"))?;
        self.shared.shedding.has_trusted.store((!trusted.is_empty()).into(), Relaxed);
        Ok(())
    }

    fn set_peers(&mut self, peers: &[Peer]) -> Result<(), Error> {
        // The map gives only the most specific entry, so each one carries what it inherits.
        let entry = |peer: &Peer| {
            let (first, length) = peer.network.mapped();
            let around = || {
                peers.iter().filter(|other| {
                    other.network.mapped().1 <= length && other.network.contains(first.into())
                })
            };
            let class =
                around().filter_map(|other| Some((other.network.mapped().1, other.encrypted_class?))).max();
            let weight = around().filter_map(|other| Some((other.network.mapped().1, other.weight?))).max();
            let value = [
                class.map_or(Class::Normal, |(_, class)| class).index() as u32,
                weight.map_or(1, |(_, weight)| weight.get().into()),
            ];
            (peer.network, value)
        };
        replace(&mut self.peers, peers.iter().map(entry)).map_err(Error::map("peers"))
    }
}

/// Puts the new entries in before it takes the old ones out.
fn replace<V: Pod>(
    map: &mut LpmTrie<MapData, [u8; 16], V>,
    entries: impl Iterator<Item = (Network, V)>,
) -> Result<(), MapError> {
    let keyed = entries.map(|(network, value)| {
        let (first, length) = network.mapped();
        ((u32::from(length), first.octets()), value)
    });
    let wanted: HashMap<_, _> = keyed.collect();
    let is_old = |key: &Key<[u8; 16]>| !wanted.contains_key(&(key.prefix_len(), key.data()));
    let old: Vec<_> = map.keys().flatten().filter(is_old).collect();
    for (&(length, first), value) in &wanted {
        map.insert(&Key::new(length, first), value, 0)?;
    }
    old.iter().try_for_each(|key| map.remove(key))
}
