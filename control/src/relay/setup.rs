//! Setting a call up: waiting for its plan, trying one target after another, and giving up.

use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::{CallerId, Class, Rules, ServiceUrn, Verdict};

use super::calls::{Call, Dialog};
use super::intake::{Arrival, Reception};
use super::keep::Kept;
use super::leg::{Leg, Side};
use super::mask::Mask;
use super::offer::{self, History};
use super::plan::{Enquiry, Failure, Itinerary, Plan, Step, Target};
use super::windows::Line;
use super::{Cancellable, Milestone, Output, Relay, Timer};
use crate::flow::Flow;
use crate::profile::identify;
use crate::records::{Attempt, Happening, Kind, Outcome, Record, RecordId, clipped};
use crate::sip::{Message, Name, Sdp, Status};
use crate::transaction::{ClientId, Event, ServerId};

/// Longer than the deadlines for location and LoST servers together. After it, the default route is taken.
const PLANNING_LIMIT: Duration = Duration::from_secs(6);

/// How long a cancelled call waits to learn whether an answer crossed the CANCEL.
const CANCEL_LIMIT: Duration = Duration::from_secs(2);

/// A centre that has said only "100 Trying" gets this many times the silence before the next is tried.
const TRYING_FACTOR: u32 = 3;

/// The most targets for one call, whatever its itinerary says.
const MAX_ATTEMPTS: usize = 32;

/// How long the relay follows a call.
pub(super) const CALL_LIMIT: Duration = Duration::from_secs(12 * 3600);

/// What a caller asked for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    pub service: ServiceUrn,
    pub is_test: bool,
    pub withholds: bool,
}

impl Demand {
    pub fn of(verdict: &Verdict, request: &Message, rules: &Rules) -> Self {
        let is_test = verdict.class == Class::Test;
        // Once an earlier proxy has put the URN in the Request-URI, only To says what was dialled.
        let caller_id = verdict.caller_id.or_else(|| {
            let dialled = Some(request.address(Name::To).uri).filter(|to| *to != request.uri())?;
            rules.judge(format!("INVITE {dialled} SIP/2.0\r\n\r\n").as_bytes(), [0; 4].into())?.caller_id
        });
        let general = if is_test { ServiceUrn::TEST_SOS } else { ServiceUrn::SOS };
        Self {
            service: verdict.service.unwrap_or(general),
            is_test,
            withholds: caller_id == Some(CallerId::Withheld),
        }
    }
}

pub(super) struct Setup {
    pub server: ServerId,
    pub request: Arc<Message>,
    pub trusted: bool,
    /// Once the plan has come.
    itinerary: Option<Box<dyn Itinerary>>,
    /// The transaction with the present target.
    pub attempt: Option<ClientId>,
    /// The transaction with each target so far, and the target's place among the record's routes.
    pub attempts: Vec<(ClientId, usize)>,
    pub ring_limit: Duration,
    pub ringing: bool,
    pub history: History,
    /// The refusal to pass on if every target fails.
    refusal: Option<Message>,
    cancelled: bool,
}

impl Setup {
    pub fn new(arrival: &Arrival, ring_limit: Duration) -> Box<Self> {
        Box::new(Self {
            server: arrival.server,
            request: Arc::clone(&arrival.request),
            trusted: arrival.trusted,
            itinerary: None,
            attempt: None,
            attempts: Vec::new(),
            ring_limit,
            ringing: false,
            history: History::default(),
            refusal: None,
            cancelled: false,
        })
    }

    /// Whether a target has refused in a way that the caller can act on.
    fn invites_a_retry(&self) -> bool {
        self.refusal.as_ref().and_then(Message::status).is_some_and(Status::invites_a_retry)
    }
}

impl Relay {
    /// Starts an emergency call whose transaction is open.
    pub(super) fn begin(&mut self, arrival: Arrival, demand: Demand) -> Reception {
        let mut call = self.new_call(&arrival.request, &arrival.flow, demand);
        let (id, mut leg) = (call.record.id, Leg::to_sender(&arrival.request, &arrival.flow));
        if self.settings.keep_connection && call.record.kind == Kind::Call {
            call.dialog.kept = Some(Kept::default());
            leg.sdp = Sdp::of(&arrival.request);
        }
        let renamed = offer::presented_from(&*self.profile, &call.record, &arrival.request).is_some();
        call.dialog.anchored =
            call.dialog.kept.is_some() || call.dialog.mask.is_some() || renamed || demand.is_test;
        call.setup = Some(Setup::new(&arrival, self.settings.ring_limit));
        self.enquire(call, leg, arrival.request);
        self.timers.set(Timer::Setup(id), self.outbox.now + PLANNING_LIMIT);
        Reception::Taken
    }

