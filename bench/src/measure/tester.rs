//! A run: a sender on one side of a device, and perhaps a receiver on the other.

use std::panic;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{self as channel, RecvTimeoutError, TryRecvError};
use serde::Serialize;

use super::feed::Feed;
use super::holding::Holding;
use super::ledger::{Departure, Ledger};
use super::sending::Transmission;
use super::{Classes, DeviceDelays, Interval, LoadLevel, Matching, Sending};
use crate::link::{Ring, Sender};
use crate::traffic::{Pace, Plan, Source};

/// The two ends of a test.
#[derive(Debug)]
pub struct Tester {
    /// The near side of the device.
    pub sender: Sender,
    /// The far side.
    pub receiver: Option<Receiver>,
}

/// The far side of a device.
#[derive(Debug)]
pub struct Receiver {
    /// Where frames arrive.
    pub ring: Ring,
    /// How they are recognised.
    pub matching: Matching,
    /// A frame that takes longer is lost.
    pub timeout: Duration,
}

/// How far a run has come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The time since the start.
    pub elapsed: Duration,
    /// Frames sent.
    pub sent: u64,
    /// Frames that have arrived.
    pub delivered: u64,
    /// Frames of emergency calls sent, if there is a receiver.
    pub emergency_sent: u64,
    /// Frames of emergency calls that have arrived.
    pub emergency_delivered: u64,
}

/// What a run found.
#[derive(Clone, Debug, Serialize)]
pub struct Run {
    /// What the sender did.
    pub sending: Sending,
    /// What the receiver saw, if there was one.
    pub receiving: Option<Receiving>,
    /// What became of each class. Empty without a receiver.
    pub classes: Classes,
    /// The same for each interval.
    pub timeline: Vec<Interval>,
    /// The same for each level of load.
    pub by_load: Vec<LoadLevel>,
}

/// Who lost the frames that didn't arrive.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Receiving {
    /// Frames that the tester's own receiver had no room for.
    pub dropped: u64,
    /// Lost frames, less those that the tester dropped at either end.
    pub lost_by_device: u64,
    /// Arrivals that match nothing: other hosts' frames, duplicates, and frames that came too late.
    pub unmatched: u64,
}

#[derive(Default)]
struct Gauges {
    sent: AtomicU64,
    delivered: AtomicU64,
    emergency_sent: AtomicU64,
    emergency_delivered: AtomicU64,
}

impl Tester {
    /// Plays `source` by `plan` until it ends or `stop` is set, and tells `progress` ten times a second.
    pub fn run(
        &mut self,
        source: &mut dyn Source,
        plan: Plan,
        stop: &AtomicBool,
        progress: impl FnMut(Progress),
    ) -> anyhow::Result<Run> {
        self.measure(source, plan, stop, progress).map(|(run, _)| run)
    }

    /// The same as [`run`](Self::run), and also gives the device's own part of the latency.
    pub fn measure(
        &mut self,
        source: &mut dyn Source,
        plan: Plan,
        stop: &AtomicBool,
        mut progress: impl FnMut(Progress),
    ) -> anyhow::Result<(Run, DeviceDelays)> {
        let Self { sender, receiver } = self;
        let drops_before = receiver.as_mut().map(Receiver::clear).transpose()?.unwrap_or(0);
        let (announce, departures) = channel::unbounded();
        let ledger = receiver.as_ref().map(|receiver| (receiver.matching, announce));
        let gauges = &Gauges::default();
        // The recorded timing has real answers in their real places.
        let is_hurried = !matches!(plan.pace, Pace::Multiplier(..=1.0));
        let (has_crossed, crossed) = channel::unbounded();
        let holding = (is_hurried && receiver.is_some()).then(|| Holding::new(crossed));

        let (sending, ledger) = thread::scope(|scope| {
            let feed = Feed::new(scope, source, plan);
            // The threads have a moment to start before the first frame is due.
            let start = Instant::now() + Duration::from_millis(5);
            // Nothing is ever sent: the channel closes when both threads have ended.
            let (working, ended) = channel::bounded::<()>(0);
            let receiving = receiver.as_mut().map(|receiver| {
                let working = working.clone();
                scope.spawn(move || {
                    (receiver.listen(departures, &has_crossed, start, gauges), drop(working)).0
                })
            });
            let sending = scope.spawn(move || {
                thread::sleep(start.saturating_duration_since(Instant::now()));
                let (sent, departures, sending) = (&gauges.sent, Vec::new(), Sending::default());
                let transmission =
                    Transmission { sender, start, stop, sent, ledger, holding, departures, sending };
                (transmission.run(feed, plan), drop(working)).0
            });
            while ended.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
                progress(gauges.read(start));
            }
            (join(sending), receiving.map(join))
        });
        // The receiver's error comes first, since it stops the sender too.
        let (ledger, sending) = (ledger.transpose()?, sending?);

