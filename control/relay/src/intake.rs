//! Sorts each message that arrives: gives it to the proxy or a service, or refuses it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use bluelight_classifier::{Reason, ServiceUrn};
use bluelight_policy::Direction;
use bluelight_sip::admission::CallerKey;
use bluelight_sip::{
    Address, Arrival, Branch, Draft, Flow, Host, LoopMark, Message, Name, SipUri, Status, Uri,
};
use bytes::Bytes;

use crate::new_call::Dialled;
use crate::output::Output;
use crate::relay::{Reception, Relay};
use crate::settings::Settings;
use crate::stack::{Cancellable, Declined, Taken};
use crate::standing::Standing;
use crate::token::token_of;

const ALLOWED: &str =
    "INVITE, ACK, CANCEL, BYE, MESSAGE, OPTIONS, UPDATE, PRACK, INFO, REFER, SUBSCRIBE, NOTIFY";

impl Relay {
    /// Takes a message from a listener or from the fast path.
    pub fn receive(&mut self, bytes: Bytes, flow: Flow) -> Reception {
        self.receive_from(bytes, flow, Standing::default())
    }

    /// The same from a peer whose certificate gives it a standing.
    pub fn receive_from(&mut self, bytes: Bytes, flow: Flow, sender: Standing) -> Reception {
        let peer = flow.peer;
        let taken = match Message::parse(bytes.clone()) {
            Ok(message) if message.status().is_some() => self.receive_response(message, &flow),
            Ok(message) => self.receive_request(message, flow, sender),
            // Keep-alives are blank lines or zeros.
            Err(_) if bytes.iter().all(|byte| *byte <= b' ') => Err(Declined),
            Err(_) => {
                self.proxy.stack.outputs.push_back(Output::Malformed(bytes.clone(), flow));
                Err(Declined)
            }
        };
        if taken.is_err() {
            return Reception::Declined;
        }
        self.tracer.note(Direction::Incoming, &bytes, peer);
        Reception::Taken
    }

    fn receive_response(&mut self, response: Message, flow: &Flow) -> Taken {
        Branch::of(&response).ok_or(Declined)?;
        let stack = &mut self.proxy.stack;
        if let Some(stray) = stack.clients.receive(response, &mut stack.outbox) {
            self.proxy.forward_stray(&stray, flow);
        }
        Ok(())
    }

    fn receive_request(&mut self, received: Message, mut flow: Flow, sender: Standing) -> Taken {
        // The relay's own requests come back when its way to a centre crosses the wire.
        if flow.wire.is_some() && Branch::of(&received).is_some() {
            return Err(Declined);
        }
        let asked_for = received.vias().next().map(|via| via.response_address(flow.peer));
        let request = Arc::new(completed(received, &flow));
        // The call has been handed back, and the fast path diverted this before it learnt of that.
        if flow.wire.is_some() && self.proxy.hand_backs.contains(&request) {
            self.proxy.hand_backs.observe(&request);
            return Err(Declined);
        }
        if let Some(via) = request.vias().next() {
            flow.listens_on = via.sent_by().1.unwrap_or(flow.transport.default_port());
            if !flow.is_reliable() && !via.wants_source_port(flow.peer) {
                flow.peer.set_port(flow.listens_on);
            }
        }
        let stack = &mut self.proxy.stack;
        let sender = sender.at(flow.peer.ip(), &stack.rules, &stack.interworking);
        let (server, trusted) = (stack.servers.id_of(&request, &flow), sender.is_trusted);
        // A Via that names another host may be behind a NAT, or may mean what it says. Both places get responses.
        let copy_to = asked_for.filter(|address| !flow.is_reliable() && *address != flow.peer);
        let caller = if request.is("ACK") { None } else { CallerKey::of(request.bytes()) };
        let arrival = Arrival { server, request, flow, copy_to, trusted, caller };
        if self.awaits_news(&arrival, &sender) { Ok(()) } else { self.sort_request(arrival, &sender) }
    }

    pub(crate) fn sort_request(&mut self, arrival: Arrival, sender: &Standing) -> Taken {
        let stack = &mut self.proxy.stack;
        if arrival.request.is("ACK") {
            self.receive_ack(&arrival)
        } else if arrival.request.is("CANCEL") {
            self.receive_cancel(&arrival)
        } else if stack.servers.absorb(&arrival, &mut stack.outbox) {
            Ok(())
        } else {
            self.receive_new(arrival, sender)
        }
    }

    fn receive_ack(&mut self, arrival: &Arrival) -> Taken {
        let proxy = &mut self.proxy;
        let invite = proxy.stack.servers.invite_of(arrival.server);
        // Only the INVITE's own branch proves that an ACK is for its refusal, and not for another try's 2xx.
        if invite.is_some_and(|invite| proxy.stack.servers.acknowledge(invite) && invite == arrival.server) {
            return Ok(());
        }
        let Some(mut found) = proxy.find_dialog(arrival) else { return invite.map(drop).ok_or(Declined) };
        proxy.note_sender(arrival, &mut found);
        if !proxy.forward_ack(arrival, &found) {
            self.holding.acknowledged(proxy, &arrival.request, &found);
        }
        Ok(())
    }

