//! The front door: sorts each message that arrives, and refuses what is none of the relay's business.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use bluelight_classifier::{Class, Reason, ServiceUrn, Verdict};
use bluelight_mapping::SipUri;
use bytes::Bytes;

use super::leg::Leg;
use super::setup::Demand;
use super::token::token_of;
use super::{Cancellable, Output, Relay};
use crate::flow::Flow;
use crate::sip::{Address, Draft, Host, Message, Name, Status, Uri};
pub(super) use crate::transaction::Arrival;
use crate::transaction::{Branch, LoopMark};
use bluelight_sip::admission::CallerKey;

const ALLOWED: &str =
    "INVITE, ACK, CANCEL, BYE, MESSAGE, OPTIONS, UPDATE, PRACK, INFO, REFER, SUBSCRIBE, NOTIFY";

/// Whether the relay has dealt with a message.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Reception {
    /// It has.
    Taken,
    /// It hasn't. A message from the fast path should go on to where it was addressed.
    Declined,
}

impl Relay {
    /// Takes a message from a listener or from the fast path.
    pub fn receive(&mut self, bytes: Bytes, flow: Flow) -> Reception {
        match Message::parse(bytes.clone()) {
            Ok(message) if message.status().is_some() => self.receive_response(message, &flow),
            Ok(message) => self.receive_request(message, flow),
            // Keep-alives are blank lines or zeros.
            Err(_) if bytes.iter().all(|byte| *byte <= b' ') => Reception::Declined,
            Err(_) => {
                self.outputs.push_back(Output::Malformed(bytes, flow));
                Reception::Declined
            }
        }
    }

    fn receive_response(&mut self, response: Message, flow: &Flow) -> Reception {
        if Branch::of(&response).is_none() {
            return Reception::Declined;
        }
        if let Some(stray) = self.clients.receive(response, &mut self.outbox) {
            self.forward_stray(&stray, flow);
        }
        Reception::Taken
    }

    fn receive_request(&mut self, received: Message, mut flow: Flow) -> Reception {
        // The relay's own requests come back when its way to a centre crosses the wire.
        if flow.wire.is_some() && Branch::of(&received).is_some() {
            return Reception::Declined;
        }
        let asked_for = received.vias().next().map(|via| via.response_address(flow.peer));
        let request = Arc::new(completed(received, &flow));
        // It was diverted before the fast path knew that the call is its own again.
        if flow.wire.is_some() && self.hand_backs.contains(&request) {
            self.hand_backs.observe(&request);
            return Reception::Declined;
        }
        if let Some(via) = request.vias().next() {
            flow.listens_on = via.sent_by().1.unwrap_or(flow.transport.default_port());
            if !flow.is_reliable() && !via.wants_source_port(flow.peer) {
                flow.peer.set_port(flow.listens_on);
            }
        }
        let (server, trusted) = (self.servers.id_of(&request, &flow), self.rules.trusts(flow.peer.ip()));
        // A Via that names another host may be behind a NAT, or may mean what it says. Both places get responses.
        let copy_to = asked_for.filter(|address| !flow.is_reliable() && *address != flow.peer);
        let caller = if request.is("ACK") { None } else { CallerKey::of(request.bytes()) };
        let arrival = Arrival { server, request, flow, copy_to, trusted, caller };
        if arrival.request.is("ACK") {
            self.receive_ack(&arrival)
        } else if arrival.request.is("CANCEL") {
            self.receive_cancel(&arrival)
        } else if self.servers.absorb(&arrival, &mut self.outbox) {
            Reception::Taken
        } else {
            self.receive_new(arrival)
        }
    }

    fn receive_ack(&mut self, arrival: &Arrival) -> Reception {
        let invite = self.servers.invite_of(arrival.server);
        // Only the INVITE's own branch proves that an ACK is for its refusal, and not for another try's 2xx.
        if invite.is_some_and(|invite| self.servers.acknowledge(invite) && invite == arrival.server) {
            return Reception::Taken;
        }
        match self.find_dialog(arrival) {
            Some(found) => self.forward_ack(arrival, &found),
            None if invite.is_none() => return Reception::Declined,
            None => {}
        }
        Reception::Taken
    }

