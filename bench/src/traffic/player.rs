//! The schedule: when each frame or call is due, lap after lap.

use std::num::NonZeroU64;
use std::time::Duration;

use super::{Frame, Role, Source};

/// How fast to play.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    /// The source's own timing, this many times as fast.
    Multiplier(f64),
    /// This many frames or calls a second, evenly.
    Pps(f64),
    /// This many megabits of frames a second, without preamble, check sequence and gap.
    Mbps(f64),
    /// Each frame as soon as the one before has gone.
    TopSpeed,
}

/// How fast and how long to play. The first bound that is reached ends the run.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// How fast.
    pub pace: Pace,
    /// How many times; `None` is for ever.
    pub laps: Option<NonZeroU64>,
    /// How long at most.
    pub duration: Option<Duration>,
    /// How many frames or calls at most.
    pub frames: Option<u64>,
    /// The longest pause between two frames.
    pub longest_gap: Option<Duration>,
}

impl Plan {
    /// Once, with the source's own timing.
    pub const ONCE: Self = Self {
        pace: Pace::Multiplier(1.0),
        laps: Some(NonZeroU64::MIN),
        duration: None,
        frames: None,
        longest_gap: None,
    };

    /// Round and round at `pace` for `duration`.
    pub const fn looped(pace: Pace, duration: Duration) -> Self {
        Self { pace, laps: None, duration: Some(duration), ..Self::ONCE }
    }

    /// Whether only a signal ends it.
    pub const fn is_endless(&self) -> bool {
        self.laps.is_none() && self.duration.is_none() && self.frames.is_none()
    }

    /// How long it takes at most with a source of this period, if that can be told beforehand.
    pub fn length(&self, period: Duration) -> Option<Duration> {
        let natural = match (self.pace, self.laps) {
            (Pace::Multiplier(times), Some(laps)) => {
                Duration::try_from_secs_f64(period.as_secs_f64() * laps.get() as f64 / times).ok()
            }
            _ => None,
        };
        natural.into_iter().chain(self.duration).min()
    }
}

/// Gives frames or calls the times at which a plan wants them. Each time is worked out from the start, so that
/// errors don't add up.
#[derive(Debug)]
pub(crate) struct Schedule {
    plan: Plan,
    period: Duration,
    lap: u64,
    lap_start: Duration,
    count: u64,
    bytes: u64,
    previous: Duration,
    skipped: Duration,
}

impl Schedule {
    /// Nothing is due later than this, whatever a capture's clock says.
    const HORIZON: Duration = Duration::from_secs(10 * 365 * 86_400);
    /// A sparse scenario may draw no call in a lap. One that gives none in this many has none.
    const MOST_EMPTY_LAPS: usize = 1000;

    pub fn new(plan: Plan, period: Duration) -> Self {
        let zero = Duration::ZERO;
        Self { plan, period, lap: 1, lap_start: zero, count: 0, bytes: 0, previous: zero, skipped: zero }
    }

    /// When the next is due, unless the run is over. `draw` is told whether to start a new lap first, and gives
    /// the next one's time in its lap and its size.
    pub fn next(&mut self, draw: impl FnMut(bool) -> Option<(Duration, usize)>) -> Option<Duration> {
        if self.plan.frames.is_some_and(|most| self.count >= most) {
            return None;
        }
        let (in_lap, size) = self.next_of_any_lap(draw)?;
        let seconds = match self.plan.pace {
            Pace::Multiplier(times) => self.lap_start.saturating_add(in_lap).as_secs_f64() / times,
            Pace::Pps(rate) => self.count as f64 / rate,
            Pace::Mbps(rate) => self.bytes as f64 * 8.0 / (rate * 1e6),
            Pace::TopSpeed => 0.0,
        };
        let at = Duration::try_from_secs_f64(seconds).map_or(Self::HORIZON, |at| at.min(Self::HORIZON));
        if let Some(longest) = self.plan.longest_gap {
            self.skipped += at.saturating_sub(self.previous).saturating_sub(longest);
        }
        self.previous = at;
        self.count += 1;
        self.bytes += size as u64;
        Some(at.saturating_sub(self.skipped)).filter(|&due| self.plan.duration.is_none_or(|end| due < end))
    }

