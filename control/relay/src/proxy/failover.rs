//! Trying one centre after another, until one answers or none can.
//!
//! A centre that is passed over for its silence is not cancelled, since it may only be slow. The caller is refused
//! only once no centre can answer (RFC 3261 section 16.7, step 6).

use std::sync::Arc;
use std::time::Duration;

use bluelight_records::{Happening, Kind, Milestone, Outcome, RecordId};
use bluelight_sip::{ClientId, Event, Flow, LoopMark, Message, Name, ServerId, Status};

use super::calls::Call;
use super::setup::{Progress, Setup};
use super::{Proxy, Timer};
use crate::leg::Party;
use crate::route::{Failure, Step, Target};

/// A centre that has said only "100 Trying" gets this many times the silence before the next is tried.
const TRYING_FACTOR: u32 = 3;

/// The most targets for one call, whatever its route says.
const MAX_ATTEMPTS: usize = 32;

/// How long a cancelled call waits to learn whether an answer crossed the CANCEL.
const CANCEL_LIMIT: Duration = Duration::from_secs(2);

impl Proxy {
    /// Offers the call to its next target, if there is one. The present attempt has failed, though it may still
    /// be open.
    pub fn try_next(&mut self, id: RecordId, failure: Option<Failure>) {
        let can_hand_back = failure.is_some() && self.can_hand_back(id);
        let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) else { return };
        let open = setup.targets.as_mut().filter(|_| record.routes.len() < MAX_ATTEMPTS);
        let step = open.and_then(|targets| targets.next(failure));
        // With nowhere else to go, a slow centre is better than none.
        match setup.progress {
            Progress::Offered(client)
                if step.is_none() && (!can_hand_back || self.stack.clients.has_responded(client)) =>
            {
                setup
                    .offers
                    .iter()
                    .for_each(|offer| self.stack.clients.resume(offer.client, &mut self.stack.outbox));
                return self.timers.cancel(Timer::Setup(id));
            }
            Progress::Queued(..) if step.is_none() && (!can_hand_back || self.queues.centre_responds(id)) => {
                return;
            }
            _ => {}
        }
        if let Some(failure) = failure {
            record.set_result(failure.describe());
        }
        match std::mem::replace(&mut setup.progress, Progress::Exhausted) {
            Progress::Offered(client) if self.stack.clients.has_responded(client) => {
                setup.withdraw(client);
                self.stack.cancel(client);
            }
            Progress::Offered(client) => self.stack.clients.pause(client),
            _ => self.queues.leave(id),
        }
        self.timers.cancel(Timer::Setup(id));
        match step {
            // The call was abandoned before it had a route. Its record notes the centre that would have had it.
            _ if setup.cancelled => {
                if let Some(Step::Try(target)) = &step {
                    target.note_in(record, self.stack.timestamp);
                }
                self.conclude(id, Outcome::Abandoned, Status::TERMINATED);
            }
            Some(Step::Try(target)) => self.try_target(id, target, failure),
            Some(Step::Busy) => self.conclude(id, Outcome::Busy, Status::BUSY_EVERYWHERE),
            None => self.last_resort(id),
        }
    }

    fn try_target(&mut self, id: RecordId, target: Target, after: Option<Failure>) {
        let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) else { return };
        target.note_in(record, self.stack.timestamp);
        setup.history.note_all(&target.diversions, after);
        // A plain target isn't given the test URN, and would ring as for a real call.
        let takes_tests =
            self.stack.interworking.forward_test_calls && !self.stack.settings.is_plain(&target.uri);
        if record.kind == Kind::Test && !takes_tests {
            self.answer_test(id);
        } else if !LoopMark::new(record.service.as_str(), target.uri.key()).is_on(&setup.request) {
            self.offer_in_turn(id, target);
        } else if after.is_some() {
            self.try_next(id, Some(Failure::Refused(Status::LOOP)));
        } else {
            // This is our own request, looped back by its centre. The original call will try the alternates.
            setup.progress = Progress::Exhausted;
            record.routes.iter_mut().for_each(|attempt| attempt.result = Some(Status::LOOP.to_string()));
            self.conclude(id, Outcome::Failed, Status::LOOP);
        }
    }

    /// Every target has been tried.
    pub fn last_resort(&mut self, id: RecordId) {
        let can_hand_back = self.can_hand_back(id);
        let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) else { return };
        let is_ringing =
            setup.offers.iter().any(|it| !it.is_withdrawn && self.stack.clients.has_responded(it.client));
        if can_hand_back && !is_ringing {
            self.hand_back(id);
        } else if setup.offers.iter().any(|offer| self.stack.clients.may_succeed(offer.client)) {
            setup
                .offers
                .iter()
                .for_each(|offer| self.stack.clients.resume(offer.client, &mut self.stack.outbox));
        } else if let Some(target) = setup.second_chance() {
            self.try_target(id, target, Some(Failure::Unanswered));
        } else if let Some(refusal) = setup.refusal.take() {
            self.pass_on(id, &refusal, None);
        } else {
            let was_unreachable = record.routes.last().and_then(|last| last.result.as_deref())
                == Some(&Failure::Unreachable.describe());
            let status = if was_unreachable { Status::SERVER_ERROR } else { Status::TIMEOUT };
            self.conclude(id, Outcome::Failed, status);
        }
    }

    /// Whether a call has a server to go back to, and no refusal that its caller can act on.
    fn can_hand_back(&self, id: RecordId) -> bool {
        let Some(Call { dialog, setup: Some(setup), .. }) = self.calls.get(id) else { return false };
        let is_diverted =
            self.stack.servers.request(setup.server).is_some_and(|(_, flow)| flow.wire.is_some());
        is_diverted
            && dialog.initiator == Party::Caller
            && !setup.invites_a_retry()
            && self.hand_backs.has_room()
    }

    /// Ends the relay's part in a call without a word to the caller, and puts its request back on the wire.
    fn hand_back(&mut self, id: RecordId) {
        let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) else { return };
        let (server, request) = (setup.server, Arc::clone(&setup.request));
        record.outcome = Outcome::Failed;
        self.end(id, Some(Happening::HandedBack));
        if let Some(flow) = self.stack.servers.disown(server) {
            self.hand_backs.start(flow, request, &mut self.stack);
        }
    }

    pub fn attempt_event(&mut self, id: RecordId, server: ServerId, client: ClientId, event: Event) {
        if !self.stack.clients.may_succeed(client) {
            self.queues.ended(client, self.stack.now());
        }
        match event {
            Event::Repeated(response, flow) => self.repeat_answer(id, server, &response, &flow),
            Event::Forked(response, flow) => self.dismiss(&response, &flow),
            Event::Response(response, flow) => match response.status() {
                Some(status) if status.is_success() => self.answered(id, client, &response, &flow),
                Some(status) if status.is_final() => self.refused(id, client, status, response),
                _ => self.progressed(id, client, &response, &flow),
            },
            Event::Silent if self.calls.setup(id).is_some_and(|setup| setup.is_offered_to(client)) => {
                self.try_next(id, Some(Failure::Silent));
            }
            Event::Silent => {}
            Event::Failed(Status::TIMEOUT) | Event::Closed => self.attempt_ended(id, client, Failure::Silent),
            Event::Failed(_) => self.attempt_ended(id, client, Failure::Unreachable),
        }
    }

    fn refused(&mut self, id: RecordId, client: ClientId, status: Status, response: Message) {
        let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) else { return };
        if setup.is_offered_to(client) && !setup.cancelled && can_lengthen_session(&setup.request, &response)
        {
            let (call, now) = ((setup.request.call_id(), setup.request.tag(Name::From)), self.stack.now());
            if self.told_to_retry.get(call, now).is_none() {
                self.told_to_retry.insert(call, (), now);
                record.set_result(status);
                return self.pass_on(id, &response, None);
            }
        }
        if status != Status::TERMINATED || setup.is_offered_to(client) {
            setup.note_refusal(response);
        }
        self.attempt_ended(id, client, Failure::Refused(status));
    }

    fn attempt_ended(&mut self, id: RecordId, client: ClientId, failure: Failure) {
        let Some(setup) = self.calls.setup(id) else { return };
        if setup.cancelled {
            if !setup.offers.iter().any(|offer| self.stack.clients.has_responded(offer.client)) {
                self.conclude(id, Outcome::Abandoned, Status::TERMINATED);
            }
        } else if setup.is_offered_to(client) {
            // Another of the centre's servers may still be silent.
            self.stack.clients.pause(client);
            setup.progress = Progress::Exhausted;
            self.try_next(id, Some(failure));
        } else if matches!(setup.progress, Progress::Exhausted) {
            self.last_resort(id);
        }
    }

    fn progressed(&mut self, id: RecordId, client: ClientId, response: &Message, flow: &Flow) {
        self.queues.heard(client);
        let Some(setup) = self.calls.setup(id) else { return };
        let (is_trying, was_ringing) = (response.status() == Some(Status::TRYING), setup.ringing);
        if setup.is_offered_to(client) {
            setup.ringing |= !is_trying;
            if !was_ringing && !setup.cancelled {
                let limit =
                    if is_trying { self.stack.settings.silence * TRYING_FACTOR } else { setup.ring_limit };
                self.timers.set(Timer::Setup(id), self.stack.now() + limit);
            }
        } else if setup.offers.iter().any(|offer| offer.client == client && offer.is_withdrawn) {
            return;
        } else if was_ringing && matches!(setup.progress, Progress::Offered(_)) {
            // A centre that was passed over has spoken, but the call is already ringing at another.
            setup.withdraw(client);
            return self.stack.cancel(client);
        }
        if !is_trying {
            self.pass_on(id, response, Some(flow));
            if !was_ringing {
                self.save(id, Milestone::Alerting);
            }
        }
    }

    pub fn setup_overdue(&mut self, id: RecordId) {
        let Some(setup) = self.calls.setup(id) else { return };
        match setup.progress {
            Progress::Routing => {
                let uri = self.default_route.clone();
                let why = "no route was found in time".to_owned();
                let target = Target {
                    uri,
                    name: None,
                    why,
                    is_default: true,
                    ring_limit: None,
                    diversions: Vec::new(),
                };
                setup.targets = Some(Box::new([target].into_iter()));
                self.try_next(id, None);
            }
            _ if setup.cancelled => self.conclude(id, Outcome::Abandoned, Status::TERMINATED),
            Progress::Queued(..) => self.waited(id),
            _ => {
                let failure = if setup.ringing { Failure::Unanswered } else { Failure::Silent };
                self.try_next(id, Some(failure));
            }
        }
    }

    /// The initiator has given up before an answer.
    pub fn abandon(&mut self, id: RecordId) {
        let Some(setup) = self.calls.setup(id).filter(|setup| !setup.cancelled) else { return };
        setup.cancelled = true;
        self.queues.leave(id);
        for offer in &setup.offers {
            self.queues.abandoned(offer.client);
            self.stack.cancel(offer.client);
        }
        let Setup { server, progress, offers, .. } = &*setup;
        if matches!(progress, Progress::Routing) {
            // The call stays until its route comes, so that its record has a location and a centre.
            self.stack.reply(*server, Status::TERMINATED);
        } else if offers.iter().any(|offer| self.stack.clients.has_responded(offer.client)) {
            self.timers.set(Timer::Setup(id), self.stack.now() + CANCEL_LIMIT);
        } else {
            self.conclude(id, Outcome::Abandoned, Status::TERMINATED);
        }
    }
}

/// Whether `refusal` asks for a longer session timer, and the caller knows how to ask again (RFC 4028 section 7.3).
fn can_lengthen_session(request: &Message, refusal: &Message) -> bool {
    let mut options = request.list(Name::Supported).chain(request.list(Name::Require));
    // Behind a proxy, Session-Expires may be the proxy's.
    let wrote_the_interval = request.get(Name::SessionExpires).is_some() && request.vias().count() == 1;
    refusal.status() == Some(Status::INTERVAL_TOO_SMALL)
        && refusal.get(Name::MinSe).is_some()
        && (wrote_the_interval || options.any(|option| option.eq_ignore_ascii_case("timer")))
}
