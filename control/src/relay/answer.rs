//! Responses to a call's first request, on their way back to its sender.

use std::net::IpAddr;

use super::leg::{Leg, Side};
use super::token::{Token, token_in};
use super::{Milestone, Purpose, Relay, Timer};
use crate::flow::{Destination, Flow, Transport};
use crate::records::{Kind, Outcome, RecordId};
use crate::sip::{Draft, Message, Name, Sdp, Status};
use crate::transaction::{ClientId, ServerId, Stamp};

impl Relay {
    /// A target has accepted the call.
    pub(super) fn answered(&mut self, id: RecordId, client: ClientId, response: &Message, flow: &Flow) {
        let Some(call) = self.calls.get_mut(id) else { return };
        let Some(setup) = call.setup.as_deref_mut() else { return };
        if self.servers.request(setup.server).is_none() {
            return self.dismiss(response, flow);
        }
        let routes = &mut call.record.routes;
        if let Some(earlier) =
            setup.attempts.iter().find(|(attempt, _)| *attempt == client).map(|(_, at)| *at)
            && earlier + 1 < routes.len()
        {
            routes.last_mut().into_iter().for_each(|last| last.result = Some("cancelled".to_owned()));
            let late =
                crate::records::Attempt { why: "it answered late".to_owned(), ..routes[earlier].clone() };
            call.record.centre = Some(late.centre.clone());
            routes.push(late);
        }
        if let Some(other) = setup.attempt.filter(|attempt| *attempt != client) {
            self.clients.cancel(other, &mut self.outbox);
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
        response.list(Name::RecordRoute).take_while(|route| !is_own(route)).collect()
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
        if side == Side::Centre {
            leg.flows = self.flows_to_centre(leg.next_uri(), flow);
        }
        let flows = leg.flows.clone();
        self.calls.set_leg(id, side, Some(leg));
        flows
    }

    /// The ways to a centre whose dialog leads to `next_uri`, and which was reached by `flow`. A name, or a
    /// private address behind a public one, is left to whoever is at the end of `flow`.
    pub(super) fn flows_to_centre(&mut self, next_uri: &str, flow: &Flow) -> Vec<Flow> {
        let is_private = |address: IpAddr| match address {
            IpAddr::V4(v4) => {
                v4.is_private() || v4.is_loopback() || v4.is_link_local() || v4.is_unspecified()
            }
            IpAddr::V6(v6) => v6.is_unique_local() || v6.is_loopback() || v6.is_unspecified(),
        };
        let is_stream_of = |address: IpAddr| flow.is_reliable() && address == flow.peer.ip();
        let direct = Destination::of(next_uri).and_then(|next| next.literal()).filter(|server| {
            let (address, peer) = (server.address.ip(), flow.peer.ip());
            let behind_nat =
                is_private(address) && (!is_private(peer) || address.is_loopback() != peer.is_loopback());
            let elsewhere =
                server.address != flow.peer && !is_stream_of(address) && !address.is_unspecified();
            elsewhere && !behind_nat && flow.transport != Transport::Tls
        });
        direct.and_then(|server| self.clients.flow_to(server)).into_iter().chain([flow.clone()]).collect()
    }

    /// The call's first request has succeeded.
    pub(super) fn establish(&mut self, id: RecordId, status: Status, responder: Option<&Flow>) {
        let Some(call) = self.calls.get_mut(id) else { return };
        let is_dialog = call.setup.take().is_none_or(|setup| setup.request.is("INVITE"));
        (call.record.outcome, call.record.answered) = (Outcome::Answered, Some(self.timestamp));
        if let Some(attempt) = call.record.routes.last_mut().filter(|_| call.record.kind != Kind::Test) {
            attempt.result = Some(status.to_string());
        }
        if let Some(flow) = responder.filter(|_| call.dialog.initiator == Side::Caller) {
            call.dialog.line.centre = Some(flow.peer.ip());
        }
        let expires = call.dialog.expires;
        self.timers.cancel(Timer::Setup(id));
        if is_dialog {
            self.timers.set(Timer::Expiry(id), self.instant_of(expires));
            self.save(id, Milestone::Answered);
        } else {
            self.end(id, None);
        }
    }

    /// The target has repeated its 2xx, so it has had no ACK.
    pub(super) fn repeat_answer(&mut self, id: RecordId, server: ServerId, response: &Message, flow: &Flow) {
        let call = self.calls.with_leg(response.call_id(), response.tag(Name::To));
        if call.is_some_and(|(found, _)| found == id)
            || self.calls.get(id).is_none() && self.servers.succeeded(server)
        {
            self.servers.repeat(server, &mut self.outbox);
        } else {
            self.acknowledge(
                &Leg::to_responder(response, &self.routes_beyond(response, Some(id)), flow),
                response,
            );
        }
    }

    /// Sends the ACK for a 2xx that goes no further.
    pub(super) fn acknowledge(&mut self, leg: &Leg, response: &Message) {
        let ack = leg.numbered("ACK", response.cseq().number).finish();
        if let Some(flow) = leg.flows.first() {
            self.clients.send_once(&ack, flow, &mut self.outbox);
        }
    }

    /// Hangs up on a 2xx that nobody is waiting for, so that no call taker is left on a dead line.
    pub(super) fn dismiss(&mut self, response: &Message, flow: &Flow) {
        if response.is("INVITE") {
            let mut leg = Leg::to_responder(response, &self.routes_beyond(response, None), flow);
            self.acknowledge(&leg, response);
            self.hang_up_on(&mut leg);
        }
    }

    pub(super) fn hang_up_on(&mut self, leg: &mut Leg) {
        self.send(leg.request("BYE").finish(), leg.flows.clone(), Vec::new(), Purpose::Parting);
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
        let wanted = response.is("INVITE") && response.status() != Some(Status::TRYING);
        let Some(back) = flows.first().filter(|_| wanted) else { return };
        let onward = Token { call, towards: Side::Centre, flows: vec![flow.clone()] };
        let own =
            Stamp::RecordRoute(self.key.seal(&onward, response.call_id())).value(&self.clients.here(back));
        let mut draft = Draft::of(response);
        draft.set_all(Name::Via, response.list(Name::Via).skip(1));
        routes[beyond.len()] = &own;
        draft.set_all(Name::RecordRoute, routes);
        self.outbox.send(back, draft.finish());
        if response.status().is_some_and(Status::is_success) {
            self.revive(call, response, back, Leg::to_responder(response, &beyond, flow));
        }
    }
}
