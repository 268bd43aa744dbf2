//! Where the search for the limit starts, and how far it may go.

use std::num::NonZeroU32;

/// The bounds of a limit that finds itself, in messages a second.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct LimitRange {
    /// The least.
    pub floor: NonZeroU32,
    /// The most. It wins over the floor.
    pub ceiling: NonZeroU32,
}

impl Default for LimitRange {
    fn default() -> Self {
        Self { floor: NonZeroU32::MIN.saturating_add(49), ceiling: NonZeroU32::MIN.saturating_add(9_999_999) }
    }
}

impl LimitRange {
    /// The limit before the servers have said anything.
    pub fn start(&self) -> NonZeroU32 {
        self.bound(1000.0)
    }

    pub(super) fn bound(&self, limit: f64) -> NonZeroU32 {
        NonZeroU32::new(limit as u32).unwrap_or(NonZeroU32::MIN).max(self.floor).min(self.ceiling)
    }
}
