//! All that a worker does with a frame between receiving and sending it. No socket of the wire is in here.

mod answers;
mod backplane;
mod reading;
#[cfg(test)]
mod tests;
mod wire;
mod witness;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::admission::{Admission, Sampler};
use bluelight_classifier::handoff::Envelope;
use bluelight_classifier::triage::user_digest;
use bluelight_classifier::wire::{LinkType, Marker};
use bluelight_classifier::{
    Class, Custody, Departure, Engine, Frame, FrameId, Rules, Ruling, Shed, Side, Ticket, Watcher,
};

pub(crate) use backplane::Backplane;
pub(crate) use wire::Wire;

use crate::frames::{Buffers, Slot};
use crate::handoff::{Handoff, News};
use crate::tally::{End, Tally};
use crate::{Overload, Settings, Shedding, lock};
use answers::Answers;
use backplane::{Fate, SHEDDING_MEMORY, frame_id, owner_of};
use reading::{Decision, Decisions, Following, Reading};
use witness::Witness;

/// The program lets through twice the limit, so that the scheduler has a choice; but no fewer than this.
const LEAST_BUDGET: u32 = 100;

/// The most frames that are handed back in one look at the control process's news.
const HANDED_BACK: usize = 1024;

/// How often the first worker ends the calls whose time has run out, and tells of the heaviest senders.
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
const LIST_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Gate<W> {
    worker: u8,
    backplane: Arc<Backplane>,
    settings: Arc<Settings>,
    overload: Arc<Overload>,
    watcher: Arc<W>,
    engine: Engine,
    admission: Admission,
    sampler: Sampler,
    handoff: Handoff,
    witness: Witness,
    decisions: Decisions,
    fates: Vec<Fate>,
    tally: Tally,
    serial: u32,
    /// Our frames that have been read and have met no end yet.
    waiting: usize,
    shedding_until: Duration,
    answers: Answers,
    handed_back: Vec<Slot>,
    next_review: Duration,
    next_list: Duration,
    is_tap: bool,
}

impl<W: Watcher> Gate<W> {
    pub fn new(worker: u8, backplane: Arc<Backplane>, watcher: Arc<W>, handoff: Handoff) -> Self {
        let settings = backplane.settings.load_full();
        let frames = backplane.inboxes[usize::from(worker)].capacity();
        Self {
            worker,
            engine: Engine::new(Arc::clone(&settings.rules), Arc::clone(&backplane.memory)),
            admission: Admission::new(Arc::clone(&backplane.scheduler), frames),
            sampler: Sampler::default(),
            overload: backplane.overload.load_full(),
            backplane,
            settings,
            watcher,
            handoff,
            witness: Witness::new(worker, frames),
            decisions: Decisions::with_capacity(frames),
            fates: Vec::with_capacity(frames),
            tally: Tally::default(),
            serial: 0,
            waiting: 0,
            shedding_until: Duration::ZERO,
            answers: Answers::new(worker),
            handed_back: Vec::with_capacity(HANDED_BACK),
            next_review: Duration::ZERO,
            next_list: Duration::ZERO,
            is_tap: false,
        }
    }

    /// A gate whose frames are copies. It diverts no call, and what it sheds reaches the servers all the same.
    pub fn on_a_tap(self) -> Self {
        Self { is_tap: true, ..self }
    }

    pub fn rules(&self) -> &Rules {
        &self.settings.rules
    }

    /// Reads a batch of frames in hand. [`settle`](Self::settle) acts on them.
    #[inline]
    pub fn read(&mut self, slots: &[Slot], side: Side, buffers: &impl Buffers, now: Duration) {
        self.read_as(slots, side, !self.is_tap, buffers, now);
    }

    #[inline]
    fn read_as(
        &mut self,
        slots: &[Slot],
        side: Side,
        may_divert: bool,
        buffers: &impl Buffers,
        now: Duration,
    ) {
        self.tally.received += slots.len() as u64;
        self.waiting += slots.len();
        let (worker, mut serial) = (self.worker, self.serial);
        self.serial = serial.wrapping_add(slots.len() as u32);
        let (engine, mut reading) = self.reading(now);
        reading.may_divert = may_divert;
        let frames = slots.iter().map(|&slot| {
            serial = serial.wrapping_add(1);
            Frame {
                id: frame_id(serial, worker, slot),
                side,
                link: LinkType::Ethernet,
                bytes: buffers.bytes(slot),
            }
        });
        engine.read_batch(frames, now, &mut reading);
    }

    #[inline]
    fn reading(&mut self, now: Duration) -> (&mut Engine, Reading<'_, W>) {
        let Self { backplane, settings, overload, watcher, handoff, witness, decisions, engine, .. } = self;
        let (ticket, is_contended) = (Ticket::default(), self.admission.is_contended(now));
        (
            engine,
            Reading {
                backplane,
                settings,
                overload,
                watcher,
                handoff,
                witness,
                decisions,
                now,
                claim: None,
                ticket,
                is_contended,
                may_divert: !self.is_tap,
            },
        )
    }

