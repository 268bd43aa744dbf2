//! Responses to a call's first request, on their way back to its sender.

use bluelight_records::{Attempt, Milestone, Outcome, RecordId};
use bluelight_sip::{ClientId, Draft, Flow, Message, Name, Sdp, Status};

use super::Proxy;
use super::calls::{Call, Unacknowledged};
use crate::leg::{Leg, Party};
use crate::token::Token;

impl Proxy {
    /// A target has accepted the call. One that was passed over may still be the first to.
    pub fn answered(&mut self, id: RecordId, client: ClientId, response: &Message, flow: &Flow) {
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
    pub fn pass_on(&mut self, id: RecordId, response: &Message, flow: Option<&Flow>) {
        let Some(call) = self.calls.get(id) else { return };
        let (Some(setup), Some(status)) = (&call.setup, response.status()) else { return };
        let (server, initiator, anchored) = (setup.server, call.dialog.initiator, call.dialog.anchored);
        let Some((request, back)) = self.stack.servers.request(server) else { return };
        let mut draft = Draft::of(response);
        if let Some(mask) = call.dialog.mask.as_ref().filter(|_| initiator == Party::Centre) {
            mask.apply(&mut draft, response);
            draft.set(Name::Contact, self.stack.contact(id, &back));
        }
        draft.copy(&request, Name::Via).remove(Name::RecordRoute);
        // The centre's tag would do, but a hidden caller's could hold their number.
        let tag = if initiator == Party::Centre { server.tag() } else { response.tag(Name::To).to_owned() };
        if anchored {
            draft.answer(&request, &tag);
        }
        if let Some(flow) = flow.filter(|_| request.is("INVITE") && !response.tag(Name::To).is_empty()) {
            let beyond = self.stack.routes_beyond(response, Some(id));
            let flows = self.note_responder(id, response, &beyond, flow);
            if let Some(leg) = self.calls.leg_mut(id, initiator) {
                leg.answer_as(&request, &tag);
            }
            let (beyond, flows) = if anchored { Default::default() } else { (beyond, flows) };
            let token = Token { call: id, towards: initiator.other(), flows };
            self.stack.record_route(&mut draft, &beyond, &token, &request, &back);
        }
        // RFC 3261 section 16.7, step 6: a 503 would tell the sender to avoid the relay itself.
        let status = if status == Status::OVERLOADED { Status::SERVER_ERROR } else { status };
        if Some(status) != response.status() {
            draft.restate(status).remove(Name::RetryAfter);
        }
        let bytes = draft.finish();
        if status.is_success() {
            self.establish(id, status, flow);
            self.stack.respond_once_stored(server, status, bytes);
        } else {
            self.stack.respond(server, status, bytes);
            if status.is_final() {
                self.conclude(id, Outcome::Failed, status);
            }
        }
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
        let (party, mut leg) = (dialog.initiator.other(), Leg::to_responder(response, beyond, flow));
        let before = dialog.leg(party).filter(|before| before.tag() == leg.tag());
        leg.cseq = leg.cseq.max(before.map_or(0, |before| before.cseq));
        if dialog.session.is_some() {
            leg.sdp = Sdp::of(response).or_else(|| before?.sdp.clone());
        }
        if party == Party::Centre || dialog.line.is_proxied {
            leg.reroute(&mut self.stack.clients);
        }
        let flows = leg.flows.clone();
        self.calls.set_leg(id, party, Some(leg));
        flows
    }

    /// The call's first request has succeeded.
    pub fn establish(&mut self, id: RecordId, status: Status, responder: Option<&Flow>) {
        let setup = self.take_setup(id);
        let Some(call) = self.calls.get_mut(id) else { return };
        call.unacknowledged = setup.as_ref().map(|setup| Unacknowledged {
            server: setup.server,
            had_offer: memchr::memmem::find(setup.request.content(), b"\nm=").is_some(),
            is_covered: false,
        });
        let is_dialog = setup.is_none_or(|setup| setup.request.is("INVITE"));
        (call.record.outcome, call.record.answered) = (Outcome::Answered, Some(self.stack.timestamp));
        if responder.is_some() {
            call.record.set_result(status);
        }
        if let Some(flow) = responder.filter(|_| call.dialog.initiator == Party::Caller) {
            call.dialog.line.centre = Some(flow.peer.ip());
        }
        let expires = call.dialog.expires;
        if is_dialog {
            self.set_expiry(id, expires);
            self.save(id, Milestone::Answered);
        } else {
            self.end(id, None);
        }
    }

    /// Hangs up on a 2xx that nobody is waiting for, so that no call taker is left on a dead line.
    pub fn dismiss(&mut self, response: &Message, flow: &Flow) {
        if !response.is("INVITE") {
            return;
        }
        let mut leg = self.stack.leg_to_responder(response, None, flow);
        self.stack.acknowledge(&leg, response);
        // The late 2xx to a re-INVITE is no reason to end its call.
        let call = self.calls.with_leg(&leg.call_id, leg.tag()).and_then(|(id, _)| self.calls.get(id));
        if call.is_none_or(|call| call.setup.is_some()) {
            self.stack.hang_up_on(&mut leg);
        }
    }
}
