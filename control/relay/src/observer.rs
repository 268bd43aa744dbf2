//! Calls that stay on the wire. The relay sends nothing, and records where each would have gone.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bluelight_classifier::handoff::OutcomeReport;
use bluelight_classifier::outcome::Outcome as WireOutcome;
use bluelight_classifier::{Class, ServiceUrn};
use bluelight_records::{Happening, Kind, Milestone, Outcome, Record, RecordId};
use bluelight_sip::admission::crowded_out;
use bluelight_sip::{Branch, Draft, Flow, Message, Name, Server, Status, Timers, Transport};

use crate::dialog::CALL_LIMIT;
use crate::new_call::Dialled;
use crate::output::Output;
use crate::recent::Recent;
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

/// An [`OutcomeReport`] has only this much of a Call-ID.
const REPORTED_CALL_ID: usize = 128;

/// Keyed hashes of the start of a Call-ID, and of all of it with the caller's tag.
type Key = (u64, u64);

#[derive(Default)]
pub(crate) struct Observer {
    /// Each call's record, and its key in `by_dialog`.
    calls: HashMap<RecordId, (Box<Record>, Key)>,
    by_dialog: BTreeMap<Key, RecordId>,
    /// The outcomes of the calls that have just ended, whose reports may still come.
    ended: Recent<Outcome>,
    hasher: RandomState,
    routing: usize,
    timers: Timers<RecordId>,
}

impl Observer {
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn observe(&mut self, stack: &mut Stack, message: Message, flow: &Flow) {
        let call_id = message.call_id().as_bytes();
        let start = self.hasher.hash_one(&call_id[..call_id.len().min(REPORTED_CALL_ID)]);
        let [from, to] =
            [Name::From, Name::To].map(|name| (start, self.hasher.hash_one((call_id, message.tag(name)))));
        if let Some(&id) = self.by_dialog.get(&from) {
            self.observe_later(stack, id, &message, Happening::CallerHungUp);
        } else if let Some(&id) = self.by_dialog.get(&to) {
            self.observe_later(stack, id, &message, Happening::CentreHungUp);
        } else if message.status().is_none() && Branch::of(&message).is_none() {
            self.observe_first(stack, message, flow, from);
        }
    }

    fn observe_first(&mut self, stack: &mut Stack, request: Message, flow: &Flow, key: Key) {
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
        match message.status().filter(|_| is_first) {
            Some(status) if !status.is_final() => self.timers.set(id, stack.now() + RESPONSE_LIMIT),
            Some(status) if matches!(status.code(), 401 | 407) => {
                self.timers.set(id, stack.now() + SILENCE_LIMIT)
            }
            Some(status) if status.is_success() => self.settle(stack, id, Outcome::Answered),
            Some(Status::TERMINATED) => self.settle(stack, id, Outcome::Abandoned),
            Some(_) => self.settle(stack, id, Outcome::Failed),
            None if message.status().is_none() && message.is("BYE") && record.ended.is_none() => {
                record.note(stack.timestamp, bye);
                let outcome = record.outcome;
                self.finish(stack, id, outcome);
            }
            None => {}
        }
    }

    /// Takes the fast path's word on a call. It sees silence, and calls whose copies it had to leave out.
    pub fn reported(&mut self, stack: &mut Stack, report: &OutcomeReport) {
        let outcome = match report.outcome {
            WireOutcome::Answered => Outcome::Answered,
            WireOutcome::Abandoned => Outcome::Abandoned,
            WireOutcome::Refused | WireOutcome::Unanswered => Outcome::Failed,
        };
        let start = self.hasher.hash_one(report.call_id);
        let open = self.by_dialog.range((start, 0)..=(start, u64::MAX)).next().map(|(_, id)| *id);
        let known = match open.and_then(|id| self.calls.get(&id)) {
            Some((record, _)) if record.outcome == Outcome::Calling => {
                return self.settle(stack, record.id, outcome);
            }
            Some((record, _)) => Some(record.outcome),
            None => self.ended.get(start, stack.now()),
        };
        // A record ends at the first refusal, though another of a proxy's tries may then be answered.
        let is_news = known.is_none_or(|known| outcome == Outcome::Answered && known != outcome);
        if is_news && report.class == Class::Emergency {
            record_unseen(stack, report, outcome);
        }
    }

    /// Gives a call its outcome, unless it has one.
    fn settle(&mut self, stack: &mut Stack, id: RecordId, outcome: Outcome) {
        let Some((record, _)) = self.calls.get_mut(&id).filter(|(it, _)| it.outcome == Outcome::Calling)
        else {
            return;
        };
        record.answered = (outcome == Outcome::Answered).then_some(stack.timestamp);
        if record.answered.is_some() && record.kind != Kind::Message && record.ended.is_none() {
            record.outcome = outcome;
            self.timers.set(id, stack.now() + CALL_LIMIT);
            stack.save(*record.clone(), None, Milestone::Answered);
        } else {
            self.finish(stack, id, outcome);
        }
    }

    /// The call is over, though its record may still wait for its route.
    fn finish(&mut self, stack: &mut Stack, id: RecordId, outcome: Outcome) {
        let Some((record, _)) = self.calls.get_mut(&id) else { return };
        (record.outcome, record.ended) = (outcome, Some(stack.timestamp));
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
        self.ended.insert(key.0, record.outcome, stack.now());
        stack.save(*record, None, Milestone::Ended);
    }
}

/// Records a call of which only the report came. It has a caller, but no place.
fn record_unseen(stack: &mut Stack, report: &OutcomeReport, outcome: Outcome) {
    let mut request = Draft::request("INVITE", ServiceUrn::SOS.as_str());
    request.add(Name::CallId, String::from_utf8_lossy(report.call_id));
    request.add(Name::From, format_args!("<sip:{}>", String::from_utf8_lossy(report.caller)));
    let Ok(request) = Message::parse(request.finish()) else { return };
    let (flow, trusted) = (
        Flow::new(Transport::Udp, report.destination, report.source),
        stack.rules.trusts(report.source.ip()),
    );
    let mut record = stack.new_record(&request, &flow, trusted, Dialled::service(ServiceUrn::SOS));
    (record.observed, record.started) =
        (true, stack.timestamp.checked_sub(report.age).unwrap_or(stack.timestamp));
    stack.save(record.clone(), None, Milestone::Started);
    record.outcome = outcome;
    if outcome == Outcome::Answered {
        record.answered = Some(stack.timestamp);
        stack.save(record.clone(), None, Milestone::Answered);
        record.note(stack.timestamp, Happening::Forgotten);
    }
    record.close(stack.timestamp);
    stack.save(record, None, Milestone::Ended);
}