        let in_device = ledger.as_ref().map(Ledger::device_delays).unwrap_or_default();
        let (Some(Ledger { tally, unmatched, .. }), Some(receiver)) = (ledger, receiver) else {
            let (classes, timeline, by_load) = Default::default();
            return Ok((Run { sending, receiving: None, classes, timeline, by_load }, in_device));
        };
        let (classes, dropped) = (tally.classes(), receiver.ring.drops()?.saturating_sub(drops_before));
        let lost: u64 = classes.values().map(|counts| counts.lost).sum();
        let lost_by_device = lost.saturating_sub(dropped + sending.dropped);
        let run = Run {
            receiving: Some(Receiving { dropped, lost_by_device, unmatched }),
            classes,
            timeline: tally.timeline(sending.last_due),
            by_load: tally.by_load(),
            sending,
        };
        Ok((run, in_device))
    }
}

impl Receiver {
    /// Discards what arrived before the run, and gives the drops so far.
    fn clear(&mut self) -> anyhow::Result<u64> {
        let deadline = Instant::now() + Duration::from_secs(1);
        while self.ring.read(|_, _| ()) && Instant::now() < deadline {}
        self.ring.drops()
    }

    /// Counts arrivals until the sender has finished and every frame has arrived or timed out.
    fn listen(
        &mut self,
        departures: channel::Receiver<Vec<Departure>>,
        has_crossed: &channel::Sender<u64>,
        start: Instant,
        gauges: &Gauges,
    ) -> anyhow::Result<Ledger> {
        let (mut ledger, matching) = (Ledger::new(self.timeout), self.matching);
        loop {
            let looked = start.elapsed();
            let has_frames = self.ring.wait(Ring::DELAY)?;
            // Read after the wait, so that the departure of every frame in the block is known.
            let sender_has_finished = loop {
                match departures.try_recv() {
                    Ok(batch) => {
                        let emergencies = batch.iter().filter(|frame| frame.category.is_emergency()).count();
                        gauges.emergency_sent.fetch_add(emergencies as u64, Ordering::Relaxed);
                        batch.into_iter().for_each(|departure| ledger.depart(departure));
                    }
                    Err(error) => break error == TryRecvError::Disconnected,
                }
            };
            if has_frames {
                let (mut delivered, mut emergencies) = (0, 0);
                self.ring.read(|arrived, frame| {
                    let at = arrived.saturating_duration_since(start);
                    match matching.print(frame).and_then(|print| ledger.arrive(print, at)) {
                        Some(Departure { category, opens, .. }) => {
                            // The sender may have finished, and wait for nothing.
                            let _ = opens.map(|call| has_crossed.send(call));
                            delivered += 1;
                            emergencies += u64::from(category.is_emergency());
                        }
                        None => ledger.expire(at),
                    }
                });
                gauges.delivered.fetch_add(delivered, Ordering::Relaxed);
                gauges.emergency_delivered.fetch_add(emergencies, Ordering::Relaxed);
            } else {
                // The kernel may be sitting on a block, and its timer may be late.
                ledger.expire(looked.saturating_sub(10 * Ring::DELAY));
            }
            if sender_has_finished && ledger.is_settled() {
                return Ok(ledger);
            }
        }
    }
}

impl Gauges {
    fn read(&self, start: Instant) -> Progress {
        let [sent, delivered, emergency_sent, emergency_delivered] =
            [&self.sent, &self.delivered, &self.emergency_sent, &self.emergency_delivered]
                .map(|gauge| gauge.load(Ordering::Relaxed));
        Progress { elapsed: start.elapsed(), sent, delivered, emergency_sent, emergency_delivered }
    }
}

fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
}
