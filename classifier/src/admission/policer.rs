//! Drops the part of a flood that the scheduler could never serve, heaviest senders first, in the worker that has
//! it. The rule is that of `ebpf/bpf/shed.h`: the heavier the sender, the emptier it must find the bucket.

use std::hash::BuildHasher;
use std::num::NonZeroU32;
use std::time::Duration;

use crate::Sender;
use crate::hash::HashKey;
use crate::schedule::Lane;

/// Each lane may have twice the limit, so that the scheduler has a choice; but no fewer than this a second.
const LEAST_RATE: u64 = 1000;
const METERS: usize = 1 << 15;
/// A count halves every 2^29 ns, so it is about a second's worth.
const HALF_LIFE_SHIFT: u32 = 29;
/// Past this count, only what is admitted counts, so that all heavy senders get the same.
const OFFERED: u32 = 8;
/// A sender's level rises by this much when its count doubles, and each level is one message less of the bucket.
/// With coarser levels, heavy senders would shut each other out for longer than the scheduler's queue lasts.
const OCTAVE: u32 = 32;
/// What is added for a caller who sends many of a sender's messages.
const HEAVY_CALLER: u32 = 2 * OCTAVE;
const LEVELS: u32 = 32 * OCTAVE + HEAVY_CALLER;

fn level_of(count: u32) -> u32 {
    let doublings = count.max(1).ilog2();
    OCTAVE * doublings + ((u64::from(count) * u64::from(OCTAVE)) >> doublings) as u32 % OCTAVE
}

#[derive(Clone, Copy, Default)]
struct Meter {
    window: u32,
    used: u32,
}

impl Meter {
    /// Gives the count with one more message, and keeps that unless the count has reached `most`.
    fn count(&mut self, now: u64, most: u32) -> u32 {
        let window = (now >> HALF_LIFE_SHIFT) as u32;
        let used = self.used.checked_shr(window.wrapping_sub(self.window)).unwrap_or(0);
        *self = Self { window, used: used + u32::from(used < most) };
        used + 1
    }
}

pub(super) struct Policer {
    key: HashKey,
    /// By lane, in nanoseconds.
    busy_until: [u64; Lane::ALL.len()],
    senders: Box<[Meter]>,
    callers: Box<[Meter]>,
}

impl Policer {
    pub fn new() -> Self {
        let meters = || vec![Meter::default(); METERS].into_boxed_slice();
        Self { key: HashKey::random(), busy_until: Default::default(), senders: meters(), callers: meters() }
    }

    pub fn admits(
        &mut self,
        lane: Lane,
        sender: Sender,
        caller: u64,
        cost: u32,
        limit: NonZeroU32,
        now: Duration,
    ) -> bool {
        if cost == 0 || (lane.rank().is_urgent() && !lane.is_doubtful()) {
            return true;
        }
        let (now, interval) =
            (now.as_nanos() as u64, 1_000_000_000 / (2 * u64::from(limit.get())).max(LEAST_RATE));
        let backlog = self.busy_until[lane as usize].saturating_sub(now);
        // Even the heaviest sender may fill the lane once.
        let fits = |level: u32| backlog <= interval * (lane.room() as u64 + u64::from(LEVELS - level));

        let (hash, weight) = (self.key.hash_one((sender, lane as u64)), u32::from(sender.weight().get()));
        let meter = &mut self.senders[hash as usize % METERS];
        let count = meter.count(now, OFFERED * weight);
        let level = level_of(count.div_ceil(weight));
        if !fits(level) {
            return false;
        }
        let caller = &mut self.callers[self.key.hash_one((hash, caller)) as usize % METERS];
        if count > OFFERED && caller.count(now, 2 * OFFERED) > OFFERED && !fits(level + HEAVY_CALLER) {
            return false;
        }
        if count > OFFERED * weight {
            meter.count(now, u32::MAX / 2);
        }
        self.busy_until[lane as usize] = now + backlog + interval * u64::from(cost);
        true
    }
}
