//! Bringing the caller back into a kept call: the centre rings them, or they dial again.

use bluelight_classifier::ServiceUrn;

use super::intake::{Arrival, Reception};
use super::keep::News;
use super::leg::{Leg, Side};
use super::setup::{CALL_LIMIT, Demand};
use super::token::Token;
use super::{Cancellable, Milestone, Purpose, Relay, Timer};
use crate::profile::identify;
use crate::records::{Happening, RecordId};
use crate::sip::{Draft, Message, Name, Sdp, Status};
use crate::transaction::{Event, ServerId, Stamp};

/// The call's connection is not being kept, so there is nobody to ring.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[error("the call is not held: it has ended, or its caller is still on the line")]
pub struct NotHeld;

impl Relay {
    /// Rings the caller of a held call. When they answer, the centre gets a re-INVITE.
    pub fn ring_back(&mut self, id: RecordId) -> Result<(), NotHeld> {
        self.calls.get(id).filter(|call| call.record.held).ok_or(NotHeld)?;
        self.ring(id, None);
        Ok(())
    }

    /// Sends the caller a new INVITE. `asked_by` is the centre's re-INVITE, which gets the responses.
    pub(super) fn ring(&mut self, id: RecordId, asked_by: Option<ServerId>) {
        let Some(call) = self.calls.get(id) else { return };
        if call.dialog.kept.as_ref().is_none_or(|kept| kept.ringing.is_some()) {
            return;
        }
        let (line, call_id) = (&call.dialog.line, RecordId::new(self.timestamp).to_string());
        let offer = call.dialog.leg(Side::Centre).and_then(|leg| leg.sdp.as_ref()).map(Sdp::active);
        let mut request = Draft::request("INVITE", "");
        line.aim(&mut request, "INVITE");
        request.add(Name::MaxForwards, 70).add(Name::CallId, &call_id).add(Name::CSeq, "1 INVITE");
        request.add(Name::From, format_args!("{};tag={id}", line.shown_as(&self.settings.element)));
        request.add(Name::To, format_args!("<{}>", line.address));
        request.set_body(Sdp::TYPE, offer.map(Sdp::into_bytes).unwrap_or_default());
        let token = self.key.seal(&Token { call: id, towards: Side::Centre, flows: Vec::new() }, &call_id);
        let (stamps, path) =
            (vec![Stamp::RecordRoute(token), Stamp::Contact(id.to_string())], line.flow.clone().into());
        let client = self.send(request.finish(), path, stamps, Purpose::RingBack(id));
        asked_by.into_iter().for_each(|server| self.servers.set_owner(server, Cancellable::Request(client)));
        if let Some(call) = self.calls.get_mut(id) {
            call.dialog.kept.iter_mut().for_each(|kept| kept.ringing = Some((client, asked_by)));
            call.record.note(self.timestamp, Happening::RingingBack);
        }
        self.save(id, Milestone::Changed);
    }

    pub(super) fn ring_back_event(
        &mut self,
        id: RecordId,
        client: crate::transaction::ClientId,
        event: Event,
    ) {
        let kept = self.calls.get_mut(id).and_then(|call| call.dialog.kept.as_mut());
        let ringing = kept.and_then(|kept| kept.ringing).filter(|(ringing, _)| *ringing == client);
        let (status, asked_by) = match (event, ringing) {
            (Event::Repeated(response, flow), _) => {
                let leg = self.leg_to_responder(&response, Some(id), &flow);
                return self.acknowledge(&leg, &response);
            }
            (Event::Response(response, flow), _) if response.status().is_some_and(Status::is_success) => {
                let Some((_, asked_by)) = ringing else { return self.dismiss(&response, &flow) };
                let mut leg = Leg::to_responder(&response, &self.routes_beyond(&response, Some(id)), &flow);
                if self.calls.get(id).is_some_and(|call| call.dialog.line.is_proxied) {
                    leg.reroute(&mut self.clients);
                }
                self.acknowledge(&leg, &response);
                return self.picked_up(id, Leg { sdp: Sdp::of(&response), invite: None, ..leg }, asked_by);
            }
            (Event::Response(response, _), Some((_, asked_by))) => match response.status() {
                Some(Status::TRYING) | None => return,
                Some(status) if !status.is_final() => (Status::RINGING, asked_by),
                Some(status @ (Status::BUSY_HERE | Status::TERMINATED)) => (status, asked_by),
                // Not 408 or 481, at which the centre would end its own dialog.
                Some(_) => (Status::UNAVAILABLE, asked_by),
            },
            (Event::Failed(_), Some((_, asked_by))) => (Status::UNAVAILABLE, asked_by),
            _ => return,
        };
        asked_by.into_iter().for_each(|server| self.reply(server, status));
        if let Some(call) = self.calls.get_mut(id).filter(|_| status.is_final()) {
            call.dialog.kept.iter_mut().for_each(|kept| kept.ringing = None);
            call.record.note(self.timestamp, Happening::RingBackFailed);
            self.save(id, Milestone::Changed);
        }
    }

    fn picked_up(&mut self, id: RecordId, leg: Leg, asked_by: Option<ServerId>) {
        let Some(dialog) = self.calls.get_mut(id).map(|call| &mut call.dialog) else { return };
        dialog.kept.iter_mut().for_each(|kept| kept.ringing = None);
        let answer = leg.sdp.as_ref().filter(|_| asked_by.is_some()).map(|sdp| dialog.show(sdp));
        self.resume(id, leg);
        match asked_by {
            Some(server) => self.answer_centre(id, server, Status::OK, answer),
            None => self.tell(id, News::Resumed),
        }
        self.save(id, Milestone::Resumed);
    }

