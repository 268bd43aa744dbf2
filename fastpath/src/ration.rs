//! Bounds the copies that a worker sends, so that no sender's flood takes all of them.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use bluelight_classifier::Sender;

/// The copies in each `INTERVAL`: in all, and for a sender of weight 1.
const COPIES: u32 = 1000;
const COPIES_FOR_A_SENDER: u32 = 200;
const INTERVAL: Duration = Duration::from_millis(100);
/// Senders are counted in this many cells.
const CELLS: usize = 1024;

pub(crate) struct Ration {
    hasher: RandomState,
    until: Duration,
    total: u32,
    by_sender: Box<[u32; CELLS]>,
}

impl Ration {
    pub fn new() -> Self {
        Self { hasher: RandomState::new(), until: Duration::ZERO, total: 0, by_sender: Box::new([0; CELLS]) }
    }

    /// Takes one copy out of the ration, unless none is left for this sender.
    pub fn take(&mut self, sender: Sender, now: Duration) -> bool {
        if now >= self.until {
            (self.until, self.total) = (now + INTERVAL, 0);
            self.by_sender.fill(0);
        }
        let own = &mut self.by_sender[self.hasher.hash_one(sender) as usize % CELLS];
        let is_left = self.total < COPIES && *own < COPIES_FOR_A_SENDER * u32::from(sender.weight().get());
        self.total += u32::from(is_left);
        *own += u32::from(is_left);
        is_left
    }
}
