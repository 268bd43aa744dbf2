//! What the workers tell the program, so that it sheds what they have no use for and overfills no ring.

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use bluelight_classifier::Side;

use crate::layout::side_index;
use crate::{Ring, Shared};

/// The frames that the program may have put on a ring and that don't show there yet: one poll of a driver.
const UNSEEN: u32 = 64;

impl Shared {
    /// Under a limit, the program lets through this many ordinary new calls a second, and as many
    /// registrations. With `None` it lets through as many as the rings have room for.
    pub fn set_budget(&self, per_second: Option<NonZeroU32>) {
        let interval = per_second.map_or(0, |rate| 1_000_000_000 / u64::from(rate.get()));
        set_u64(&self.shedding.budget_interval, interval);
    }

    /// Tells the program how full a ring of `size` frames is. `waiting` is asked once the program's own count
    /// has been read, so that no frame escapes both.
    #[inline]
    pub fn set_room(&self, side: Side, queue: u32, ring: Ring, size: u32, waiting: impl FnOnce() -> u32) {
        let Some((state, put)) =
            self.queue(side, queue).zip(self.shedding.put[side_index(side)].get(queue as usize))
        else {
            return;
        };
        let (room, put) = (&state.rings[ring as usize], put.frames[ring as usize].load(Relaxed));
        set_u32(&room.full_at, put.wrapping_add(size.saturating_sub(waiting() + UNSEEN)));
        set_u32(&room.size, size);
    }

    /// Says that the queue's second ring has room for this many more frames.
    pub fn set_spare(&self, side: Side, queue: u32, frames: u32) {
        self.set_room(side, queue, Ring::Second, frames, || 0);
    }
}

/// The program reads these cache lines for every frame, so they are written only for a change.
fn set_u32(cell: &AtomicU32, value: u32) {
    if cell.load(Relaxed) != value {
        cell.store(value, Relaxed);
    }
}

fn set_u64(cell: &AtomicU64, value: u64) {
    if cell.load(Relaxed) != value {
        cell.store(value, Relaxed);
    }
}
