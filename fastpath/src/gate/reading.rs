//! What a worker does while the engine reads: it can't touch frames yet, so it notes what is to be done.

use std::ops::Range;
use std::time::Duration;

use bluelight_classifier::outcome::OutcomeReport;
use bluelight_classifier::rejection::acknowledges_rejection;
use bluelight_classifier::triage::call_digest;
use bluelight_classifier::wire::Tcp;
use bluelight_classifier::{
    Class, Custody, Doubt, Fairness, Flow, FrameId, Observer, Rank, Reason, Ruling, Seen, Side, Ticket,
    Transport, Watcher,
};

use super::Backplane;
use super::witness::Witness;
use crate::handoff::{Diversion, Handoff};
use crate::{HandoffMode, Overload, Settings, Shedding, lock};

/// The frames of datagrams that have been read, and what is to be done with each.
pub(super) struct Decisions {
    pub frames: Vec<FrameId>,
    pub list: Vec<(Range<usize>, Decision)>,
}

#[derive(Clone, Copy)]
pub(super) enum Decision {
    /// Not SIP.
    Pass(Side),
    Rule(Ruling, Ticket),
    Absorb,
    /// The control process has taken the message.
    Diverted(Ruling),
}

impl Decisions {
    pub fn with_capacity(frames: usize) -> Self {
        Self { frames: Vec::with_capacity(frames), list: Vec::with_capacity(frames) }
    }

    #[inline]
    pub fn push(&mut self, frames: impl IntoIterator<Item = FrameId>, decision: Decision) {
        let start = self.frames.len();
        self.frames.extend(frames);
        self.list.push((start..self.frames.len(), decision));
    }
}

/// What a message asks for the frames that carried it.
pub(super) enum Claim {
    Absorb,
    Divert(Diversion),
}

pub(super) struct Reading<'a, W> {
    pub backplane: &'a Backplane,
    pub settings: &'a Settings,
    pub overload: &'a Overload,
    pub watcher: &'a W,
    pub handoff: &'a mut Handoff,
    pub witness: &'a mut Witness,
    pub decisions: &'a mut Decisions,
    pub now: Duration,
    pub claim: Option<Claim>,
    /// That of the last message, until its frames come.
    pub ticket: Ticket,
    /// Whether messages may have to wait for the limit.
    pub is_contended: bool,
    /// False for what the control process has handed back, and on a tap.
    pub may_divert: bool,
}

impl<W: Watcher> Observer for Reading<'_, W> {
    #[inline]
    fn message(&mut self, seen: &Seen) {
        let (rules, suspicion) = (&self.settings.rules, &self.overload.suspicion);
        self.ticket = self.backplane.senders.assess(seen, rules, suspicion, self.is_contended, self.now);
        if self.settings.policy.limit.is_some() {
            self.note_under_a_limit(seen);
        }
        if seen.verdict.class != Class::Normal || seen.rank == Rank::Unproven {
            self.look_closer(seen);
        }
    }

    #[inline]
    fn segment(&mut self, flow: &Flow, tcp: &Tcp, side: Side) {
        self.backplane.senders.note_segment(flow, tcp, side, &self.settings.rules);
    }

    #[inline]
    fn frames(&mut self, frames: &[FrameId], side: Side, ruling: Option<&Ruling>) {
        let ticket = std::mem::take(&mut self.ticket);
        let decision = match (self.claim.take(), ruling) {
            (Some(Claim::Divert(diversion)), Some(ruling)) => {
                return self.handoff.hold(diversion, frames, ruling, ticket);
            }
            (Some(Claim::Absorb), _) => Decision::Absorb,
            (_, Some(ruling)) => {
                let (rules, suspicion) = (&self.settings.rules, &self.overload.suspicion);
                Decision::Rule(
                    *ruling,
                    self.backplane.senders.for_frames(ruling, ticket, rules, suspicion, self.now),
                )
            }
            (_, None) => Decision::Pass(side),
        };
        self.decisions.push(frames.iter().copied(), decision);
    }
}

impl<W: Watcher> Reading<'_, W> {
    #[inline]
    fn note_under_a_limit(&self, seen: &Seen) {
        if seen.side == Side::Core
            && let Some(call_id) = seen.message.call_id()
        {
            self.watcher.note_answered(call_digest(call_id), self.now);
        }
        if self.overload.auto_limit.is_some() {
            self.backplane.auto_limit.heard(seen, self.now);
        }
    }

    #[inline(never)]
    fn look_closer(&mut self, seen: &Seen) {
        let rules = &self.settings.rules;
        if seen.verdict.class.is_urgent() {
            let payer = match self.ticket {
                Ticket { proves: true, .. } => Some(seen.payer),
                Ticket { dials: true, doubt: Some(Doubt::Unknown), .. } => Some(Fairness::UNKNOWN_PAYER),
                _ => None,
            };
            if let Some((call, payer)) = seen.call.zip(payer) {
                self.backplane.memory.set_payer(rules, call.key, payer);
            }
            lock(&self.backplane.watchlist).follow_for(payer, seen, rules, self.watcher);
            let tell = |report: &OutcomeReport, sender| self.handoff.tell_outcome(report, sender, self.now);
            self.witness.record(seen, self.ticket.doubt.is_some(), rules, self.backplane, self.now, tell);
        }
        let from_caller = seen.side == Side::Access && seen.flow.transport == Transport::Udp;
        if from_caller
            && self.settings.shedding != Shedding::Drop
            && seen.rank == Rank::Unproven
            && acknowledges_rejection(seen.message)
        {
            self.claim = Some(Claim::Absorb);
            return;
        }
        if !self.handoff.is_configured() {
            return;
        }

        let sender = rules.fairness().sender(seen.payer);
        let custody = seen.call.map_or(Custody::Open, |call| call.custody);
        // A call's first message decides whether the control process or the servers get it.
        let opens = seen.call.filter(|_| seen.message.opens_call()).map(|call| call.key);
        let is_for_control = match custody {
            Custody::Control => true,
            Custody::Wire => false,
            Custody::Open if seen.message.opens_call() => {
                self.settings.handoff == HandoffMode::Divert && seen.verdict.reason == Reason::RequestUri
            }
            Custody::Open => crate::handoff::is_routed_through_control(seen.message),
        };
        let diversion = (from_caller && is_for_control && self.may_divert)
            .then(|| self.handoff.divert(seen, sender, opens, self.ticket.doubt, self.now))
            .flatten();
        if let Some(key) = opens.filter(|_| seen.side == Side::Access) {
            self.backplane
                .memory
                .set_custody(key, if diversion.is_some() { Custody::Control } else { Custody::Wire });
        }
        match diversion {
            Some(diversion) => self.claim = Some(Claim::Divert(diversion)),
            None if seen.call.is_some() && seen.verdict.class != Class::Priority => {
                self.handoff.observe(seen, sender, self.now)
            }
            None => {}
        }
    }
}

/// Follows what the control process sends: its media, its outcome, and the tag that a real caller will repeat.
pub(super) struct Following<'a, W> {
    pub backplane: &'a Backplane,
    pub settings: &'a Settings,
    pub watcher: &'a W,
    pub witness: &'a mut Witness,
    pub now: Duration,
}

impl<W: Watcher> Observer for Following<'_, W> {
    fn message(&mut self, seen: &Seen) {
        self.backplane.senders.learn(seen, &self.settings.rules);
        if seen.verdict.class.is_urgent() {
            lock(&self.backplane.watchlist).follow(seen, &self.settings.rules, self.watcher);
            self.witness.record(seen, false, &self.settings.rules, self.backplane, self.now, |_, _| {});
        }
    }
}
