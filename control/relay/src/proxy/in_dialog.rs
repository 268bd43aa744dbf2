//! Requests within a call, and their responses. They go to the call's other end and nowhere else.

use std::sync::Arc;

use bluelight_records::{Kind, Milestone, RecordId, Whereabouts};
use bluelight_sip::{
    Address, Arrival, Destination, Draft, Event, Flow, Message, Name, NextHop, Path, Stamp, Status,
};

use super::Proxy;
use super::offer::police;
use crate::leg::{Leg, Party};
use crate::output::Output;
use crate::route::RouteRequest;
use crate::stack::{Cancellable, Forwarded, Purpose};
use crate::token::{token_in, token_in_uri, token_of};

/// The most later locations that are looked up at once. Their transactions don't wait for them, so don't bound them.
const MAX_RELOCATING: usize = 1024;

/// Where a request within a call belongs.
#[derive(Debug)]
pub(crate) struct InDialog {
    pub call: RecordId,
    pub sender: Party,
    /// Whether the call is known, and the request is from its present end and not from one that has left.
    pub is_member: bool,
    /// The ways to the other end by the request's token, if it has one.
    flows: Option<Vec<Flow>>,
    /// The sender's Contact before the request changed it.
    former_target: Option<String>,
}

/// The new Contact that a request, or the response to it, gives its sender (RFC 3261 section 12.2, RFC 6665).
fn refreshed_target<'a>(message: &'a Message, leg: &Leg) -> Option<&'a str> {
    let refreshes = ["INVITE", "UPDATE", "SUBSCRIBE", "NOTIFY"].into_iter().any(|method| message.is(method));
    let contact = refreshes.then(|| message.address(Name::Contact).uri)?;
    (!contact.is_empty() && contact != leg.target).then_some(contact)
}

impl Proxy {
    /// By the request's token; or, for a user agent that ignores Record-Route, by its dialog and its address.
    pub fn find_dialog(&self, Arrival { request, flow, .. }: &Arrival) -> Option<InDialog> {
        let leg = |call, party| self.calls.get(call)?.dialog.leg(party);
        let (call, sender, flows) = if let Some(text) = token_of(request) {
            let token = self.stack.key.open(text, request.call_id())?;
            (token.call, token.towards.other(), Some(token.flows))
        } else {
            let (call, sender) = self.calls.with_leg(request.call_id(), request.tag(Name::From))?;
            leg(call, sender)?.flows.iter().find(|known| known.peer.ip() == flow.peer.ip())?;
            (call, sender, None)
        };
        let is_member = leg(call, sender).is_some_and(|leg| leg.sent(request));
        Some(InDialog { call, sender, is_member, flows, former_target: None })
    }

    /// Notes what a request shows of its sender: where it now is, and that it has had the call's 2xx.
    pub fn note_sender(&mut self, Arrival { request, flow, .. }: &Arrival, found: &mut InDialog) {
        if request.is("ACK") || (request.is("BYE") && found.is_member) {
            self.confirm(found.call, found.sender);
        }
        let Some(leg) = self.calls.leg_mut(found.call, found.sender).filter(|_| found.is_member) else {
            return;
        };
        if let Some(new) = refreshed_target(request, leg) {
            found.former_target = Some(std::mem::replace(&mut leg.target, new.to_owned()));
        }
        let has_new_target = found.former_target.is_some();
        if found.sender == Party::Caller && (has_new_target || leg.flows.last() != Some(flow)) {
            leg.heard_by(request, flow, &mut self.stack.clients);
        } else if has_new_target {
            leg.reroute(&mut self.stack.clients);
        } else {
            return;
        }
        if !request.is("BYE") {
            self.save(found.call, Milestone::Changed);
        }
    }

