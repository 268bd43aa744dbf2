//! Requests within a call, and their responses. They go to the call's other end and nowhere else.

use std::sync::Arc;

use super::intake::{Arrival, Reception};
use super::leg::{Leg, Side};
use super::mask::Mask;
use super::offer::police;
use super::plan::Enquiry;
use super::token::{token_in, token_in_uri, token_of};
use super::{Cancellable, Milestone, Output, Purpose, Relay};
use crate::flow::{Destination, Flow};
use crate::records::{RecordId, Whereabouts};
use crate::sip::{Address, Draft, Message, Name, Status};
use crate::transaction::{Event, Path, ServerId, Stamp};

/// The most enquiries that no transaction bounds.
pub(super) const MAX_SIDE_ENQUIRIES: usize = 1024;

/// The dialog that a request belongs to.
#[derive(Debug)]
pub(super) struct Found {
    pub call: RecordId,
    pub towards: Side,
    /// The ways there by the token, if the request has one.
    flows: Option<Vec<Flow>>,
}

/// What the response to a forwarded request needs, even once the call has ended.
#[derive(Clone, Debug)]
pub(super) struct Forwarded {
    server: ServerId,
    call: RecordId,
    towards: Side,
    anchored: bool,
    mask: Option<Arc<Mask>>,
    /// The sender's Contact before the request changed it.
    former_target: Option<String>,
}

/// The new Contact that a request, or the response to it, gives its sender (RFC 3261 section 12.2, RFC 6665).
fn refreshed_target<'a>(message: &'a Message, leg: &Leg) -> Option<&'a str> {
    let refreshes = ["INVITE", "UPDATE", "SUBSCRIBE", "NOTIFY"].into_iter().any(|method| message.is(method));
    let contact = refreshes.then(|| message.address(Name::Contact).uri)?;
    (!contact.is_empty() && contact != leg.target).then_some(contact)
}

impl Relay {
    /// By the request's token; or, for a user agent that ignores Record-Route, by its dialog and its address.
    pub(super) fn find_dialog(&self, Arrival { request, flow, .. }: &Arrival) -> Option<Found> {
        if let Some(text) = token_of(request) {
            let token = self.key.open(text, request.call_id())?;
            return Some(Found { call: token.call, towards: token.towards, flows: Some(token.flows) });
        }
        let (id, side) = self.calls.with_leg(request.call_id(), request.tag(Name::From))?;
        let call = self.calls.get(id).filter(|call| !call.record.observed)?;
        let is_its_address =
            call.dialog.leg(side)?.flows.iter().any(|known| known.peer.ip() == flow.peer.ip());
        is_its_address.then_some(Found { call: id, towards: side.other(), flows: None })
    }

    pub(super) fn forward(&mut self, arrival: Arrival, found: Found) -> Reception {
        if let Some(refusal) = self.admit(&arrival) {
            return refusal;
        }
        let (id, server, request) = (found.call, arrival.server, &*arrival.request);
        let dialog = self.calls.get(id).map(|call| &call.dialog);
        let (anchored, mask) = dialog.map_or((false, None), |dialog| (dialog.anchored, dialog.mask.clone()));
        let sender =
            dialog.and_then(|dialog| dialog.leg(found.towards.other())).filter(|leg| leg.sent(request));
        let is_member = sender.is_some();
        let former_target = self.note_sender(&arrival, &found);
        if is_member && request.is("BYE") {
            self.confirm(id, found.towards.other());
        }
        if anchored && is_member && self.intercept(id, &arrival, found.towards.other()) {
            return Reception::Taken;
        }
        let Some((draft, path, stamps)) = self.onward(&arrival, &found).filter(|_| is_member || !anchored)
        else {
            self.reply(server, Status::DOES_NOT_EXIST);
            return Reception::Taken;
        };
        let forwarded = Forwarded { server, call: id, towards: found.towards, anchored, mask, former_target };
        let client = self.send(draft.finish(), path, stamps, Purpose::Forward(forwarded));
        self.servers.set_owner(server, Cancellable::Request(client));
        if is_member && request.is("BYE") {
            self.hung_up(id, found.towards.other());
        } else if is_member {
            if let Some(call) =
                self.calls.get(id).filter(|_| request.is("REFER") && found.towards == Side::Caller)
            {
                self.transfers.expect(request, call, self.outbox.now);
            }
            self.look_for_location(id, &arrival, found.towards.other());
            if anchored {
                self.save(id, Milestone::Changed);
            }
        }
        Reception::Taken
    }

