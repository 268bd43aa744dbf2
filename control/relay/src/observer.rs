//! Calls that stay on the wire. The relay sends nothing, and records where each would have gone.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bluelight_records::{Happening, Milestone, Outcome, Record, RecordId};
use bluelight_sip::admission::crowded_out;
use bluelight_sip::{Branch, Flow, Message, Name, Server, Status, Timers};

use crate::dialog::CALL_LIMIT;
use crate::new_call::Dialled;
use crate::output::Output;
use crate::route::{Route, RouteRequest, Step};
use crate::stack::Stack;

/// The most calls that are observed.
const CAPACITY: usize = 100_000;

/// The most routes that are looked up at once. Past it, a record has no location and no centre.
const MAX_ROUTING: usize = 1024;

/// How long to watch a call for a first response, or for its second try after a challenge. It is a little past
/// Timer B, at which the caller gives up.
const SILENCE_LIMIT: Duration = Duration::from_secs(40);

/// How long to watch a call that has had a response for its final one.
const RESPONSE_LIMIT: Duration = Duration::from_secs(600);

/// How long a call that ended waits for its route, so that its record has one.
const ROUTING_LIMIT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Observer {
    /// Each call's record, and its key in `by_dialog`.
    calls: HashMap<RecordId, (Box<Record>, u64)>,
    /// By a keyed hash of the Call-ID and the caller's tag.
    by_dialog: HashMap<u64, RecordId>,
    hasher: RandomState,
    routing: usize,
    timers: Timers<RecordId>,
}

impl Observer {
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn observe(&mut self, stack: &mut Stack, message: Message, flow: &Flow) {
        let [from, to] =
            [Name::From, Name::To].map(|name| self.hasher.hash_one((message.call_id(), message.tag(name))));
        if let Some(&id) = self.by_dialog.get(&from) {
            self.observe_later(stack, id, &message, Happening::CallerHungUp);
        } else if let Some(&id) = self.by_dialog.get(&to) {
            self.observe_later(stack, id, &message, Happening::CentreHungUp);
        } else if message.status().is_none() && Branch::of(&message).is_none() {
            self.observe_first(stack, message, flow, from);
        }
    }

    fn observe_first(&mut self, stack: &mut Stack, request: Message, flow: &Flow, key: u64) {
        let starts_one = (request.is("INVITE") || request.is("MESSAGE")) && request.tag(Name::To).is_empty();
        let Some((dialled, _)) = Dialled::of(&request, flow.peer.ip(), &stack.rules).filter(|_| starts_one)
        else {
            return;
        };
        // One that is on its way to the relay's own listener will be taken there.
        let addressee = Server { transport: flow.transport, address: flow.local };
        if stack.clients.flow_to(addressee).is_some_and(|to| to.local == flow.local) {
            return;
        }
        if self.calls.len() >= CAPACITY {
            let by_source =
                self.calls.iter().filter_map(|(id, (record, _))| Some((record.source?.ip().into(), *id)));
            for id in crowded_out(by_source) {
                self.end(stack, id, Some(Happening::Forgotten));
            }
        }
        let trusted = stack.rules.trusts(flow.peer.ip());
        let record = Record { observed: true, ..stack.new_record(&request, flow, trusted, dialled) };
        if self.routing < MAX_ROUTING {
            self.routing += 1;
            let question =
                RouteRequest { record: record.clone(), request: Arc::new(request), source: flow.peer };
            stack.outputs.push_back(Output::Route(Box::new(question)));
        }
        stack.save(record.clone(), None, Milestone::Started);
        self.timers.set(record.id, stack.now() + SILENCE_LIMIT);
        self.by_dialog.insert(key, record.id);
        self.calls.insert(record.id, (Box::new(record), key));
    }

    /// `bye` is what has happened if the message is a BYE.
    fn observe_later(&mut self, stack: &mut Stack, id: RecordId, message: &Message, bye: Happening) {
        let Some((record, _)) = self.calls.get_mut(&id) else { return };
        let is_first = record.outcome == Outcome::Calling && (message.is("INVITE") || message.is("MESSAGE"));
        match message.status() {
            Some(status) if is_first && status.is_success() => {
                (record.outcome, record.answered) = (Outcome::Answered, Some(stack.timestamp));
                if message.is("INVITE") {
                    self.timers.set(id, stack.now() + CALL_LIMIT);
                    return stack.save(*record.clone(), None, Milestone::Answered);
                }
            }
            Some(status) if is_first && !status.is_final() => {
                return self.timers.set(id, stack.now() + RESPONSE_LIMIT);
            }
            Some(status) if is_first && matches!(status.code(), 401 | 407) => {
                return self.timers.set(id, stack.now() + SILENCE_LIMIT);
            }
            Some(Status::TERMINATED) if is_first => record.outcome = Outcome::Abandoned,
            Some(_) if is_first => record.outcome = Outcome::Failed,
            None if message.is("BYE") && record.ended.is_none() => record.note(stack.timestamp, bye),
            _ => return,
        }
        record.ended = Some(stack.timestamp);
        if record.location.is_some() {
            self.end(stack, id, None);
        } else {
            self.timers.set(id, stack.now() + ROUTING_LIMIT);
        }
    }

    /// Notes where a call would have gone first.
    pub fn routed(&mut self, stack: &mut Stack, id: RecordId, mut route: Route) {
        self.routing -= 1;
        let Some((record, _)) = self.calls.get_mut(&id) else { return };
        record.location = route.location;
        if let Some(Step::Try(target)) = route.targets.next(None) {
            target.note_in(record, stack.timestamp);
        }
        match record.ended {
            Some(_) => self.end(stack, id, None),
            None => stack.save(*record.clone(), None, Milestone::Changed),
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    pub fn run_timers(&mut self, stack: &mut Stack) {
        while let Some(id) = self.timers.pop_due(stack.now()) {
            self.end(stack, id, Some(Happening::TimedOut));
        }
    }

    /// Stops observing a call. If its own end was not seen, its record says `why`.
    fn end(&mut self, stack: &mut Stack, id: RecordId, why: Option<Happening>) {
        let Some((mut record, key)) = self.calls.remove(&id) else { return };
        self.by_dialog.remove(&key);
        self.timers.cancel(id);
        if let Some(why) = why.filter(|_| record.ended.is_none()) {
            record.note(stack.timestamp, why);
        }
        record.close(stack.timestamp);
        stack.save(*record, None, Milestone::Ended);
    }
}