    fn receive_cancel(&mut self, arrival: &Arrival) -> Taken {
        let stack = &mut self.proxy.stack;
        let Some(invite) = stack.servers.invite_of(arrival.server) else {
            return stack.refuse(arrival, Status::DOES_NOT_EXIST);
        };
        stack.reply_statelessly(arrival, Status::OK, None);
        match stack.servers.owner(invite) {
            Some(Cancellable::Setup(id)) => self.proxy.abandon(id),
            Some(Cancellable::Request(client)) => stack.cancel(client),
            None => {}
        }
        Ok(())
    }

    fn receive_new(&mut self, arrival: Arrival, sender: &Standing) -> Taken {
        let (proxy, request) = (&mut self.proxy, &*arrival.request);
        let (has_token, in_dialog) = (token_of(request).is_some(), !request.tag(Name::To).is_empty());
        if in_dialog && let Some(mut found) = proxy.find_dialog(&arrival) {
            proxy.stack.admit(&arrival)?;
            proxy.note_sender(&arrival, &mut found);
            if !self.holding.intercept(proxy, &arrival, &found) {
                proxy.forward(&arrival, found);
            }
            return Ok(());
        }
        let stack = &mut proxy.stack;
        // A To tag on a request for a service is a sender's mistake, and no reason to lose the call.
        let is_first = !in_dialog || (!has_token && ServiceUrn::parse(request.uri().as_bytes()).is_some());
        if (request.is("INVITE") || request.is("MESSAGE")) && is_first {
            self.receive_call(arrival, sender)
        } else if request.is("OPTIONS") && !in_dialog && is_addressed_here(&stack.settings, &arrival) {
            stack.reply_statelessly(&arrival, Status::OK, Some((Name::Allow, ALLOWED)));
            Ok(())
        } else if request.is("SUBSCRIBE") && !has_token {
            self.notifier.receive_subscribe(stack, &arrival, sender)
        } else if request.is("NOTIFY")
            && let Some(taken) = self
                .dereferencer
                .receive_notify(stack, &arrival)
                .or_else(|| self.monitor.receive_notify(stack, &arrival))
        {
            taken
        } else {
            stack.refuse(&arrival, Status::FORBIDDEN)
        }
    }

    /// A call is a transfer, a call-back, a held caller's return or a new emergency, or else it is refused.
    fn receive_call(&mut self, arrival: Arrival, sender: &Standing) -> Taken {
        let (proxy, request) = (&mut self.proxy, &*arrival.request);
        if let Some((centre, dialled)) = proxy.transfers.find(request, &arrival.flow, proxy.stack.now()) {
            return proxy.stack.admit(&arrival).map(|()| proxy.begin(&arrival, dialled, Some(centre)));
        }
        let (dialled, reason) =
            Dialled::of(request, arrival.flow.peer.ip(), proxy.stack.rules_for(&arrival)).unzip();
        // A call-back may carry an emergency's headers, but it is addressed to a caller.
        if !matches!(reason, Some(Reason::RequestUri | Reason::To))
            && let Some(taken) = self.callbacks.receive(proxy, &arrival, sender, dialled.is_some())
        {
            return taken;
        }
        if dialled.is_some_and(|dialled| has_looped(request, dialled.service)) {
            return proxy.stack.refuse(&arrival, Status::LOOP);
        }
        self.take_over_held(&arrival, dialled);
        let proxy = &mut self.proxy;
        if let Some(held) = self.holding.call_of(proxy, &arrival, dialled) {
            return proxy.stack.admit(&arrival).map(|()| self.holding.redial(proxy, held, arrival, dialled));
        }
        let dialled = dialled.or_else(|| Dialled::by_border(request).filter(|_| sender.is_border));
        let Some(dialled) = dialled else { return proxy.stack.refuse(&arrival, Status::FORBIDDEN) };
        match arrival.flow.wire {
            // Until a centre has been offered the call, the caller must go on retransmitting: if this process
            // dies, that is what reaches the servers.
            Some(_) => proxy.stack.admit_silently(&arrival)?,
            None => proxy.stack.admit(&arrival)?,
        }
        proxy.begin(&arrival, dialled, None);
        Ok(())
    }
}

/// Whether a request is for the relay itself, not for somebody beyond it.
fn is_addressed_here(settings: &Settings, Arrival { request, flow, .. }: &Arrival) -> bool {
    let names_here = |uri: Uri| match uri.host {
        Host::Address(address) => {
            address == flow.local.ip() && uri.port.is_none_or(|port| port == flow.local.port())
        }
        Host::Name(name) => {
            let own = [Some(&settings.element), settings.advertised.as_ref()];
            uri.subscriber().is_none() || own.into_iter().flatten().any(|own| own.eq_ignore_ascii_case(name))
        }
    };
    flow.wire.is_none()
        && (request.number(Name::MaxForwards) == Some(0) || Uri::parse(request.uri()).is_none_or(names_here))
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