    fn receive_cancel(&mut self, arrival: &Arrival) -> Reception {
        let Some(invite) = self.servers.invite_of(arrival.server) else {
            return self.refuse(arrival, Status::DOES_NOT_EXIST);
        };
        self.reply_statelessly(arrival, Status::OK, None);
        match self.servers.owner(invite) {
            Some(Cancellable::Setup(id)) => self.abandon(id),
            Some(Cancellable::Request(client)) => self.clients.cancel(client, &mut self.outbox),
            None => {}
        }
        Reception::Taken
    }

    fn receive_new(&mut self, arrival: Arrival) -> Reception {
        let request = Arc::clone(&arrival.request);
        let has_token = token_of(&request).is_some();
        let in_dialog = !request.tag(Name::To).is_empty();
        if in_dialog && let Some(found) = self.find_dialog(&arrival) {
            return self.forward(arrival, found);
        }
        if request.is("OPTIONS") && !in_dialog && self.is_addressed_here(&arrival) {
            self.reply_statelessly(&arrival, Status::OK, Some((Name::Allow, ALLOWED)));
            return Reception::Taken;
        }
        if request.is("SUBSCRIBE") && !has_token {
            return self.receive_subscribe(&arrival);
        }
        if request.is("NOTIFY")
            && let Some(reception) = self.receive_notify(&arrival)
        {
            return reception;
        }
        let names_a_service = ServiceUrn::parse(request.uri().as_bytes()).is_some();
        // A To tag on a request for a service is a sender's mistake, and no reason to lose the call.
        if !(request.is("INVITE") || request.is("MESSAGE")) || (in_dialog && (has_token || !names_a_service))
        {
            return self.refuse(&arrival, Status::FORBIDDEN);
        }
        if let Some((centre, demand)) = self.transfers.find(&request, &arrival.flow, self.outbox.now) {
            return self.admit(&arrival).unwrap_or_else(|| self.begin(arrival, demand, Some(centre)));
        }
        let verdict = self.rules.judge(request.bytes(), arrival.flow.peer.ip());
        let is_emergency = |verdict: &Verdict| matches!(verdict.class, Class::Emergency | Class::Test);
        // A call-back may carry an emergency's markers, but it is addressed to a caller.
        let verdict = verdict.filter(is_emergency);
        if !verdict.as_ref().is_some_and(|verdict| matches!(verdict.reason, Reason::RequestUri | Reason::To))
            && let Some(reception) = self.receive_for_line(&arrival, verdict.is_some())
        {
            return reception;
        }
        match verdict {
            Some(verdict) => self.receive_emergency(arrival, &verdict),
            None => match self.held_call_of(&arrival, None) {
                Some(held) => self.admit(&arrival).unwrap_or_else(|| self.redial(held, arrival, None)),
                None => self.refuse(&arrival, Status::FORBIDDEN),
            },
        }
    }

    fn receive_emergency(&mut self, arrival: Arrival, verdict: &Verdict) -> Reception {
        let demand = Demand::of(verdict, &arrival.request, &self.rules);
        if has_looped(&arrival.request, demand.service) {
            return self.refuse(&arrival, Status::LOOP);
        }
        match self.held_call_of(&arrival, Some(demand)) {
            Some(held) => self.admit(&arrival).unwrap_or_else(|| self.redial(held, arrival, Some(demand))),
            // Until a centre has been offered the call, the caller must go on retransmitting: if this process
            // dies, that is what reaches the servers.
            None if arrival.flow.wire.is_some() => {
                self.admit_silently(&arrival).unwrap_or_else(|| self.begin(arrival, demand, None))
            }
            None => self.admit(&arrival).unwrap_or_else(|| self.begin(arrival, demand, None)),
        }
    }

    /// Whether a request is for the relay itself, not for somebody beyond it.
    fn is_addressed_here(&self, Arrival { request, flow, .. }: &Arrival) -> bool {
        let names_here = |uri: Uri| match uri.host {
            Host::Address(address) => {
                address == flow.local.ip() && uri.port.is_none_or(|port| port == flow.local.port())
            }
            Host::Name(name) => {
                let own = [Some(&self.settings.element), self.settings.advertised.as_ref()];
                uri.subscriber().is_none()
                    || own.into_iter().flatten().any(|own| own.eq_ignore_ascii_case(name))
            }
        };
        flow.wire.is_none()
            && (request.number(Name::MaxForwards) == Some(0)
                || Uri::parse(request.uri()).is_none_or(names_here))
    }