    fn next_of_any_lap<T>(&mut self, mut draw: impl FnMut(bool) -> Option<T>) -> Option<T> {
        for empty_laps in 0..Self::MOST_EMPTY_LAPS {
            if let Some(next) = draw(empty_laps > 0) {
                return Some(next);
            }
            if self.plan.laps.is_some_and(|laps| self.lap >= laps.get()) {
                break;
            }
            self.lap += 1;
            self.lap_start = self.lap_start.saturating_add(self.period);
        }
        None
    }
}

/// A source's frames, each with the time at which a plan wants it.
pub struct Player<'a> {
    source: &'a mut dyn Source,
    schedule: Schedule,
}

impl<'a> Player<'a> {
    /// Starts on the source's next lap.
    pub fn new(source: &'a mut dyn Source, plan: Plan) -> Self {
        source.start_lap();
        Self { schedule: Schedule::new(plan, source.period()), source }
    }

    /// Fills in the next frame, or says that the run is over.
    pub fn next(&mut self, frame: &mut Frame) -> bool {
        let due = self.schedule.next(|is_new_lap| {
            if is_new_lap {
                self.source.start_lap();
            }
            self.source.next(frame).then_some((frame.at, frame.bytes.len()))
        });
        due.map(|due| frame.at = due).is_some()
    }

    /// See [`Source::role`].
    pub(crate) fn role(&self) -> Role {
        self.source.role()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Frames of 125 bytes at 0, 10 and 40 ms, in laps of 50 ms.
    struct Three(std::slice::Iter<'static, u64>);

    impl Source for Three {
        fn start_lap(&mut self) {
            self.0 = [0, 10, 40].iter();
        }

        fn next(&mut self, frame: &mut Frame) -> bool {
            frame.bytes = vec![0; 125];
            self.0.next().map(|&at| frame.at = Duration::from_millis(at)).is_some()
        }

        fn period(&self) -> Duration {
            Duration::from_millis(50)
        }
    }

    fn milliseconds(plan: Plan) -> Vec<u128> {
        let (mut source, mut frame) = (Three([].iter()), Frame::default());
        let mut player = Player::new(&mut source, plan);
        std::iter::from_fn(|| player.next(&mut frame).then_some(frame.at.as_millis())).collect()
    }

    #[test]
    fn each_pace_gives_its_schedule() {
        let twice = Plan { laps: NonZeroU64::new(2), ..Plan::ONCE };
        assert_eq!(milliseconds(Plan::ONCE), [0, 10, 40]);
        assert_eq!(milliseconds(twice), [0, 10, 40, 50, 60, 90]);
        assert_eq!(milliseconds(Plan { pace: Pace::Multiplier(2.0), ..twice }), [0, 5, 20, 25, 30, 45]);
        assert_eq!(milliseconds(Plan { pace: Pace::Pps(100.0), ..twice }), [0, 10, 20, 30, 40, 50]);
        assert_eq!(milliseconds(Plan { pace: Pace::Mbps(0.5), ..twice }), [0, 2, 4, 6, 8, 10]);
        assert_eq!(milliseconds(Plan { pace: Pace::TopSpeed, ..twice }), [0; 6]);
    }

    #[test]
    fn each_bound_ends_the_run() {
        let endless = Plan { laps: None, ..Plan::ONCE };
        let sixty = Some(Duration::from_millis(60));
        assert_eq!(milliseconds(Plan { duration: sixty, ..endless }), [0, 10, 40, 50]);
        assert_eq!(milliseconds(Plan { frames: Some(2), ..endless }), [0, 10]);
        let longest_gap = Some(Duration::from_millis(15));
        assert_eq!(milliseconds(Plan { duration: sixty, longest_gap, ..endless }), [0, 10, 25, 35, 45]);
    }
}
