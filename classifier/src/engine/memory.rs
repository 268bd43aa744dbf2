//! The tables that all workers share.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};

use super::calls::Calls;
use super::fragments::{DatagramKey, Fragments};
use super::stream::Shards;
use super::{CallKey, CallSnapshot, Capacity, Custody, Padded, lock};
use crate::hash::HashKey;
use crate::{Rules, limits};

/// What the engines of all workers know together: a call's two directions may use different queues.
pub struct Memory {
    pub(super) calls: Calls,
    /// A datagram's hash picks one.
    pub(super) fragments: Box<[Padded<Mutex<Fragments>>]>,
    pub(super) streams: Shards,
    key: HashKey,
    engines: AtomicUsize,
}

impl Memory {
    /// Empty tables.
    pub fn new(capacity: &Capacity) -> Self {
        Self::for_workers(capacity, 1)
    }

    /// Empty tables, divided so that this many workers, each with an engine, seldom wait for one another.
    pub fn for_workers(capacity: &Capacity, workers: usize) -> Self {
        // Each part must hold the longest datagram.
        let parts = if workers > 1 { (capacity.fragments / limits::FRAGMENTS).max(1) } else { 1 };
        let part = Capacity {
            datagrams: capacity.datagrams.div_ceil(parts),
            fragments: capacity.fragments / parts,
            ..*capacity
        };
        Self {
            calls: Calls::new(capacity),
            fragments: (0..parts).map(|_| Padded(Mutex::new(Fragments::new(&part)))).collect(),
            streams: Shards::new(capacity, workers),
            key: HashKey::random(),
            engines: AtomicUsize::new(0),
        }
    }

    /// A number for a new engine.
    pub(super) fn next_engine(&self) -> usize {
        self.engines.fetch_add(1, Relaxed)
    }

    pub(super) fn fragments_of(&self, datagram: &DatagramKey) -> MutexGuard<'_, Fragments> {
        lock(&self.fragments[self.key.hash_one(datagram) as usize % self.fragments.len()].0)
    }

    /// Takes over the calls of an earlier process, whose clock ours continues. The tables must be unused.
    pub fn restore(&mut self, rules: &Rules, snapshot: CallSnapshot) {
        self.calls.restore(rules, snapshot);
    }

    /// The answered calls that have a class.
    pub fn snapshot(&self) -> CallSnapshot {
        self.calls.snapshot()
    }

    /// How many calls with a class are followed.
    pub fn urgent_calls(&self) -> usize {
        self.calls.len()
    }

    /// Charges a call's place in the table to another address.
    pub fn set_payer(&self, rules: &Rules, key: CallKey, payer: IpAddr) {
        self.calls.set_payer(rules, key, payer);
    }

    /// Records who routes a call.
    pub fn set_custody(&self, key: CallKey, custody: Custody) {
        self.calls.set_custody(key, custody);
    }
}
