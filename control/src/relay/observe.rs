//! Calls that stay on the wire. The relay sends nothing, and records where each would have gone.

use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::Class;
use bytes::Bytes;

use super::dialog::MAX_SIDE_ENQUIRIES;
use super::leg::{Leg, Side};
use super::plan::{Itinerary, Step};
use super::setup::Demand;
use super::{Milestone, Relay, Timer};
use crate::flow::{Flow, Server};
use crate::records::{Outcome, RecordId};
use crate::sip::{Message, Name, Status};
use crate::transaction::Branch;

/// How long to watch a call for its final response.
const RESPONSE_LIMIT: Duration = Duration::from_secs(600);

/// How long a call that ended waits for its plan, so that its record has one.
const PLAN_LIMIT: Duration = Duration::from_secs(10);

impl Relay {
    /// Takes the fast path's copy of a message, which went along `flow` from its peer.
    pub fn observe(&mut self, bytes: Bytes, flow: &Flow) {
        let Ok(message) = Message::parse(bytes) else { return };
        self.hand_backs.observe(&message);
        let known = [Name::From, Name::To].into_iter().find_map(|name| {
            Some((self.calls.with_leg(message.call_id(), message.tag(name))?.0, name == Name::From))
        });
        match known {
            Some((id, from_caller)) => self.observe_later(id, &message, from_caller),
            None if message.status().is_none() && Branch::of(&message).is_none() => {
                self.observe_first(message, flow)
            }
            None => {}
        }
    }

    fn observe_first(&mut self, request: Message, flow: &Flow) {
        let starts_one = (request.is("INVITE") || request.is("MESSAGE")) && request.tag(Name::To).is_empty();
        let verdict = self.rules.judge(request.bytes(), flow.peer.ip()).filter(|_| starts_one);
        let Some(verdict) = verdict.filter(|verdict| matches!(verdict.class, Class::Emergency | Class::Test))
        else {
            return;
        };
        // One that is on its way to the relay's own listener will be taken there.
        let addressee = Server { transport: flow.transport, address: flow.local };
        if self.clients.flow_to(addressee).is_some_and(|to| to.local == flow.local) {
            return;
        }
        let mut call = self.new_call(&request, flow, Demand::of(&verdict, &request, &self.rules));
        call.record.observed = true;
        self.timers.set(Timer::Expiry(call.record.id), self.outbox.now + RESPONSE_LIMIT);
        let leg = Leg::to_sender(&request, flow);
        if self.side_enquiries < MAX_SIDE_ENQUIRIES {
            self.side_enquiries += 1;
            self.enquire(call, leg, Arc::new(request));
        } else {
            self.follow(call, leg);
        }
    }

    fn observe_later(&mut self, id: RecordId, message: &Message, from_caller: bool) {
        let Some(call) = self.calls.get_mut(id).filter(|call| call.record.observed) else { return };
        let (record, expires) = (&mut call.record, call.dialog.expires);
        let is_first = record.outcome == Outcome::Calling && (message.is("INVITE") || message.is("MESSAGE"));
        match message.status().filter(|status| status.is_final()) {
            Some(status) if is_first && status.is_success() => {
                (record.outcome, record.answered) = (Outcome::Answered, Some(self.timestamp));
                if message.is("INVITE") {
                    self.timers.set(Timer::Expiry(id), self.instant_of(expires));
                    return self.save(id, Milestone::Answered);
                }
            }
            Some(Status::TERMINATED) if is_first => record.outcome = Outcome::Abandoned,
            Some(_) if is_first => record.outcome = Outcome::Failed,
            None if message.status().is_none() && message.is("BYE") && record.ended.is_none() => {
                let side = if from_caller { Side::Caller } else { Side::Centre };
                record.note(self.timestamp, side.hanging_up());
            }
            _ => return,
        }
        record.ended = Some(self.timestamp);
        if record.location.is_some() {
            self.end(id, None);
        } else {
            self.timers.set(Timer::Expiry(id), self.outbox.now + PLAN_LIMIT);
        }
    }

    /// Notes the first target of an observed call's plan.
    pub(super) fn note_route(&mut self, id: RecordId, mut itinerary: Box<dyn Itinerary>) {
        let Some(call) = self.calls.get_mut(id).filter(|call| call.record.observed) else { return };
        if let Some(Step::Try(target)) = itinerary.next(None) {
            call.record.tries(&target, self.timestamp);
        }
        if call.record.ended.is_some() { self.end(id, None) } else { self.save(id, Milestone::Changed) }
    }
}