    /// Sends a request whose transaction is open to the call's other end.
    pub fn forward(&mut self, arrival: &Arrival, found: InDialog) {
        let InDialog { call: id, sender, is_member, .. } = found;
        let Arrival { server, request, .. } = arrival;
        let call = self.calls.get(id);
        let (anchored, mask) =
            call.map_or((false, None), |call| (call.dialog.anchored, call.dialog.mask.clone()));
        if anchored && !is_member {
            return self.stack.reply(*server, Status::DOES_NOT_EXIST);
        } else if anchored
            && call.is_some_and(|call| {
                call.record.kind == Kind::Test && call.dialog.leg(Party::Centre).is_none()
            })
        {
            // A test call that the relay answered has no other end.
            self.stack.reply(*server, if request.is("BYE") { Status::OK } else { Status::FORBIDDEN });
            return if request.is("BYE") {
                self.hung_up(id, sender)
            };
        }
        let Some((draft, path, stamps)) = self.onward(arrival, &found) else {
            return self.stack.reply(*server, Status::DOES_NOT_EXIST);
        };
        let (towards, former_target) = (sender.other(), found.former_target);
        let purpose =
            Purpose::Forward(Forwarded { server: *server, call: id, towards, anchored, mask, former_target });
        let client = self.stack.send(draft.finish(), NextHop::Peer(path), stamps, purpose);
        self.stack.servers.set_owner(*server, Cancellable::Request(client));

        let Some(call) = self.calls.get(id).filter(|_| is_member) else { return };
        if request.is("BYE") {
            return self.hung_up(id, sender);
        } else if sender == Party::Centre && request.is("REFER") {
            self.transfers.expect(request, call, self.stack.now());
        } else if sender == Party::Caller
            && request.get(Name::Geolocation).is_some()
            && self.relocating < MAX_RELOCATING
        {
            // A mobile caller moves (RFC 6442 section 4.1).
            let question = RouteRequest {
                record: call.record.clone(),
                request: Arc::clone(request),
                source: arrival.flow.peer,
            };
            self.stack.outputs.push_back(Output::Locate(Box::new(question)));
            self.relocating += 1;
        }
        if anchored {
            self.save(id, Milestone::Changed);
        }
    }

    /// Sends an ACK to the call's other end. False if it acknowledges an answer of the relay's own.
    pub fn forward_ack(&mut self, arrival: &Arrival, found: &InDialog) -> bool {
        let (towards, number) = (found.sender.other(), arrival.request.cseq().number);
        if let Some(dialog) = self.calls.dialog_mut(found.call).filter(|dialog| dialog.anchored) {
            let invite = dialog.leg(towards).and_then(|leg| leg.invite);
            if !found.is_member {
                return true;
            } else if invite.is_none_or(|(received, _)| received != number) {
                return false;
            }
        }
        let has_hops = arrival.request.number(Name::MaxForwards) != Some(0);
        if let Some((draft, path, _)) = self.onward(arrival, found).filter(|_| has_hops) {
            // A second ACK means that the 2xx was repeated, and so that the first was lost.
            let leg = self.calls.leg_mut(found.call, towards);
            let may_be_lost = leg.is_none_or(|leg| leg.acknowledged.replace(number) == Some(number));
            self.stack.send_ack(draft.finish(), path, may_be_lost);
        }
        true
    }

    /// Gives one end a new Contact, which a response has brought or a refusal has restored.
    fn retarget(&mut self, id: RecordId, party: Party, target: &str) {
        let Some(leg) = self.calls.leg_mut(id, party) else { return };
        let former = std::mem::replace(&mut leg.target, target.to_owned());
        // A change of user name or parameters leaves an end where it was, which may be behind a NAT.
        if leg.route.is_empty() && Destination::of(&former) != Destination::of(target) {
            leg.reroute(&mut self.stack.clients);
        }
        self.save(id, Milestone::Changed);
    }

