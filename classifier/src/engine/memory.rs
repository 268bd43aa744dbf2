//! The tables that all workers share, and their sizes.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::calls::Calls;
use super::fragments::Fragments;
use super::stream::Streams;
use super::{CallKey, CallSnapshot, Custody};
use crate::Rules;

/// The sizes of the tables. All their memory is reserved at the start, and touched as it is needed.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// Ordinary calls that the servers have answered.
    pub ordinary_calls: usize,
    /// Calls of any other class; also call-back windows.
    pub urgent_calls: usize,
    /// Datagrams that lack fragments.
    pub datagrams: usize,
    /// The frames of all those datagrams.
    pub fragments: usize,
    /// How long a datagram waits for its fragments.
    pub fragment_patience: Duration,
    /// TCP connections.
    pub connections: usize,
    /// Directions of TCP connections that are in the middle of a message.
    pub partial_streams: usize,
}

impl Capacity {
    /// For a wire. Fragments that wait hold up a call, so they don't wait long.
    pub const LIVE: Self = Self {
        ordinary_calls: 1 << 20,
        urgent_calls: 1 << 16,
        datagrams: 1024,
        fragments: 4096,
        fragment_patience: Duration::from_millis(500),
        connections: 1 << 16,
        partial_streams: 1024,
    };

    /// For a capture, where the rank of an ordinary message doesn't matter.
    pub const CAPTURE: Self =
        Self { ordinary_calls: 1 << 13, fragment_patience: Duration::from_secs(30), ..Self::LIVE };

    /// For a text file of messages, and for tests.
    pub const SMALL: Self =
        Self { urgent_calls: 4096, datagrams: 16, connections: 64, partial_streams: 8, ..Self::CAPTURE };
}

/// What the engines of all workers know together: a call's two directions may use different queues.
pub struct Memory {
    pub(super) calls: Calls,
    pub(super) fragments: Mutex<Fragments>,
    pub(super) streams: Mutex<Streams>,
}

impl Memory {
    /// Empty tables.
    pub fn new(capacity: &Capacity) -> Self {
        let (fragments, streams) = (Mutex::new(Fragments::new(capacity)), Mutex::new(Streams::new(capacity)));
        Self { calls: Calls::new(capacity), fragments, streams }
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

    /// Records who routes a call.
    pub fn set_custody(&self, key: CallKey, custody: Custody) {
        self.calls.set_custody(key, custody);
    }
}

/// No holder of our locks can panic, and if one did, forwarding on is still the right thing.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
