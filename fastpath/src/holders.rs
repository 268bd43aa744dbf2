//! Who has each frame of a UMEM. A frame that two believe to be theirs would be sent with another's bytes, so a
//! move that makes no sense is refused, and counted.

/// A frame's number in its worker's UMEM.
pub(crate) type Slot = u32;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Holder {
    Free,
    /// The worker.
    Hand,
    /// The kernel, on a fill ring or a receive ring.
    Receiving,
    /// The kernel, on a transmit ring or a completion ring.
    Sending,
}

pub(crate) struct Holders {
    by_slot: Vec<Holder>,
    /// Used last in, first out, which keeps them in the cache.
    free: Vec<Slot>,
    refused: u64,
}

impl Holders {
    pub fn new(frames: u32) -> Self {
        Self { by_slot: vec![Holder::Free; frames as usize], free: (0..frames).rev().collect(), refused: 0 }
    }

    pub fn free(&self) -> usize {
        self.free.len()
    }

    /// The moves that were refused.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    #[inline]
    pub fn is_in_hand(&self, slot: Slot) -> bool {
        self.by_slot.get(slot as usize) == Some(&Holder::Hand)
    }

    /// Moves a frame that isn't free. False if `from` doesn't have it.
    #[inline]
    pub fn pass(&mut self, slot: Slot, from: Holder, to: Holder) -> bool {
        let Some(holder) = self.by_slot.get_mut(slot as usize).filter(|holder| **holder == from) else {
            self.refused += 1;
            return false;
        };
        *holder = to;
        if to == Holder::Free {
            self.free.push(slot);
        }
        true
    }

    /// Offers `N` free frames to `take`, which has them as `to` if it says true. Otherwise they stay free.
    #[inline]
    pub fn offer<const N: usize>(&mut self, to: Holder, take: impl FnOnce(&[Slot; N]) -> bool) -> bool {
        let Some(slots) = self.free.last_chunk().filter(|slots| take(slots)) else { return false };
        for &slot in slots {
            self.by_slot[slot as usize] = to;
        }
        self.free.truncate(self.free.len() - N);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::Holder::{Free, Hand, Receiving, Sending};
    use super::*;

    #[test]
    fn frames_that_a_fill_ring_has_no_room_for_stay_free() {
        let mut holders = Holders::new(100);
        assert!(!holders.offer::<64>(Receiving, |_| false));
        assert_eq!(holders.free(), 100);
        assert!(holders.offer::<64>(Receiving, |_| true) && !holders.offer::<64>(Receiving, |_| true));
        assert_eq!((holders.free(), holders.refused()), (36, 0));
    }

    #[test]
    fn a_second_release_and_a_completion_of_what_was_not_sent_are_refused_and_counted() {
        let mut holders = Holders::new(2);
        assert!(holders.offer::<2>(Receiving, |_| true) && holders.pass(0, Receiving, Hand));
        assert!(holders.pass(0, Hand, Free) && !holders.pass(0, Hand, Free));
        for not_in_flight in [0, 1, 2] {
            assert!(!holders.pass(not_in_flight, Sending, Free));
        }
        assert_eq!((holders.free(), holders.refused()), (1, 4));
        assert!(holders.pass(1, Receiving, Hand));
    }
}
