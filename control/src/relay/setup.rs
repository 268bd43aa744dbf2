//! Setting a call up: its record, the wait for its plan, and the end of a call that nobody answered.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bluelight_classifier::{CallerId, Class, Rules, ServiceUrn, Verdict};
use bluelight_mapping::SipUri;

use super::calls::{Call, Dialog};
use super::intake::{Arrival, Reception};
use super::keep::Kept;
use super::leg::{Leg, Side};
use super::mask::Mask;
use super::offer::{self, History};
use super::plan::{Enquiry, Itinerary, Plan, Target};
use super::windows::Line;
use super::{Cancellable, Milestone, Output, Relay, Timer};
use crate::flow::Flow;
use crate::profile::identify;
use crate::records::{Attempt, Happening, Kind, Outcome, Record, RecordId, clipped};
use crate::sip::{Message, Name, Sdp, Status};
use crate::transaction::{ClientId, ServerId};
use bluelight_sip::admission::CallerKey;

/// Longer than the deadlines for location and LoST servers together. After it, the default route is taken.
const PLANNING_LIMIT: Duration = Duration::from_secs(6);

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

/// Where a call that has no final response is.
pub(super) enum Progress {
    /// Its plan has not come.
    Planning,
    /// It waits its turn for this target, and has since this time.
    Queued(Box<Target>, Instant),
    /// This is its transaction with the present target.
    Offered(ClientId),
    /// It has no present target, though an earlier one may still answer.
    Exhausted,
}

/// A call's first request, as sent to one target.
pub(super) struct Offer {
    pub client: ClientId,
    /// The target, and its place among the record's routes. A call-back has none.
    pub route: Option<(Target, usize)>,
    /// Whether the relay cancelled it in favour of another target.
    pub is_withdrawn: bool,
}

pub(super) struct Setup {
    pub server: ServerId,
    pub request: Arc<Message>,
    pub trusted: bool,
    pub caller: Option<CallerKey>,
    /// Once the plan has come.
    pub itinerary: Option<Box<dyn Itinerary>>,
    pub progress: Progress,
    pub offers: Vec<Offer>,
    pub ring_limit: Duration,
    /// Whether the present target has sent more than "100 Trying".
    pub ringing: bool,
    pub history: History,
    /// The refusal to pass on if every target fails.
    pub refusal: Option<Message>,
    pub cancelled: bool,
    has_had_second_chance: bool,
}

impl Setup {
    pub fn new(arrival: &Arrival, ring_limit: Duration) -> Box<Self> {
        Box::new(Self {
            server: arrival.server,
            request: Arc::clone(&arrival.request),
            trusted: arrival.trusted,
            caller: arrival.caller,
            itinerary: None,
            progress: Progress::Planning,
            offers: Vec::new(),
            ring_limit,
            ringing: false,
            history: History::default(),
            refusal: None,
            cancelled: false,
            has_had_second_chance: false,
        })
    }

    pub fn offered(&mut self, client: ClientId, route: Option<(Target, usize)>) {
        self.offers.push(Offer { client, route, is_withdrawn: false });
        (self.progress, self.ringing) = (Progress::Offered(client), false);
    }

    /// Whether `client` is the transaction with the present target.
    pub fn is_offered_to(&self, client: ClientId) -> bool {
        matches!(self.progress, Progress::Offered(present) if present == client)
    }

    pub fn withdraw(&mut self, client: ClientId) {
        self.offers.iter_mut().for_each(|offer| offer.is_withdrawn |= offer.client == client);
    }

    /// The first centre that had the call and was cancelled for being slow to answer. It is given only once.
    pub fn second_chance(&mut self) -> Option<Target> {
        let (target, _) = self.offers.iter().find(|offer| offer.is_withdrawn)?.route.clone()?;
        let why = "every later route failed".to_owned();
        let is_first_time = !std::mem::replace(&mut self.has_had_second_chance, true);
        is_first_time.then(|| Target { why, diversions: Vec::new(), ..target })
    }

    pub fn note_refusal(&mut self, response: Message) {
        if !self.invites_a_retry() {
            self.refusal = Some(response);
        }
    }

    /// Whether a target has refused in a way that the caller can act on.
    pub fn invites_a_retry(&self) -> bool {
        self.refusal.as_ref().and_then(Message::status).is_some_and(Status::invites_a_retry)
    }
}

impl Relay {
    /// Starts an emergency call whose transaction is open. One that a centre has transferred starts with the
    /// centre that it was transferred to in its record.
    pub(super) fn begin(
        &mut self,
        arrival: Arrival,
        demand: Demand,
        transferred_to: Option<SipUri>,
    ) -> Reception {
        let mut call = self.new_call(&arrival.request, &arrival.flow, demand);
        call.record.centre = transferred_to;
        let (id, mut leg) = (call.record.id, self.leg_to_sender(&arrival));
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
        let mut dialog = Dialog::new(Side::Caller, line, self.after(CALL_LIMIT), request.footprint());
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

    /// Ends the setting up of a call: it leaves its queue, and stops ringing wherever it still does.
    pub(super) fn take_setup(&mut self, id: RecordId) -> Option<Box<Setup>> {
        let setup = self.calls.get_mut(id)?.setup.take()?;
        setup.offers.iter().for_each(|offer| self.clients.cancel(offer.client, &mut self.outbox));
        self.queues.leave(id);
        self.timers.cancel(Timer::Setup(id));
        Some(setup)
    }

    /// Ends a call that wasn't answered, with a response of the relay's own.
    pub(super) fn conclude(&mut self, id: RecordId, outcome: Outcome, status: Status) {
        let Some(call) = self.calls.get_mut(id) else { return };
        call.record.outcome = outcome;
        if let Some(attempt) = call.record.routes.last_mut() {
            attempt.result.get_or_insert_with(|| "cancelled".to_owned());
        }
        if let Some(setup) = self.take_setup(id) {
            self.reply(setup.server, status);
        }
        self.end(id, None);
    }
}

impl Record {
    pub(super) fn tries(&mut self, target: &Target, at: jiff::Timestamp) {
        let (centre, name, why) = (target.uri.clone(), target.name.clone(), target.why.clone());
        self.centre = Some(centre.clone());
        self.routes.push(Attempt { centre, name, why, default: target.is_default, at, result: None });
    }
}
