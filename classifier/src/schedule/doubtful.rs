//! The share of the limit that doubtful emergency calls may take while others wait.

use std::time::Duration;

use super::lane::Lane;

/// The counts of calls halve this often.
const HALF_LIFE: Duration = Duration::from_secs(2);
/// Fewer real calls than this show nothing.
const FEWEST_REAL: u32 = 4;
/// A call counts as this many other messages, of which a real caller may send a few before its ACK.
const CALL: u32 = 4;

/// Half of the limit; or for unknown senders all of it, while most of their calls turn out real.
///
/// A sender can turn out real only once, so one who completes fake calls doesn't make the share grow.
#[derive(Default)]
pub(super) struct DoubtfulShare {
    /// When the half will have worked off all that it was given.
    busy_until: Duration,
    admitted: u32,
    real: u32,
    next_halving: Duration,
    is_whole: bool,
}

impl DoubtfulShare {
    /// From when on the lane's share allows a message, if it may be `tolerance` ahead.
    pub fn allows_from(&self, lane: Lane, tolerance: Duration) -> Duration {
        if self.is_whole && lane == Lane::Unknown {
            Duration::ZERO
        } else {
            self.busy_until.saturating_sub(tolerance)
        }
    }

    /// Takes `time` of the limit out of the half.
    pub fn charge(&mut self, lane: Lane, time: Duration, now: Duration) {
        if !(self.is_whole && lane == Lane::Unknown) {
            self.busy_until = self.busy_until.max(now) + 2 * time;
        }
    }

    pub fn forgive(&mut self, now: Duration) {
        self.busy_until = self.busy_until.min(now);
    }

    /// An unknown sender's message has gone to the servers.
    pub fn note_admitted(&mut self, dials: bool, now: Duration) {
        self.admitted += if dials { CALL } else { 1 };
        self.review(now);
    }

    /// An unknown sender has completed its call.
    pub fn note_real(&mut self, now: Duration) {
        self.real += 1;
        self.review(now);
    }

    fn review(&mut self, now: Duration) {
        if now >= self.next_halving {
            let halvings = 1 + (now - self.next_halving).div_duration_f64(HALF_LIFE).min(32.0) as u32;
            for count in [&mut self.admitted, &mut self.real] {
                *count = count.checked_shr(halvings).unwrap_or(0);
            }
            self.next_halving = now + HALF_LIFE;
        }
        // Answers lag behind admissions, so when the share doubles, the ratio halves for a while. The lower
        // threshold keeps it from flapping.
        let part = if self.is_whole { 4 } else { 2 };
        self.is_whole = self.real >= FEWEST_REAL && self.real * CALL > self.admitted / part;
    }
}