    pub(super) fn new_call(&self, request: &Message, flow: &Flow, demand: Demand) -> Call {
        let (id, source) = (RecordId::new(self.timestamp), flow.peer.ip());
        let mut caller = identify(&*self.profile, request, source, self.rules.trusts(source));
        caller.withheld = demand.withholds;
        let mask = demand.withholds.then(|| Arc::new(Mask::new(request, &caller)));
        let [emergency_call_id, incident_id] =
            offer::identifiers(request, id, &self.settings.element, mask.is_some());
        let kind = match demand.is_test {
            true => Kind::Test,
            false if request.is("INVITE") => Kind::Call,
            false => Kind::Message,
        };
        let record = Record {
            id,
            kind,
            observed: false,
            call_id: clipped(request.call_id()),
            emergency_call_id,
            incident_id,
            service: demand.service,
            started: self.timestamp,
            answered: None,
            ended: None,
            outcome: Outcome::Calling,
            held: false,
            source: Some(flow.peer),
            transport: flow.transport,
            caller,
            location: None,
            later_location: None,
            centre: None,
            routes: Vec::new(),
            events: Vec::new(),
            acquisitions: Vec::new(),
        };
        let line = Line::of(request, flow, self.profile.service_number(demand.service));
        let mut dialog = Dialog::new(Side::Caller, line, self.after(CALL_LIMIT), request.bytes().len());
        dialog.mask = mask;
        Call { record, dialog, setup: None }
    }

    /// Starts to follow a call, and asks where it should go.
    pub(super) fn enquire(&mut self, call: Call, leg: Leg, request: Arc<Message>) {
        let enquiry = Enquiry { record: call.record.clone(), request, source: call.dialog.line.flow.peer };
        self.outputs.push_back(Output::Route(Box::new(enquiry)));
        self.follow(call, leg);
    }

    /// Starts to follow a call, whose initiator is at the end of `leg`.
    pub(super) fn follow(&mut self, call: Call, leg: Leg) {
        for id in self.calls.surplus() {
            self.end(id, Some(Happening::Forgotten));
        }
        let (id, initiator) = (call.record.id, call.dialog.initiator);
        if let Some(setup) = &call.setup {
            self.servers.set_owner(setup.server, Cancellable::Setup(id));
        }
        self.calls.insert(call);
        self.calls.set_leg(id, initiator, Some(leg));
        self.save(id, Milestone::Started);
    }

    /// The answer to an [`Output::Route`].
    pub fn routed(&mut self, id: RecordId, observed: bool, plan: Plan) {
        self.side_enquiries -= usize::from(observed);
        let Some(call) = self.calls.get_mut(id) else { return };
        call.record.location = plan.location;
        let shown = &mut call.dialog.line.service_number;
        *shown = shown.take().or(plan.service_number);
        match &mut call.setup {
            Some(setup) if setup.itinerary.is_none() => {
                setup.itinerary = Some(plan.itinerary);
                self.try_next(id, None);
            }
            Some(_) => {}
            None => self.note_route(id, plan.itinerary),
        }
    }