    /// Makes `leg` the caller's end of a held call.
    fn resume(&mut self, id: RecordId, leg: Leg) {
        let expires = self.after(CALL_LIMIT);
        let Some(call) = self.calls.get_mut(id) else { return };
        (call.record.held, call.dialog.expires) = (false, expires);
        call.record.note(self.timestamp, Happening::Reconnected);
        let number = call.record.caller.number.clone().unwrap_or_default();
        if let Some((client, asked_by)) = call.dialog.kept.as_mut().and_then(|kept| kept.ringing.take()) {
            self.clients.cancel(client, &mut self.outbox);
            asked_by.into_iter().for_each(|server| self.reply(server, Status::PENDING));
        }
        self.calls.held.remove(&(number, id));
        self.calls.set_leg(id, Side::Caller, Some(leg));
        self.timers.set(Timer::Expiry(id), self.instant_of(expires));
    }

    /// The held call that an INVITE belongs in: its sender's, unless they now want another emergency service.
    /// A number that nobody vouches for counts only from the address that made the call.
    pub(super) fn held_call_of(&self, arrival: &Arrival, demand: Option<Demand>) -> Option<RecordId> {
        if self.calls.held.is_empty() || !arrival.request.is("INVITE") {
            return None;
        }
        let source = arrival.flow.peer.ip();
        let caller = identify(&*self.profile, &arrival.request, source, arrival.trusted);
        let number = caller.number?;
        let held = self.calls.held.range((number.clone(), RecordId(0))..=(number, RecordId(u128::MAX)));
        let mut calls = held.rev().take(16).filter_map(|(_, id)| self.calls.get(*id));
        let call = calls.find(|call| {
            let same_caller =
                (caller.verified && call.record.caller.verified) || call.dialog.line.flow.peer.ip() == source;
            let same_service = |service: ServiceUrn| service == call.record.service;
            // Rejoining would show the centre a caller who now withholds their identity.
            same_caller
                && demand
                    .is_none_or(|d| same_service(d.service) && (!d.withholds || call.dialog.mask.is_some()))
        })?;
        Some(call.record.id)
    }

    /// Offers the centre the new INVITE of a held call's caller.
    pub(super) fn redial(&mut self, id: RecordId, arrival: Arrival, demand: Option<Demand>) -> Reception {
        self.tell(id, News::Redialled(Box::new(arrival), demand));
        self.save(id, Milestone::Changed);
        Reception::Taken
    }

    /// The centre has accepted a caller who dialled again.
    pub(super) fn rejoin(&mut self, id: RecordId, arrival: &Arrival, accepted: &Message) {
        let Some(call) = self.calls.get_mut(id) else { return };
        if !call.record.held {
            // They answered the ring-back meanwhile, and the centre must have that session again.
            self.reply(arrival.server, Status::BUSY_HERE);
            return self.tell(id, News::Resumed);
        }
        let (request, tag) = (&*arrival.request, arrival.server.tag());
        let centre = call.dialog.leg_mut(Side::Centre);
        let sdp = centre.and_then(|leg| {
            leg.sdp = Sdp::of(accepted).or(leg.sdp.take());
            leg.sdp.clone()
        });
        let mut leg = Leg { sdp: Sdp::of(request), ..self.leg_to_sender(arrival) };
        leg.answer_as(request, &tag);
        self.resume(id, leg);
        let mut response = self.own_answer(id, request, &arrival.flow, &tag);
        response.set_body(Sdp::TYPE, sdp.map(Sdp::into_bytes).unwrap_or_default());
        self.save(id, Milestone::Resumed);
        self.respond_once_stored(arrival.server, Status::OK, response.finish());
    }

    /// A 200 with which the relay itself starts a dialog with a caller.
    pub(super) fn own_answer<'a>(
        &self,
        id: RecordId,
        request: &'a Message,
        back: &crate::flow::Flow,
        tag: &str,
    ) -> Draft<'a> {
        let mut response = Draft::response(request, Status::OK, tag);
        let token = Token { call: id, towards: Side::Centre, flows: Vec::new() };
        self.record_route(&mut response, &[], &token, request, back);
        response.add(Name::Contact, Stamp::Contact(id.to_string()).value(&self.clients.here(back)));
        response
    }

    /// A caller whose INVITE had no offer answers in the ACK, and the centre must be given that.
    pub(super) fn own_answer_acknowledged(&mut self, id: RecordId, ack: &Message, sender: Side) {
        let dialog =
            self.calls.get_mut(id).map(|call| &mut call.dialog).filter(|dialog| dialog.kept.is_some());
        let leg = dialog.and_then(|dialog| dialog.leg_mut(sender)).filter(|leg| leg.sdp.is_none());
        if let (Some(leg), Some(sdp), Side::Caller) = (leg, Sdp::of(ack), sender) {
            leg.sdp = Some(sdp);
            self.tell(id, News::Resumed);
        }
    }

    /// A caller who dialled again can't rejoin, so their INVITE is what it would have been with no call held.
    pub(super) fn route_afresh(&mut self, arrival: Arrival, demand: Option<Demand>) {
        match demand {
            Some(demand) => drop(self.begin(arrival, demand, None)),
            None => self.reply(arrival.server, Status::FORBIDDEN),
        }
    }
}