    /// The request as the other end must get it, the ways there, and what to stamp on it.
    fn onward<'a>(
        &mut self,
        arrival: &'a Arrival,
        found: &InDialog,
    ) -> Option<(Draft<'a>, Path, Vec<Stamp>)> {
        let (request, towards, mut stamps) = (&*arrival.request, found.sender.other(), Vec::new());
        let (mut draft, method) = (Draft::of(request), request.method());
        police(&mut draft, request, arrival.trusted);
        if towards == Party::Centre {
            draft.remove(Name::OperatorServices);
        }
        let path = match (self.calls.dialog_mut(found.call), &found.flows) {
            (Some(dialog), _) if dialog.anchored => {
                if let Some(mask) = dialog.mask.as_ref().filter(|_| towards == Party::Centre) {
                    mask.apply(&mut draft, request);
                    stamps.extend(request.get(Name::Contact).map(|_| Stamp::Contact(found.call.to_string())));
                }
                dialog.carry_session(&mut draft, request, towards);
                let (leg, received) = (dialog.leg_mut(towards)?, request.cseq().number);
                let invite = leg.invite.map_or(received, |(_, sent)| sent);
                let cseq = if request.is("ACK") { invite } else { leg.next_cseq(received) };
                if request.is("INVITE") {
                    leg.invite = Some((received, cseq));
                }
                if let Some((rseq, _)) = request.get(Name::RAck).and_then(|value| value.split_once(' ')) {
                    draft.set(Name::RAck, format_args!("{rseq} {invite} INVITE"));
                }
                leg.adopt(draft.remove(Name::RecordRoute), method, cseq);
                leg.path()
            }
            (dialog, Some(flows)) => {
                let mut routes: Vec<&str> = request.list(Name::Route).collect();
                let mut target = request.uri();
                if token_in_uri(target).is_some() {
                    // A strict router came before (RFC 3261 section 16.4).
                    target = Address::parse(routes.pop()?).uri;
                } else {
                    routes.drain(..=routes.iter().position(|route| token_in(route).is_some())?);
                }
                draft.route(method, target, &routes);
                let leg = dialog.and_then(|dialog| dialog.leg(towards));
                match leg.filter(|leg| leg.tag() == request.tag(Name::To)) {
                    Some(leg) => leg.path(),
                    None => Path { name: None, flows: flows.clone() },
                }
            }
            (dialog, None) => {
                let leg = dialog?.leg(towards)?;
                leg.aim(&mut draft, method);
                leg.path()
            }
        };
        (!path.flows.is_empty()).then_some((draft, path, stamps))
    }

    pub fn forward_event(&mut self, forwarded: &Forwarded, event: Event) {
        let Forwarded { server, call: id, towards, .. } = *forwarded;
        let response = match event {
            Event::Response(response, _) => response,
            Event::Repeated(..) => return self.stack.servers.repeat(server, &mut self.stack.outbox),
            Event::Failed(Status::TIMEOUT) => return self.stack.reply(server, Status::TIMEOUT),
            Event::Failed(_) => return self.stack.reply(server, Status::SERVER_ERROR),
            Event::Silent | Event::Closed | Event::Forked(..) => return,
        };
        let status = response.status().filter(|status| *status != Status::TRYING);
        let (Some(status), Some((request, back))) = (status, self.stack.servers.request(server)) else {
            return;
        };
        let mut draft = Draft::of(&response);
        if let Some(mask) = forwarded.mask.as_ref().filter(|_| towards == Party::Caller) {
            mask.apply(&mut draft, &response);
            let contact = self.stack.contact(id, &back);
            draft.set_all(Name::Contact, response.get(Name::Contact).map(|_| contact));
        }
        draft.copy(&request, Name::Via);
        if forwarded.anchored {
            draft.answer(&request, "").remove(Name::RecordRoute);
        }
        if let Some(dialog) = self.calls.dialog_mut(id).filter(|_| status.is_success()) {
            dialog.carry_session(&mut draft, &response, towards.other());
            let leg = dialog.leg(towards).filter(|leg| leg.tag() == response.tag(Name::To));
            if let Some(target) = leg.and_then(|leg| refreshed_target(&response, leg)) {
                self.retarget(id, towards, target);
            }
        } else if let Some(former) = forwarded.former_target.as_ref().filter(|_| status.code() >= 300) {
            // RFC 6141 section 4: a request that is refused changes no target.
            self.retarget(id, towards.other(), former);
        }
        self.stack.respond(server, status, draft.finish());
    }

    /// One end has sent BYE.
    pub fn hung_up(&mut self, id: RecordId, party: Party) {
        match self.calls.get(id) {
            Some(call) if call.setup.is_none() => self.end(id, Some(party.hanging_up())),
            // A BYE in an early dialog: the 487 that follows must not send the call to another centre.
            Some(call) if party == call.dialog.initiator => self.abandon(id),
            _ => {}
        }
    }

    pub fn relocated(&mut self, id: RecordId, location: Option<Whereabouts>) {
        self.relocating -= 1;
        if let (Some(call), Some(location)) = (self.calls.get_mut(id), location) {
            call.record.later_location = Some(location);
            self.save(id, Milestone::Changed);
        }
    }
}