    /// Offers the call to its next target, if there is one. The present attempt has failed, though it may still
    /// be open.
    fn try_next(&mut self, id: RecordId, failure: Option<Failure>) {
        let can_hand_back = failure.is_some() && self.can_hand_back(id);
        let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) else { return };
        let can_hand_back = can_hand_back && !setup.invites_a_retry();
        let open = setup.itinerary.as_mut().filter(|_| record.routes.len() < MAX_ATTEMPTS);
        let step = open.and_then(|itinerary| itinerary.next(failure));
        let may_answer = |attempt| !can_hand_back || self.clients.has_responded(attempt);
        if step.is_none() && setup.attempt.is_some_and(may_answer) {
            // With nowhere else to go, a slow centre is better than none.
            return self.timers.cancel(Timer::Setup(id));
        }
        if let (Some(attempt), Some(failure)) = (record.routes.last_mut(), failure) {
            attempt.result = Some(failure.describe());
        }
        if let Some(attempt) = setup.attempt.take() {
            self.clients.cancel(attempt, &mut self.outbox);
        }
        match step {
            _ if setup.cancelled => self.give_up(id, step),
            Some(Step::Try(target)) => {
                record.tries(&target, self.timestamp);
                self.timers.cancel(Timer::Setup(id));
                if record.kind == Kind::Test {
                    self.answer_test(id);
                } else if !self.offer(id, &target, failure) {
                    self.try_next(id, Some(Failure::Unreachable));
                }
            }
            Some(Step::Busy) => self.conclude(id, Outcome::Busy, Status::BUSY_EVERYWHERE),
            None if can_hand_back => self.hand_back(id),
            None => match setup.refusal.take() {
                Some(refusal) => self.pass_on(id, &refusal, None),
                None if failure == Some(Failure::Silent) => {
                    self.conclude(id, Outcome::Failed, Status::TIMEOUT)
                }
                None => self.conclude(id, Outcome::Failed, Status::SERVER_ERROR),
            },
        }
    }

    /// Ends a call that was abandoned before it had a route, noting the centre that would have had it.
    fn give_up(&mut self, id: RecordId, step: Option<Step>) {
        if let (Some(call), Some(Step::Try(target))) = (self.calls.get_mut(id), step) {
            call.record.tries(&target, self.timestamp);
        }
        self.conclude(id, Outcome::Abandoned, Status::TERMINATED);
    }

    /// Ends a call that wasn't answered, with a response of the relay's own.
    pub(super) fn conclude(&mut self, id: RecordId, outcome: Outcome, status: Status) {
        let Some(call) = self.calls.get_mut(id) else { return };
        call.record.outcome = outcome;
        if let Some(attempt) = call.record.routes.last_mut() {
            attempt.result.get_or_insert_with(|| "cancelled".to_owned());
        }
        if let Some(setup) = call.setup.take() {
            self.reply(setup.server, status);
        }
        self.end(id, None);
    }

    pub(super) fn attempt_event(&mut self, id: RecordId, server: ServerId, client: ClientId, event: Event) {
        let setup = self.calls.get_mut(id).and_then(|call| call.setup.as_deref_mut());
        let is_current = setup.as_ref().is_some_and(|setup| setup.attempt == Some(client));
        let (failure, setup) = match (event, setup) {
            (Event::Repeated(response, flow), _) => return self.repeat_answer(id, server, &response, &flow),
            // A centre that was given up on may still be the first to answer.
            (Event::Response(response, flow), setup) if response.status().is_some_and(Status::is_success) => {
                return match setup {
                    Some(_) => self.answered(id, client, &response, &flow),
                    None => self.dismiss(&response, &flow),
                };
            }
            (_, None) => return,
            _ if !is_current => return,
            (Event::Response(response, flow), Some(setup)) => match response.status() {
                Some(status) if status.is_final() => {
                    if !setup.invites_a_retry() {
                        setup.refusal = Some(response);
                    }
                    (Failure::Refused(status), setup)
                }
                _ => return self.progressed(id, &response, &flow),
            },
            (Event::Silent, _) => return self.try_next(id, Some(Failure::Silent)),
            (Event::Failed(Status::TIMEOUT), Some(setup)) => (Failure::Silent, setup),
            (Event::Failed(_) | Event::Forked(..), Some(setup)) => (Failure::Unreachable, setup),
        };
        setup.attempt = None;
        if setup.cancelled {
            self.conclude(id, Outcome::Abandoned, Status::TERMINATED);
        } else {
            self.try_next(id, Some(failure));
        }
    }

    fn progressed(&mut self, id: RecordId, response: &Message, flow: &Flow) {
        let Some(setup) = self.calls.get_mut(id).and_then(|call| call.setup.as_deref_mut()) else { return };
        let is_trying = response.status() == Some(Status::TRYING);
        let is_first = !setup.ringing;
        setup.ringing |= !is_trying;
        if is_first && !setup.cancelled {
            let limit = if is_trying { self.settings.silence * TRYING_FACTOR } else { setup.ring_limit };
            self.timers.set(Timer::Setup(id), self.outbox.now + limit);
        }
        if !is_trying {
            self.pass_on(id, response, Some(flow));
            if is_first {
                self.save(id, Milestone::Alerting);
            }
        }
    }

    pub(super) fn setup_overdue(&mut self, id: RecordId) {
        let Some(setup) = self.calls.get_mut(id).and_then(|call| call.setup.as_deref_mut()) else { return };
        if setup.itinerary.is_none() && setup.attempt.is_none() {
            let uri = self.default_route.clone();
            let why = "no route was found in time".to_owned();
            let target =
                Target { uri, name: None, why, is_default: true, ring_limit: None, diversions: Vec::new() };
            setup.itinerary = Some(Box::new([target].into_iter()));
            self.try_next(id, None);
        } else if setup.cancelled {
            self.conclude(id, Outcome::Abandoned, Status::TERMINATED);
        } else {
            let failure = if setup.ringing { Failure::Unanswered } else { Failure::Silent };
            self.try_next(id, Some(failure));
        }
    }

    /// The initiator has given up before an answer.
    pub(super) fn abandon(&mut self, id: RecordId) {
        let Some(setup) = self.calls.get_mut(id).and_then(|call| call.setup.as_deref_mut()) else { return };
        setup.cancelled = true;
        let server = setup.server;
        match setup.attempt {
            Some(attempt) if self.clients.cancel(attempt, &mut self.outbox) => {
                self.timers.set(Timer::Setup(id), self.outbox.now + CANCEL_LIMIT);
            }
            Some(_) => self.conclude(id, Outcome::Abandoned, Status::TERMINATED),
            // The call stays until its plan comes, so that its record has a location and a centre.
            None => self.reply(server, Status::TERMINATED),
        }
    }
}

impl Record {
    pub(super) fn tries(&mut self, target: &Target, at: jiff::Timestamp) {
        let (centre, name, why) = (target.uri.clone(), target.name.clone(), target.why.clone());
        self.centre = Some(centre.clone());
        self.routes.push(Attempt { centre, name, why, default: target.is_default, at, result: None });
    }
}
