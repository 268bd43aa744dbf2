//! From a message to its report: the verdict, the counters and the observer.

use std::time::Duration;

use super::arrival::Sighting;
use super::calls::{Calls, Standing};
use super::stream::{Direction, Event, Part, Promotion, Wrapping};
use super::{Call, Counters, FrameId, Observer, Rank, Seen};
use crate::sip::Message;
use crate::{Carrier, Class, Flow, Origin, Reason, Rules, Verdict};

/// How a message came.
#[derive(Clone, Copy)]
pub(super) struct Carriage<'a> {
    /// The first and the last frame.
    pub frames: [FrameId; 2],
    pub whole: bool,
    pub link_header: Option<&'a [u8]>,
    /// Of a message that came in a wrapper.
    pub origin: Option<&'a Origin>,
}

pub(super) struct Judge<'a> {
    pub rules: &'a Rules,
    pub calls: &'a Calls,
    pub counters: &'a mut Counters,
}

impl Judge<'_> {
    #[inline(always)]
    pub fn report(
        &mut self,
        sighting: &Sighting,
        carriage: Carriage,
        observer: &mut impl Observer,
    ) -> (Class, Rank) {
        let (class, rank, _) = self.report_call(sighting, carriage, observer);
        (class, rank)
    }

    #[inline(always)]
    fn report_call(
        &mut self,
        sighting: &Sighting,
        carriage: Carriage,
        observer: &mut impl Observer,
    ) -> (Class, Rank, Option<Call>) {
        let standing = self.calls.judge(self.rules, sighting, self.counters);
        let (verdict, rank, call) = match &standing {
            Standing::Ordinary(rank) => (&Verdict::NORMAL, *rank, None),
            Standing::Judged(verdict, rank, call) => (verdict, *rank, *call),
        };
        let (
            Sighting { message, flow, payer, side, .. },
            Carriage { frames: [first_frame, frame], whole, link_header, origin },
        ) = (*sighting, carriage);
        self.counters.messages[verdict.class.index()] += 1;
        self.counters.untrusted_claims += u64::from(verdict.reason == Reason::UntrustedClaim);
        self.counters.partial_messages += u64::from(!whole);
        let seen =
            Seen { message, verdict, rank, call, flow, payer, side, frame, first_frame, whole, link_header };
        match origin {
            Some(origin) => observer.unwrapped(&seen, origin),
            None => observer.message(&seen),
        }
        (verdict.class, rank, call)
    }

    pub fn stream_event(
        &mut self,
        Direction { flow, payer, side }: Direction,
        promotion: &mut Promotion,
        event: Event,
        now: Duration,
        observer: &mut impl Observer,
    ) {
        let (part, bytes, frames) = match event {
            Event::Message(part, bytes, frames, None) => (part, bytes, frames),
            Event::Message(Part::Compressed, ..) => return observer.compressed(),
            Event::Message(_, record, frames, Some(Wrapping::Hep)) => {
                self.hep(record, frames, now, observer);
                return;
            }
            Event::Message(part, bytes, frames, Some(Wrapping::WebSocket)) => {
                let Flow { source, destination, .. } = flow;
                let origin = Origin { source, destination, carrier: Carrier::WebSocket, time: None };
                let class = self.copy(&origin, bytes, frames, part == Part::Whole, now, observer);
                self.counters.oversized_messages += u64::from(class.is_some() && part == Part::Oversized);
                return;
            }
            Event::Gap => return self.counters.stream_gaps += 1,
        };
        let message = &mut Message::blank();
        let Some(()) = message.read(bytes) else { return };
        let sighting = Sighting { message, flow: &flow, payer, side, now };
        let (class, call) = match part {
            Part::Glimpse => self.glimpse(&sighting),
            _ => {
                self.counters.oversized_messages += u64::from(part == Part::Oversized);
                let carriage =
                    Carriage { frames, whole: part == Part::Whole, link_header: None, origin: None };
                let (class, _, call) = self.report_call(&sighting, carriage, observer);
                (class, call)
            }
        };
        if class.is_urgent() {
            promotion.note(class, call, now);
        }
    }

    /// The class of a message whose rest is still to come. The servers may answer once its headers are
    /// there, so from then on its call is followed.
    fn glimpse(&mut self, sighting: &Sighting) -> (Class, Option<Call>) {
        if sighting.message.header_length().is_none() {
            let evidence = self.rules.evidence(sighting.message, sighting.flow.source.ip());
            return (evidence.map_or(Class::Normal, |verdict| verdict.class), None);
        }
        match self.calls.judge(self.rules, sighting, self.counters) {
            Standing::Ordinary(_) => (Class::Normal, None),
            Standing::Judged(verdict, _, call) => (verdict.class, call),
        }
    }
}