    /// Passes what has been read through the scheduler, and sends or drops whatever may leave by now.
    pub fn settle(&mut self, wire: &mut impl Wire, now: Duration) {
        if self.waiting == 0 && self.decisions.list.is_empty() {
            return;
        }
        self.decide_fates(now);
        self.waiting -= self.fates.len();
        for index in 0..self.fates.len() {
            self.carry_out(self.fates[index], wire, now);
        }
        self.fates.clear();
    }

    fn decide_fates(&mut self, now: Duration) {
        let Self { backplane, settings, decisions, fates, admission, .. } = self;
        let post = |frame: FrameId, fate: Fate| {
            let (owner, slot) = owner_of(frame);
            let _ = backplane.inboxes[usize::from(owner)].push(Fate { slot, ..fate });
        };
        let mut decide = |frame: FrameId, fate: Fate| match owner_of(frame) {
            (owner, slot) if owner == self.worker => fates.push(Fate { slot, ..fate }),
            _ => post(frame, fate),
        };
        for (range, decision) in decisions.list.drain(..) {
            let frames = &decisions.frames[range];
            let (side, end, class, cost) = match decision {
                Decision::Rule(ruling @ Ruling { side: Side::Access, .. }, ticket) => {
                    if let Some(doubt) = ticket.doubt {
                        self.tally.doubtful[doubt as usize] += u64::from(ruling.cost);
                    }
                    let sender = settings.rules.fairness().sender(ruling.payer);
                    admission.offer(frames, &ruling, &ticket, sender, now, &mut |departure| {
                        decide(departure.frame, fate_of(departure))
                    });
                    continue;
                }
                Decision::Rule(ruling, _) => (ruling.side, End::Forwarded, ruling.class, ruling.cost),
                Decision::Diverted(ruling) => (ruling.side, End::Diverted, ruling.class, ruling.cost),
                Decision::Pass(side) => (side, End::Forwarded, Class::Normal, 0),
                Decision::Absorb => (Side::Access, End::Absorbed, Class::Normal, 0),
            };
            for (index, &frame) in frames.iter().enumerate() {
                let cost = if index == 0 { cost } else { 0 };
                decide(frame, Fate { slot: 0, side, end, class, cost, waited: Duration::ZERO });
            }
        }
        decisions.frames.clear();
        // All that leaves the scheduler goes through an inbox, whoever releases it, so each stream stays in order.
        admission.settle(now, &mut |departure| post(departure.frame, fate_of(departure)));
        fates.extend(std::iter::from_fn(|| backplane.inboxes[usize::from(self.worker)].pop()));
    }

    #[inline]
    fn carry_out(
        &mut self,
        Fate { slot, side, end, class, cost, waited }: Fate,
        wire: &mut impl Wire,
        now: Duration,
    ) {
        let end = if end == End::Forwarded {
            if side == Side::Access
                && let Some(limit) = self.overload.auto_limit.and(self.admission.limit())
            {
                self.backplane.auto_limit.sent(&mut self.sampler, wire.bytes(slot), cost, limit, now);
            }
            if let Some(dscp) = self.settings.policy.marks.signalling[class.index()] {
                wire.edit(slot, |frame| Marker(dscp).mark(LinkType::Ethernet, frame));
            }
            if let mark = self.backplane.link_marks.of(class)
                && mark.is_set()
            {
                wire.edit(slot, |frame| mark.mark(frame));
            }
            wire.forward(slot, side, class.is_urgent(), now)
        } else {
            if let Shedding::Reject { retry_after } = self.settings.shedding
                && matches!(end, End::QueueFull | End::Stale)
                && !class.is_urgent()
            {
                self.answers.reject(slot, retry_after, wire, now);
            }
            wire.discard(slot);
            end
        };
        self.tally.end(end);
        if class.is_urgent() {
            let was_shed = !self.is_tap && !matches!(end, End::Forwarded | End::Diverted);
            self.witness.note_end(slot, was_shed, &self.backplane);
        }
        let tally = &mut self.tally.classes[class.index()];
        match end {
            _ if side == Side::Core || cost == 0 => {}
            End::Forwarded => tally.forward(cost, waited),
            End::Duplicate => {}
            End::Diverted => tally.diverted += u64::from(cost),
            _ => {
                tally.shed += u64::from(cost);
                self.shedding_until = now + SHEDDING_MEMORY;
            }
        }
    }

