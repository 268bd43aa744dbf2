//! The sending half of a run: each frame when it is due, or as soon after as the machine can.

use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel as channel;
use serde::Serialize;

use super::Matching;
use super::ledger::Departure;
use crate::link::Sender;
use crate::traffic::{Frame, Pace, Plan, Player, Source};

/// How closely the rate must be met.
const TOLERANCE: f64 = 0.02;
/// Lateness that any busy machine shows now and then.
const JITTER: Duration = Duration::from_millis(10);

/// What the sender did.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Sending {
    /// Frames given to the interface.
    pub frames: u64,
    /// Their bytes, without preamble and check sequence.
    pub bytes: u64,
    /// From the start until the last frame had gone.
    pub seconds: f64,
    /// Frames a second that the schedule asked for; none at top speed.
    pub asked_pps: Option<f64>,
    /// Frames a second that were sent.
    pub pps: f64,
    /// Megabits a second that were sent.
    pub mbps: f64,
    /// Whether the run kept to its schedule, within 2%.
    pub rate_reached: bool,
    /// The most that a frame left after it was due.
    pub worst_lag_ms: f64,
    /// Frames that the interface can't carry, which were left out.
    pub skipped: u64,
    /// Of `frames`, those that the tester's own interface dropped.
    pub dropped: u64,
    /// Whether a signal ended the run early.
    pub interrupted: bool,
    /// When the last frame was due.
    #[serde(skip)]
    pub last_due: Duration,
}

/// One run of the sender.
pub(super) struct Transmission<'a> {
    pub sender: &'a mut Sender,
    pub start: Instant,
    pub stop: &'a AtomicBool,
    /// The frames sent so far, for the progress line.
    pub sent: &'a AtomicU64,
    /// Where departures are announced, each before its frame leaves.
    pub ledger: Option<(Matching, channel::Sender<Vec<Departure>>)>,
}

impl Transmission<'_> {
    pub fn run(mut self, source: &mut dyn Source, plan: Plan) -> anyhow::Result<Sending> {
        // Without this the kernel may add 50 microseconds to every sleep.
        let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
        let drops_before = self.sender.drops()?;
        let is_paced = plan.pace != Pace::TopSpeed;
        // A sender that is only a little late may finish its schedule.
        let grace =
            |end: Duration| if is_paced { end.mul_f64(TOLERANCE) + 10 * JITTER } else { Duration::ZERO };
        let deadline = plan.duration.map_or(Duration::MAX, |end| end.saturating_add(grace(end)));

        let (mut player, mut frame) = (Player::new(source, plan), Frame::default());
        let (mut sending, mut departures) = (Sending::default(), Vec::new());
        let (mut now, mut worst_lag) = (self.start.elapsed(), Duration::ZERO);
        while player.next(&mut frame) {
            // The clock is read once a batch while frames are overdue.
            if frame.at > now || self.sender.is_full() || !self.sender.fits(&frame.bytes) {
                self.flush(&mut departures, sending.frames)?;
                now = wait_until(self.start, frame.at, self.stop);
                sending.interrupted = self.stop.load(Ordering::Relaxed);
                if sending.interrupted || now >= deadline {
                    break;
                }
            }
            if !self.sender.fits(&frame.bytes) {
                sending.skipped += 1;
                continue;
            }
            let due = if is_paced { frame.at } else { now };
            if let Some(print) = self.ledger.as_ref().and_then(|(matching, _)| matching.print(&frame.bytes)) {
                departures.push(Departure { print, category: frame.category, due, left: now });
            }
            self.sender.push(&frame.bytes)?;
            worst_lag = worst_lag.max(now.saturating_sub(due));
            sending.frames += 1;
            sending.bytes += frame.bytes.len() as u64;
            sending.last_due = due;
        }
        self.flush(&mut departures, sending.frames)?;

        let (elapsed, scheduled) = (self.start.elapsed(), sending.last_due);
        // n frames have n - 1 gaps between them.
        let gaps = sending.frames.saturating_sub(1) as f64;
        let pps = gaps / elapsed.as_secs_f64();
        Ok(Sending {
            seconds: elapsed.as_secs_f64(),
            asked_pps: (is_paced && !scheduled.is_zero()).then(|| gaps / scheduled.as_secs_f64()),
            pps,
            mbps: pps * sending.bytes as f64 / sending.frames.max(1) as f64 * 8e-6,
            rate_reached: !is_paced
                || sending.interrupted
                || elapsed <= scheduled.mul_f64(1.0 + TOLERANCE) + JITTER,
            worst_lag_ms: worst_lag.as_secs_f64() * 1e3,
            dropped: self.sender.drops()?.saturating_sub(drops_before),
            ..sending
        })
    }

    fn flush(&mut self, departures: &mut Vec<Departure>, frames: u64) -> anyhow::Result<()> {
        if let Some((_, ledger)) = self.ledger.as_ref().filter(|_| !departures.is_empty()) {
            let batch = std::mem::replace(departures, Vec::with_capacity(departures.len()));
            anyhow::ensure!(ledger.send(batch).is_ok(), "the receiver has stopped");
        }
        self.sent.store(frames, Ordering::Relaxed);
        self.sender.flush()
    }
}

/// Waits until `due` after `start`, or until `stop` is set, and gives the time since `start`.
fn wait_until(start: Instant, due: Duration, stop: &AtomicBool) -> Duration {
    /// Waking from a sleep takes about this long.
    const WAKING: Duration = Duration::from_micros(30);
    loop {
        let now = start.elapsed();
        if now >= due || stop.load(Ordering::Relaxed) {
            return now;
        }
        match (due - now).checked_sub(WAKING) {
            Some(sleep) => thread::sleep(sleep.min(Duration::from_millis(50))),
            None => std::hint::spin_loop(),
        }
    }
}
