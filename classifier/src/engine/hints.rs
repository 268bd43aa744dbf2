//! A table small enough for the cache that tells most messages, by one load, that they need no lock and no
//! trip to main memory. It errs only towards looking.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::cells::Cells;

pub(super) type Hints = Cells<Hint>;

/// Seconds. A caller who missed an answer, or was challenged, has sent again by then.
const PERIOD: u32 = 4;
const COUNT: u32 = 0x00ff_ffff;

/// For the keys that hash here: the period in which the servers last spoke of one, above the number of them
/// that are in the tables behind a lock.
#[derive(Default)]
pub(super) struct Hint(AtomicU32);

/// From 1 to 255, so that zero is never.
fn period(second: u32) -> u32 {
    second / PERIOD % 255 + 1
}

impl Hint {
    #[inline]
    pub fn has_locked_entries(&self) -> bool {
        self.0.load(Relaxed) & COUNT != 0
    }

    pub fn add_locked_entry(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub fn remove_locked_entry(&self) {
        self.0.fetch_sub(1, Relaxed);
    }

    /// Whether the servers have spoken in this period or the one before.
    #[inline]
    pub fn is_fresh(&self, now: u32) -> bool {
        let stamp = self.0.load(Relaxed) >> 24;
        stamp != 0 && (stamp == period(now) || stamp % 255 + 1 == period(now))
    }

    pub fn refresh(&self, now: u32) {
        let stamped = |old: u32| Some(period(now) << 24 | old & COUNT).filter(|&new| new != old);
        let _ = self.0.fetch_update(Relaxed, Relaxed, stamped);
    }
}
