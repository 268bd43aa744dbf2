//! Classifying and scheduling on two threads beside one, in memory.

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use bluelight_classifier::admission::{Admission, KnownSenders, Senders, Suspicion};
use bluelight_classifier::wire::LinkType;
use bluelight_classifier::{
    Capacity, Engine, FrameId, Memory, Observer, Rules, Ruling, Scheduler, Seen, Side, Ticket,
};
use memchr::memmem;

use super::Target::AtLeast;
use super::hostile::{SEQUENCE, TCP_PAYLOAD, as_tcp};
use super::workload::{FRAMING, invites};
use super::{Bench, Scorecard};
use crate::lab::SERVER;

const RATE: &str = "frames/s";
const BATCH: usize = 64;
/// Far more than two threads can offer, and far less.
const LIMITS: [(&str, u32); 2] = [("with room to spare", 100_000_000), ("in overload", 10_000)];

/// What the workers of one appliance share.
struct Appliance {
    rules: Arc<Rules>,
    memory: Arc<Memory>,
    senders: Senders,
    scheduler: Arc<Mutex<Scheduler>>,
    start: Instant,
}

impl Appliance {
    fn new(limit: u32, workers: usize) -> Self {
        Self {
            rules: Arc::default(),
            memory: Arc::new(Memory::for_workers(&Capacity::LIVE, workers)),
            senders: Senders::new(KnownSenders::new(100_000)),
            scheduler: Arc::new(Mutex::new(Scheduler::new(NonZeroU32::new(limit)))),
            start: Instant::now(),
        }
    }
}

/// Does with each frame what a worker does, short of sending it.
struct Worker<'a> {
    appliance: &'a Appliance,
    admission: Admission,
    suspicion: Suspicion,
    ticket: Ticket,
    now: Duration,
}

impl Observer for Worker<'_> {
    #[inline]
    fn message(&mut self, seen: &Seen) {
        let Appliance { senders, rules, .. } = self.appliance;
        self.ticket =
            senders.assess(seen, rules, &self.suspicion, self.admission.is_contended(self.now), self.now);
    }

    #[inline]
    fn frames(&mut self, frames: &[FrameId], _: Side, ruling: Option<&Ruling>) {
        let (Some(ruling), Appliance { senders, rules, .. }) = (ruling, self.appliance) else { return };
        let ticket = senders.for_frames(ruling, self.ticket, rules, &self.suspicion, self.now);
        let sender = rules.fairness().sender(ruling.payer);
        self.admission.offer(frames, ruling, &ticket, sender, self.now, &mut |it| _ = black_box(it));
    }
}

/// One queue's frames, each from a sender of its own, and each with the place of its Call-ID.
struct Queue {
    frames: Vec<(Vec<u8>, usize)>,
    is_tcp: bool,
}

impl Queue {
    fn new(number: u32, is_tcp: bool) -> anyhow::Result<Self> {
        let mut frames = Vec::new();
        for (index, frame) in (0..).zip(invites()?.frames()) {
            let message = &frame.bytes[memmem::find(&frame.bytes, b"INVITE ").context("no INVITE")?..];
            let phone = SocketAddr::from((Ipv4Addr::from(0xc612_0000 + 2 * index + number), 5060));
            let padding = if is_tcp { &[0; 12][..] } else { &[] };
            let mut bytes = Vec::new();
            FRAMING.frames((phone, (SERVER.v4, 5060).into()), 0, &[padding, message].concat(), |it| {
                bytes = it.to_vec()
            });
            if is_tcp {
                as_tcp(&mut bytes);
            }
            let call_id = memmem::find(&bytes, b"Call-ID: ").context("no Call-ID")? + "Call-ID: ".len();
            frames.push((bytes, call_id));
        }
        Ok(Self { frames, is_tcp })
    }

    /// Gives the frames a second that it read.
    fn serve(&mut self, appliance: &Appliance, time: Duration, together: &Barrier) -> f64 {
        let mut engine = Engine::new(Arc::clone(&appliance.rules), Arc::clone(&appliance.memory));
        let admission = Admission::new(Arc::clone(&appliance.scheduler), BATCH);
        let (suspicion, ticket, now) = Default::default();
        let mut worker = Worker { appliance, admission, suspicion, ticket, now };
        together.wait();
        let (start, mut laps) = (Instant::now(), 0_u32);
        while start.elapsed() < time {
            for batch in self.frames.chunks_mut(BATCH) {
                // Each lap is new calls, and the next segment of each connection.
                for (bytes, call_id) in batch.iter_mut() {
                    bytes[*call_id..][..4]
                        .copy_from_slice(&[0, 4, 8, 12].map(|shift| b'a' + (laps >> shift) as u8 % 16));
                    if self.is_tcp {
                        let sequence = laps.wrapping_mul((bytes.len() - TCP_PAYLOAD) as u32);
                        bytes[SEQUENCE..][..4].copy_from_slice(&sequence.to_be_bytes());
                    }
                }
                worker.now = appliance.start.elapsed();
                let frames = batch.iter().map(|(bytes, _)| bluelight_classifier::Frame {
                    id: laps.into(),
                    side: Side::Access,
                    link: LinkType::Ethernet,
                    bytes,
                });
                engine.read_batch(frames, worker.now, &mut worker);
                worker.admission.settle(worker.now, &mut |it| _ = black_box(it));
            }
            laps += 1;
        }
        engine.counters().messages.iter().sum::<u64>() as f64 / start.elapsed().as_secs_f64()
    }
}

pub fn run(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    for (transport, is_tcp) in [("UDP", false), ("TCP", true)] {
        let mut queues = [Queue::new(0, is_tcp)?, Queue::new(1, is_tcp)?];
        for (load, limit) in LIMITS {
            let names = ["one thread", "two threads", "two that share nothing"]
                .map(|it| format!("{transport} {load}, {it}"));
            // The threads, and the appliances that they work for.
            let mut contenders = [(&names[0], 1, 1), (&names[1], 2, 1), (&names[2], 2, 2)];
            bench.take_turns(&mut contenders, |&mut (name, threads, appliances)| {
                let appliances: Vec<_> =
                    (0..appliances).map(|_| Appliance::new(limit, threads / appliances)).collect();
                let together = &Barrier::new(threads);
                let rate: Option<f64> = thread::scope(|scope| {
                    let work = queues.iter_mut().take(threads).zip(appliances.iter().cycle());
                    let threads: Vec<_> = work
                        .map(|(queue, appliance)| {
                            scope.spawn(move || queue.serve(appliance, bench.size.sample / 4, together))
                        })
                        .collect();
                    threads.into_iter().map(|thread| thread.join().ok()).sum()
                });
                scores.record(name, RATE, rate.context("a thread failed")?);
                Ok(())
            })?;
            for (name, target) in [(&names[1], Some(AtLeast(1.7))), (&names[2], None)] {
                scores.judge(
                    &format!("{name}, over one"),
                    scores.ratio(RATE, name, &names[0]).unwrap_or(f64::NAN),
                    target,
                );
            }
        }
    }
    scores.notes.push(
        "Two that share nothing show the most that this machine's second processor can add.".to_owned(),
    );
    Ok(())
}
