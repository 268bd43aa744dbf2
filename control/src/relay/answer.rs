//! Responses to a call's first request, on their way back to its sender.

use bluelight_classifier::handoff::ROUTE_PARAMETER;

use super::ack::Unacknowledged;
use super::calls::Call;
use super::leg::{Leg, Side};
use super::token::{Token, token_in};
use super::{Milestone, Purpose, Relay, Timer};
use crate::flow::Flow;
use crate::records::{Attempt, Kind, Outcome, RecordId};
use crate::sip::{Address, Draft, Message, Name, Sdp, Status, Uri};
use crate::transaction::{ClientId, Stamp};

impl Relay {
    /// A target has accepted the call. One that was passed over may still be the first to.
    pub(super) fn answered(&mut self, id: RecordId, client: ClientId, response: &Message, flow: &Flow) {
        let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) else {
            return self.dismiss(response, flow);
        };
        let offer = setup.offers.iter().find(|offer| offer.client == client);
        if let Some((_, place)) = offer.and_then(|offer| offer.route.as_ref())
            && let [earlier, .., last] = &mut record.routes[*place..]
        {
            last.result.get_or_insert_with(|| "cancelled".to_owned());
            let late = Attempt { why: "it answered late".to_owned(), ..earlier.clone() };
            record.centre = Some(late.centre.clone());
            record.routes.push(late);
        }
        self.pass_on(id, response, Some(flow));
    }

    /// Forwards a response to the initiator. `flow` is the way to its sender, unless it is a refusal.
    pub(super) fn pass_on(&mut self, id: RecordId, response: &Message, flow: Option<&Flow>) {
        let Some(call) = self.calls.get(id) else { return };
        let (Some(setup), Some(status)) = (&call.setup, response.status()) else { return };
        let (server, initiator, anchored) = (setup.server, call.dialog.initiator, call.dialog.anchored);
        let Some((request, back)) = self.servers.request(server) else { return };
        let mut draft = Draft::of(response);
        if let Some(mask) = call.dialog.mask.as_ref().filter(|_| initiator == Side::Centre) {
            mask.apply(&mut draft, response);
            draft.set(Name::Contact, Stamp::Contact(id.to_string()).value(&self.clients.here(&back)));
        }
        draft.copy(&request, Name::Via).remove(Name::RecordRoute);
        // The centre's tag would do, but a hidden caller's could hold their number.
        let tag = if initiator == Side::Centre { server.tag() } else { response.tag(Name::To).to_owned() };
        if anchored {
            draft.answer(&request, &tag);
        }
        if let Some(flow) = flow.filter(|_| request.is("INVITE") && !response.tag(Name::To).is_empty()) {
            let beyond = self.routes_beyond(response, Some(id));
            let flows = self.note_responder(id, response, &beyond, flow);
            if let Some(leg) = self.calls.get_mut(id).and_then(|call| call.dialog.leg_mut(initiator)) {
                leg.answer_as(&request, &tag);
            }
            let (beyond, flows) = if anchored { Default::default() } else { (beyond, flows) };
            self.record_route(
                &mut draft,
                &beyond,
                &Token { call: id, towards: initiator.other(), flows },
                &request,
                &back,
            );
        }
        // RFC 3261 section 16.7, step 6: a 503 would tell the sender to avoid the relay itself.
        let status = if status == Status::OVERLOADED { Status::SERVER_ERROR } else { status };
        if Some(status) != response.status() {
            draft.restate(status).remove(Name::RetryAfter);
        }
        let bytes = draft.finish();
        if status.is_success() {
            self.establish(id, status, flow);
            self.respond_once_stored(server, status, bytes);
        } else {
            self.servers.respond(server, status, bytes, &mut self.outbox);
            if status.is_final() {
                self.conclude(id, Outcome::Failed, status);
            }
        }
    }

    /// Writes the Record-Route that the sender of `request` must use, in which the relay has the address that
    /// the sender knows it by (RFC 3261 section 16.7, step 8).
    pub(super) fn record_route(
        &self,
        draft: &mut Draft,
        beyond: &[&str],
        token: &Token,
        request: &Message,
        back: &Flow,
    ) {
        let own = Stamp::RecordRoute(self.key.seal(token, request.call_id())).value(&self.clients.here(back));
        let routes = beyond.iter().copied().chain([own.as_str()]).chain(request.list(Name::RecordRoute));
        draft.set_all(Name::RecordRoute, routes);
    }

    /// The Record-Route values that proxies beyond the relay added: those above its own.
    pub(super) fn routes_beyond<'a>(&self, response: &'a Message, id: Option<RecordId>) -> Vec<&'a str> {
        let is_own = |route: &str| {
            let token = token_in(route).and_then(|text| self.key.open(text, response.call_id()));
            token.is_some_and(|token| id.is_none_or(|id| id == token.call))
        };
        let mut routes: Vec<_> = response.list(Name::RecordRoute).collect();
        // If a peer has damaged the token, the relay's own value is known by what is left of it, or by its host.
        let here = || response.vias().next().filter(|_| response.is("INVITE")).map(|via| via.sent_by().0);
        let names_here = |route: &&str| {
            route.contains(ROUTE_PARAMETER)
                || Uri::parse(Address::parse(route).uri).is_some_and(|it| Some(it.host) == here())
        };
        let own =
            routes.iter().position(|route| is_own(route)).or_else(|| routes.iter().position(names_here));
        routes.truncate(own.unwrap_or(routes.len()));
        routes
    }

    /// Makes the sender of `response` the call's other end, and returns the ways to it.
    fn note_responder(
        &mut self,
        id: RecordId,
        response: &Message,
        beyond: &[&str],
        flow: &Flow,
    ) -> Vec<Flow> {
        let Some(dialog) = self.calls.get(id).map(|call| &call.dialog) else { return Vec::new() };
        let (side, mut leg) = (dialog.initiator.other(), Leg::to_responder(response, beyond, flow));
        let before = dialog.leg(side).filter(|before| before.tag() == leg.tag());
        leg.cseq = leg.cseq.max(before.map_or(0, |before| before.cseq));
        if dialog.kept.is_some() {
            leg.sdp = Sdp::of(response).or_else(|| before?.sdp.clone());
        }
        if side == Side::Centre || dialog.line.is_proxied {
            leg.reroute(&mut self.clients);
        }
        let flows = leg.flows.clone();
        self.calls.set_leg(id, side, Some(leg));
        flows
    }

    /// The call's first request has succeeded.
    pub(super) fn establish(&mut self, id: RecordId, status: Status, responder: Option<&Flow>) {
        let setup = self.take_setup(id);
        let Some(call) = self.calls.get_mut(id) else { return };
        call.dialog.unacknowledged = setup.as_ref().map(|it| Unacknowledged::new(it.server, &it.request));
        let is_dialog = setup.is_none_or(|setup| setup.request.is("INVITE"));
        (call.record.outcome, call.record.answered) = (Outcome::Answered, Some(self.timestamp));
        if let Some(attempt) = call.record.routes.last_mut().filter(|_| call.record.kind != Kind::Test) {
            attempt.result = Some(status.to_string());
        }
        if let Some(flow) = responder.filter(|_| call.dialog.initiator == Side::Caller) {
            call.dialog.line.centre = Some(flow.peer.ip());
        }
        let expires = call.dialog.expires;
        if is_dialog {
            self.timers.set(Timer::Expiry(id), self.instant_of(expires));
            self.save(id, Milestone::Answered);
        } else {
            self.end(id, None);
        }
    }

    pub(super) fn leg_to_responder(&mut self, response: &Message, id: Option<RecordId>, flow: &Flow) -> Leg {
        let mut leg = Leg::to_responder(response, &self.routes_beyond(response, id), flow);
        leg.reroute(&mut self.clients);
        leg
    }

    /// Hangs up on a 2xx that nobody is waiting for, so that no call taker is left on a dead line.
    pub(super) fn dismiss(&mut self, response: &Message, flow: &Flow) {
        if !response.is("INVITE") {
            return;
        }
        let mut leg = self.leg_to_responder(response, None, flow);
        self.acknowledge(&leg, response);
        // The late 2xx to a re-INVITE is no reason to end its call.
        let call = self.calls.with_leg(&leg.call_id, leg.tag()).and_then(|(id, _)| self.calls.get(id));
        if call.is_none_or(|call| call.setup.is_some()) {
            self.hang_up_on(&mut leg);
        }
    }

    pub(super) fn hang_up_on(&mut self, leg: &mut Leg) {
        self.send(leg.request("BYE").finish(), leg.path(), Vec::new(), Purpose::Parting);
    }

    /// Forwards a centre's response to an INVITE that an earlier process sent, by the token that it echoes.
    pub(super) fn forward_stray(&mut self, response: &Message, flow: &Flow) {
        let beyond = self.routes_beyond(response, None);
        let mut routes: Vec<_> = response.list(Name::RecordRoute).collect();
        let token = routes
            .get(beyond.len())
            .copied()
            .and_then(token_in)
            .and_then(|text| self.key.open(text, response.call_id()));
        let Some(Token { call, towards: Side::Caller, flows }) = token else { return };
        // A 487 answers the earlier process's CANCEL, and the call may be ringing elsewhere.
        let is_news = |status: &Status| ![Status::TRYING, Status::TERMINATED].contains(status);
        let Some(status) = response.status().filter(is_news).filter(|_| response.is("INVITE")) else {
            return;
        };
        let dialog = self.calls.get(call).map(|call| &call.dialog);
        let is_anothers = dialog.is_some_and(|dialog| !dialog.has_responder(response));
        let Some(back) = flows.last().filter(|_| !is_anothers) else {
            if status.is_success() {
                self.dismiss(response, flow);
            }
            return;
        };
        let centre = self.leg_to_responder(response, None, flow);
        let onward = Token { call, towards: Side::Centre, flows: centre.flows.clone() };
        let own =
            Stamp::RecordRoute(self.key.seal(&onward, response.call_id())).value(&self.clients.here(back));
        let mut draft = Draft::of(response);
        draft.set_all(Name::Via, response.list(Name::Via).skip(1));
        routes[beyond.len()] = &own;
        draft.set_all(Name::RecordRoute, routes);
        self.outbox.send(back, draft.finish());
        if status.is_success() {
            self.revive(call, response, &flows, centre);
        }
    }
}
