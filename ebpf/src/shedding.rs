//! What the workers tell the program, so that it sheds what they have no use for and overfills no ring.

use std::num::NonZeroU32;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use bluelight_classifier::Side;
use bluelight_classifier::admission::{KnownSenders, Priority};

use crate::layout::{Known, side_index};
use crate::shared::Mapped;
use crate::{Error, Program, Ring, Shared};

/// The frames that the program may have put on a ring and that don't show there yet: one poll of a driver.
const UNSEEN: u32 = 64;

/// The program's table of known senders, as words.
struct KnownWords(Mapped<Known>);

impl Deref for KnownWords {
    type Target = [AtomicU32];

    fn deref(&self) -> &[AtomicU32] {
        &*self.0
    }
}

impl Program {
    /// The senders whose emergency calls the program gives its best places.
    pub fn known_senders(&self) -> Result<KnownSenders, Error> {
        Ok(KnownSenders::over(Box::new(KnownWords(self.maps.mapped("known")?))))
    }
}

impl Shared {
    /// With one port: whether a sender who makes many emergency calls may have more than half of the limit.
    pub fn set_priority(&self, priority: Priority) {
        set_u32(&self.shedding.is_strict, (priority == Priority::Strict).into());
    }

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
