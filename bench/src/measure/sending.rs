//! The sending half of a run: each frame when it is due, or as soon after as the machine can.

use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel as channel;
use serde::Serialize;

use super::Matching;
use super::feed::Feed;
use super::holding::Holding;
use super::ledger::Departure;
use crate::link::Sender;
use crate::traffic::{Frame, Pace, Plan, Role};

/// How closely the rate must be met.
const TOLERANCE: f64 = 0.02;
/// Lateness that any busy machine shows now and then.
const JITTER: Duration = Duration::from_millis(10);
/// How often held frames are looked at while nothing else is due.
const HOLDING_TICK: Duration = Duration::from_millis(1);

/// When a run ends at the latest. One that is only a little late may finish its schedule.
pub fn deadline(plan: Plan) -> Duration {
    match plan.duration {
        None => Duration::MAX,
        Some(end) if plan.pace == Pace::TopSpeed => end,
        Some(end) => end.saturating_add(end.mul_f64(TOLERANCE) + 10 * JITTER),
    }
}

/// Whether a run that took `elapsed` kept to a schedule that took `scheduled`.
pub fn is_on_schedule(elapsed: Duration, scheduled: Duration) -> bool {
    elapsed <= scheduled.mul_f64(1.0 + TOLERANCE) + JITTER
}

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
    pub holding: Option<Holding>,
    /// Those of the batch that waits.
    pub departures: Vec<Departure>,
    pub sending: Sending,
}

impl Transmission<'_> {
    pub fn run(mut self, mut feed: Feed<'_>, plan: Plan) -> anyhow::Result<Sending> {
        // Without this the kernel may add 50 microseconds to every sleep.
        let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
        let (drops_before, is_paced, deadline) =
            (self.sender.drops()?, plan.pace != Pace::TopSpeed, deadline(plan));
        let (mut frame, mut batch) = (Frame::default(), 0);
        let (mut now, mut worst_lag) = (self.start.elapsed(), Duration::ZERO);
        while let Some(role) = feed.next(&mut frame) {
            // The clock is read once a batch while frames are overdue.
            if frame.at > now || batch >= Sender::BATCH {
                (now, batch) = (self.wait_for(frame.at)?, 0);
                self.sending.interrupted = self.stop.load(Ordering::Relaxed);
                if self.sending.interrupted || now >= deadline {
                    break;
                }
            }
            batch += 1;
            if !self.sender.fits(&frame.bytes) {
                self.sending.skipped += 1;
                continue;
            }
            let due = if is_paced { frame.at } else { now };
            (worst_lag, self.sending.last_due) = (worst_lag.max(now.saturating_sub(due)), due);
            if !self.holding.as_mut().is_some_and(|holding| holding.holds(&frame, role)) {
                self.push(&frame, role, due)?;
            }
            if feed.is_dry() {
                self.flush()?;
                batch = Sender::BATCH;
            }
        }
        self.flush()?;

        // The rate is that of the schedule, without the wait for the last held frames. n frames have n - 1 gaps.
        let (elapsed, scheduled) = (self.start.elapsed(), self.sending.last_due);
        let gaps = self.sending.frames.saturating_sub(1) as f64;
        let pps = gaps / elapsed.as_secs_f64();
        while self.is_holding() && !self.stop.load(Ordering::Relaxed) {
            self.wait_for(self.start.elapsed() + HOLDING_TICK)?;
        }
        let sending = self.sending;
        Ok(Sending {
            seconds: self.start.elapsed().as_secs_f64(),
            asked_pps: (is_paced && !scheduled.is_zero()).then(|| gaps / scheduled.as_secs_f64()),
            pps,
            mbps: pps * sending.bytes as f64 / sending.frames.max(1) as f64 * 8e-6,
            rate_reached: !is_paced || sending.interrupted || is_on_schedule(elapsed, scheduled),
            worst_lag_ms: worst_lag.as_secs_f64() * 1e3,
            dropped: self.sender.drops()?.saturating_sub(drops_before),
            ..sending
        })
    }

    fn is_holding(&self) -> bool {
        self.holding.as_ref().is_some_and(|holding| !holding.is_empty())
    }

    /// Sends the batch, and then held frames as they are released, until `due`. Gives the time.
    fn wait_for(&mut self, due: Duration) -> anyhow::Result<Duration> {
        loop {
            let now = self.start.elapsed();
            // An answer isn't due until its request has crossed.
            while let Some((frame, role)) = self.holding.as_mut().and_then(|holding| holding.release(now)) {
                self.push(&frame, role, now)?;
            }
            self.flush()?;
            let until = if self.is_holding() { due.min(now + HOLDING_TICK) } else { due };
            let now = wait_until(self.start, until, self.stop);
            if now >= due || self.stop.load(Ordering::Relaxed) {
                return Ok(now);
            }
        }
    }

    fn push(&mut self, frame: &Frame, role: Role, due: Duration) -> anyhow::Result<()> {
        if self.sender.is_full() {
            self.flush()?;
        }
        let mut opens = None;
        if let Some(holding) = self.holding.as_mut().filter(|_| role.opens.is_some()) {
            holding.depart(role, self.start.elapsed());
            opens = role.opens;
        }
        if let Some(print) = self.ledger.as_ref().and_then(|(matching, _)| matching.print(&frame.bytes)) {
            self.departures.push(Departure { print, category: frame.category, due, left: due, opens });
        }
        self.sending.frames += 1;
        self.sending.bytes += frame.bytes.len() as u64;
        self.sender.push(&frame.bytes)
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        if let Some((_, ledger)) = self.ledger.as_ref().filter(|_| !self.departures.is_empty()) {
            let (left, room) = (self.start.elapsed(), Vec::with_capacity(self.departures.len()));
            let mut batch = std::mem::replace(&mut self.departures, room);
            batch.iter_mut().for_each(|departure| departure.left = left);
            anyhow::ensure!(ledger.send(batch).is_ok(), "the receiver has stopped");
        }
        self.sent.store(self.sending.frames, Ordering::Relaxed);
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