    /// Hears what the control process has to say, and takes back what it has not answered for.
    pub fn hear_control(&mut self, wire: &mut impl Wire, now: Duration) {
        let is_shedding = self.is_shedding(now);
        let Self {
            backplane,
            settings,
            watcher,
            engine,
            witness,
            decisions,
            tally,
            answers,
            handed_back,
            ..
        } = self;
        self.handoff.poll(now, is_shedding, |news| match news {
            News::Taken(frames, ruling) => decisions.push(frames.iter().copied(), Decision::Diverted(ruling)),
            News::Returned(frames, ruling, ticket, opens) => {
                opens.inspect(|&key| backplane.memory.set_custody(key, Custody::Wire));
                tally.handoff_fallbacks += 1;
                decisions.push(frames.iter().copied(), Decision::Rule(ruling, ticket));
            }
            News::Send(envelope) => {
                let mut following = Following { backplane, settings, watcher: &**watcher, witness, now };
                let class = engine.sent_by_control(&envelope, now, &mut following);
                let dscp = settings.policy.marks.signalling[class.index()];
                let path = envelope.path.marked(backplane.link_marks.of(class));
                answers.send(&Envelope { class, path, ..envelope }, dscp, wire, now);
            }
            News::HandBack(envelope) => answers.restore(&envelope, wire, handed_back),
            News::CallbackWindow(caller, centre, remaining) => {
                watcher.watch_callee(user_digest(caller), now + remaining);
                engine.open_callback_window(caller, centre, now + remaining)
            }
        });
        // They are read like any others, and so are marked and count against the limit.
        let mut slots = std::mem::take(&mut self.handed_back);
        self.read_as(&slots, Side::Access, false, wire, now);
        slots.clear();
        self.handed_back = slots;
    }

    /// Takes up new settings, and gives up what has waited too long. Call it many times a second.
    pub fn tidy(&mut self, now: Duration) {
        let settings = self.backplane.settings.load_full();
        if !Arc::ptr_eq(&settings, &self.settings) {
            self.engine.set_rules(Arc::clone(&settings.rules));
            self.settings = settings;
        }
        self.overload = self.backplane.overload.load_full();
        if self.overload.auto_limit.is_some() {
            self.backplane.follow_servers(now);
        }
        self.admission.refresh();
        if self.is_tap && now >= self.next_review {
            self.handoff.tell_of_tap(now);
        }
        self.handoff.report(now, || self.backplane.report(self.worker, &self.tally, self.admission.limit()));
        if self.worker == 0 && now >= self.next_review {
            self.next_review = now + REVIEW_INTERVAL;
            lock(&self.backplane.calls)
                .expire(now, |report, sender| self.handoff.tell_outcome(report, sender, now));
        }
        if self.worker == 0 && now >= self.next_list {
            self.next_list = now + LIST_INTERVAL;
            self.handoff.tell_heaviest(&lock(&self.backplane.heaviest), now);
        }
        let (engine, mut reading) = self.reading(now);
        engine.expire(now, &mut reading);
    }

    /// Gives up everything that waits, because the worker is ending.
    pub fn finish(&mut self, now: Duration) {
        self.handoff.stop_diverting();
        let (engine, mut reading) = self.reading(now);
        engine.finish(now, &mut reading);
    }

    /// The ordinary new requests a second that the program should let through. With `None`, all that fit.
    pub fn budget(&self) -> Option<NonZeroU32> {
        // Only a worker can answer a request.
        let limit = self.admission.limit().filter(|_| self.settings.shedding == Shedding::Drop)?;
        NonZeroU32::new(limit.get().saturating_mul(2).max(LEAST_BUDGET))
    }

    pub fn is_shedding(&self, now: Duration) -> bool {
        now < self.shedding_until || self.backplane.kernel_shedding.is_recent(now)
    }

    /// How many of our frames wait: for the limit, for other fragments or for the control process.
    pub fn waiting(&self) -> usize {
        self.waiting
    }

    /// When the limit next lets something go, if anything waits for it.
    pub fn next_release(&self) -> Option<Duration> {
        self.admission.next_release()
    }

    pub fn handoff(&self) -> &Handoff {
        &self.handoff
    }

    pub fn tally(&self, now: Duration) -> Tally {
        Tally {
            generated: self.answers.frames,
            rejections: self.answers.rejections,
            engine: *self.engine.counters(),
            handoff_fallbacks: self.tally.handoff_fallbacks + self.handoff.missed(),
            control_is_up: self.handoff.is_up(now),
            is_shedding: self.is_shedding(now),
            ..self.tally
        }
    }
}

fn fate_of(Departure { class, cost, waited, shed, .. }: Departure) -> Fate {
    let end = match shed {
        None => End::Forwarded,
        Some(Shed::Full) => End::QueueFull,
        Some(Shed::Stale) => End::Stale,
        Some(Shed::Duplicate) => End::Duplicate,
    };
    Fate { slot: 0, side: Side::Access, end, class, cost, waited }
}