    pub(super) fn forward_ack(&mut self, arrival: &Arrival, found: &Found) {
        self.confirm(found.call, found.towards.other());
        self.note_sender(arrival, found);
        if let Some(dialog) =
            self.calls.get(found.call).map(|call| &call.dialog).filter(|dialog| dialog.anchored)
        {
            let is_member = dialog.leg(found.towards.other()).is_some_and(|leg| leg.sent(&arrival.request));
            let invite = dialog.leg(found.towards).and_then(|leg| leg.invite);
            if !is_member {
                return;
            } else if invite.is_none_or(|(received, _)| received != arrival.request.cseq().number) {
                return self.own_answer_acknowledged(found.call, &arrival.request, found.towards.other());
            }
        }
        let has_hops = arrival.request.number(Name::MaxForwards) != Some(0);
        if let Some((draft, path, _)) = self.onward(arrival, found).filter(|_| has_hops) {
            // A second ACK means that the 2xx was repeated, and so that the first was lost.
            let (leg, number) =
                (self.calls.leg_mut(found.call, found.towards), arrival.request.cseq().number);
            let may_be_lost = leg.is_none_or(|leg| leg.acknowledged.replace(number) == Some(number));
            self.send_ack(draft.finish(), path, may_be_lost);
        }
    }

    /// If the request is from the present end of a known call, notes where that end now is. Returns its former
    /// Contact if the request gives a new one.
    fn note_sender(&mut self, Arrival { request, flow, .. }: &Arrival, found: &Found) -> Option<String> {
        let side = found.towards.other();
        let leg = self.calls.leg_mut(found.call, side).filter(|leg| leg.sent(request))?;
        let former =
            refreshed_target(request, leg).map(|new| std::mem::replace(&mut leg.target, new.to_owned()));
        let is_new_flow = leg.flows.last() != Some(flow);
        if side == Side::Caller && (former.is_some() || is_new_flow) {
            leg.heard_by(request, flow, &mut self.clients);
        } else if former.is_some() {
            leg.reroute(&mut self.clients);
        } else {
            return None;
        }
        if !request.is("BYE") {
            self.save(found.call, Milestone::Changed);
        }
        former
    }

    /// Gives one end a new Contact, which a response has brought or a refusal has restored.
    fn retarget(&mut self, id: RecordId, side: Side, target: &str) {
        let Some(leg) = self.calls.leg_mut(id, side) else { return };
        let former = std::mem::replace(&mut leg.target, target.to_owned());
        // A change of user name or parameters leaves an end where it was, which may be behind a NAT.
        if leg.route.is_empty() && Destination::of(&former) != Destination::of(target) {
            leg.reroute(&mut self.clients);
        }
        self.save(id, Milestone::Changed);
    }

