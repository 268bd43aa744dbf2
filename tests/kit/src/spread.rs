//! Whether a hash spreads the inputs that real networks have: neighbours, one after another.

use std::collections::HashSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

/// How many inputs each run has.
pub const RUN: u32 = 2048;

/// Runs of consecutive hosts, of consecutive networks and of consecutive IPv6 prefixes, each with its name.
pub fn senders() -> Vec<(&'static str, Vec<SocketAddr>)> {
    let v4 =
        |shift: u32| (0..RUN).map(|n| (Ipv4Addr::from(0xc612_0000 + (n << shift)), 5060).into()).collect();
    let v6 = |shift: u32| {
        (0..RUN)
            .map(|n| (Ipv6Addr::from((0x2001_0002 << 96) + (u128::from(n) << shift) + 1), 5060).into())
            .collect()
    };
    vec![("hosts", v4(0)), ("/24s", v4(8)), ("/64s", v6(64)), ("/56s", v6(72)), ("/48s", v6(80))]
}

/// The same, and runs of the hosts in one IPv6 prefix and of one host's ports.
pub fn endpoints() -> Vec<(&'static str, Vec<SocketAddr>)> {
    let hosts = (0..RUN).map(|n| (Ipv6Addr::from((0x2001_0002 << 96) + u128::from(n)), 5060).into());
    let ports = (0..RUN).map(|n| ([198, 18, 0, 1], 10_000 + 2 * n as u16).into());
    [senders(), vec![("IPv6 hosts", hosts.collect()), ("ports", ports.collect())]].concat()
}

/// Fails unless a run has used nearly as many of a table's `cells` as chance would.
#[track_caller]
pub fn assert_used(what: &str, used: usize, cells: usize) {
    let by_chance = cells as f64 * (1.0 - (1.0 - 1.0 / cells as f64).powi(RUN as i32));
    assert!(
        used as f64 >= 0.9 * by_chance,
        "{what} use {used} of {cells} cells, where chance gives {by_chance:.0}"
    );
}

/// The same for hashes, of which the low bits pick a cell and the high bits make a tag.
#[track_caller]
pub fn assert_spread(what: &str, hashes: impl IntoIterator<Item = u64>) {
    let hashes: Vec<u64> = hashes.into_iter().collect();
    for (shift, cells) in [(0, 1 << 6), (0, 1 << 15), (19, 1 << 15), (40, 1 << 15)] {
        let used: HashSet<usize> = hashes.iter().map(|hash| (hash >> shift) as usize % cells).collect();
        assert_used(&format!("{what}, from bit {shift},"), used.len(), cells);
    }
}