    /// Starts a server transaction for a request that will be forwarded. `Some` if it was refused instead.
    pub(super) fn admit(&mut self, arrival: &Arrival) -> Option<Reception> {
        let refusal = self.admit_silently(arrival);
        if refusal.is_none() {
            self.servers.say_trying(arrival.server, &mut self.outbox);
        }
        refusal
    }

    fn admit_silently(&mut self, arrival: &Arrival) -> Option<Reception> {
        if arrival.request.number(Name::MaxForwards) == Some(0) {
            return Some(self.refuse(arrival, Status::TOO_MANY_HOPS));
        }
        let is_open = self.servers.open(arrival);
        (!is_open).then(|| self.refuse(arrival, Status::OVERLOADED))
    }

    /// Refuses a request and keeps nothing of it. One from the wire isn't answered: its own server will do that.
    pub(super) fn refuse(&mut self, arrival: &Arrival, status: Status) -> Reception {
        self.outputs.push_back(Output::Refused(status));
        if arrival.flow.wire.is_none() {
            self.reply_statelessly(arrival, status, None);
        }
        Reception::Declined
    }

    pub(super) fn reply_statelessly(
        &mut self,
        arrival: &Arrival,
        status: Status,
        field: Option<(Name, &str)>,
    ) {
        let mut response = Draft::response(&arrival.request, status, &arrival.server.tag());
        if let Some((name, value)) = field {
            response.add(name, value);
        }
        arrival.respond(response.finish(), &mut self.outbox);
    }

    pub(super) fn leg_to_sender(&mut self, Arrival { request, flow, .. }: &Arrival) -> Leg {
        let mut leg = Leg::to_sender(request, flow);
        leg.heard_by(request, flow, &mut self.clients);
        leg
    }
}

/// Whether the request is on its way to a centre that the relay has already sent it to. One that names no centre
/// is judged once it has been mapped.
fn has_looped(request: &Message, service: ServiceUrn) -> bool {
    let next = request.list(Name::Route).next().map_or(request.uri(), |route| Address::parse(route).uri);
    request.vias().count() > 1
        && next.parse().is_ok_and(|next: SipUri| LoopMark::new(service.as_str(), next.key()).is_on(request))
}

/// `request` with its source noted in Via, and with any field that transactions need and its sender left out.
/// A retransmission gets the same values.
fn completed(request: Message, flow: &Flow) -> Message {
    let stamped = request.vias().next().and_then(|via| via.stamped(flow.peer));
    let lacks = |name| request.list(name).next().is_none();
    let bad_cseq = !request.cseq().method.eq_ignore_ascii_case(request.method());
    if stamped.is_none()
        && !bad_cseq
        && ![Name::Via, Name::From, Name::To, Name::CallId].into_iter().any(lacks)
    {
        return request;
    }
    let digest = |parts: &[&[u8]]| {
        let mut hasher = DefaultHasher::new();
        (parts, flow.peer).hash(&mut hasher);
        hasher.finish()
    };
    let mut draft = Draft::of(&request);
    if let Some(top) = &stamped {
        draft.set_all(Name::Via, [top.as_str()].into_iter().chain(request.list(Name::Via).skip(1)));
    } else if lacks(Name::Via) {
        let (transport, branch) = (flow.transport.as_str(), digest(&[request.call_id().as_bytes()]));
        draft.set(Name::Via, format_args!("SIP/2.0/{transport} {};branch=z9hG4bK{branch:x}", flow.peer));
    }
    if lacks(Name::From) {
        draft.set(Name::From, "<sip:anonymous@anonymous.invalid>;tag=0");
    }
    if lacks(Name::To) {
        draft.set(Name::To, format_args!("<{}>", request.uri()));
    }
    if lacks(Name::CallId) {
        draft.set(Name::CallId, format_args!("{:x}", digest(&[request.bytes()])));
    }
    if bad_cseq {
        draft.set(Name::CSeq, format_args!("{} {}", request.cseq().number.max(1), request.method()));
    }
    let bytes = draft.finish();
    Message::parse(bytes).unwrap_or(request)
}