    /// The request as the other end must get it, the ways there, and what to stamp on it.
    fn onward<'a>(&mut self, arrival: &'a Arrival, found: &Found) -> Option<(Draft<'a>, Path, Vec<Stamp>)> {
        let (request, mut stamps) = (&*arrival.request, Vec::new());
        let (mut draft, method) = (Draft::of(request), request.method());
        police(&mut draft, request, arrival.trusted);
        if found.towards == Side::Centre {
            draft.remove(Name::OperatorServices);
        }
        let dialog = self.calls.get_mut(found.call).map(|call| &mut call.dialog);
        let path = match (dialog, &found.flows) {
            (Some(dialog), _) if dialog.anchored => {
                if let Some(mask) = dialog.mask.as_ref().filter(|_| found.towards == Side::Centre) {
                    mask.apply(&mut draft, request);
                    stamps.extend(request.get(Name::Contact).map(|_| Stamp::Contact(found.call.to_string())));
                }
                dialog.carry_session(&mut draft, request, found.towards);
                let (leg, received) = (dialog.leg_mut(found.towards)?, request.cseq().number);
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
                let leg = dialog.and_then(|dialog| dialog.leg(found.towards));
                match leg.filter(|leg| leg.tag() == request.tag(Name::To)) {
                    Some(leg) => leg.path(),
                    None => Path { name: None, flows: flows.clone() },
                }
            }
            (dialog, None) => {
                let leg = dialog?.leg(found.towards)?;
                leg.aim(&mut draft, method);
                leg.path()
            }
        };
        (!path.flows.is_empty()).then_some((draft, path, stamps))
    }

    pub(super) fn forward_event(&mut self, forwarded: &Forwarded, event: Event) {
        let Forwarded { server, call: id, towards, .. } = *forwarded;
        let response = match event {
            Event::Response(response, _) => response,
            Event::Repeated(..) => return self.servers.repeat(server, &mut self.outbox),
            Event::Failed(Status::TIMEOUT) => return self.reply(server, Status::TIMEOUT),
            Event::Failed(_) => return self.reply(server, Status::SERVER_ERROR),
            Event::Silent | Event::Closed | Event::Forked(..) => return,
        };
        let status = response.status().filter(|status| *status != Status::TRYING);
        let (Some(status), Some((request, back))) = (status, self.servers.request(server)) else { return };
        let mut draft = Draft::of(&response);
        if let Some(mask) = forwarded.mask.as_ref().filter(|_| towards == Side::Caller) {
            mask.apply(&mut draft, &response);
            let contact = Stamp::Contact(id.to_string()).value(&self.clients.here(&back));
            draft.set_all(Name::Contact, response.get(Name::Contact).map(|_| contact));
        }
        draft.copy(&request, Name::Via);
        if forwarded.anchored {
            draft.answer(&request, "").remove(Name::RecordRoute);
        }
        if let Some(dialog) =
            self.calls.get_mut(id).map(|call| &mut call.dialog).filter(|_| status.is_success())
        {
            dialog.carry_session(&mut draft, &response, towards.other());
            let leg = dialog.leg(towards).filter(|leg| leg.tag() == response.tag(Name::To));
            if let Some(target) = leg.and_then(|leg| refreshed_target(&response, leg)) {
                self.retarget(id, towards, target);
            }
        } else if let Some(former) = forwarded.former_target.as_ref().filter(|_| status.code() >= 300) {
            // RFC 6141 section 4: a request that is refused changes no target.
            self.retarget(id, towards.other(), former);
        }
        self.servers.respond(server, status, draft.finish(), &mut self.outbox);
    }

    /// One end has sent BYE.
    pub(super) fn hung_up(&mut self, id: RecordId, side: Side) {
        match self.calls.get(id) {
            Some(call) if call.setup.is_none() => self.end(id, Some(side.hanging_up())),
            // A BYE in an early dialog: the 487 that follows must not send the call to another centre.
            Some(call) if side == call.dialog.initiator => self.abandon(id),
            _ => {}
        }
    }

    /// Asks for the location in a caller's request, if it has one: a mobile caller moves (RFC 6442 section 4.1).
    fn look_for_location(&mut self, id: RecordId, arrival: &Arrival, sender: Side) {
        let has_one = sender == Side::Caller && arrival.request.get(Name::Geolocation).is_some();
        if let Some(call) = self.calls.get(id).filter(|_| has_one && self.side_enquiries < MAX_SIDE_ENQUIRIES)
        {
            let (record, request) = (call.record.clone(), Arc::clone(&arrival.request));
            self.outputs.push_back(Output::Locate(Box::new(Enquiry {
                record,
                request,
                source: arrival.flow.peer,
            })));
            self.side_enquiries += 1;
        }
    }

    /// The answer to an [`Output::Locate`].
    pub fn relocated(&mut self, id: RecordId, location: Option<Whereabouts>) {
        self.side_enquiries -= 1;
        if let (Some(call), Some(location)) = (self.calls.get_mut(id), location) {
            call.record.later_location = Some(location);
            self.save(id, Milestone::Changed);
        }
    }
}
