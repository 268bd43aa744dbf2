//! Bringing the caller back into a held call: the centre rings them, or they dial again.

use bluelight_records::{Happening, Milestone, RecordId};
use bluelight_sip::{
    Arrival, ClientId, Draft, Event, Flow, Message, Name, NextHop, Sdp, ServerId, Stamp, Status,
};

use super::{Holding, News, NotHeld, answer_centre, is_return, number_key};
use crate::dialog::CALL_LIMIT;
use crate::leg::{Leg, Party};
use crate::new_call::{Dialled, identify};
use crate::proxy::{Call, ESNET, InDialog, Proxy};
use crate::stack::{Cancellable, Purpose};
use crate::token::Token;

impl Holding {
    pub fn ring_back(&mut self, proxy: &mut Proxy, id: RecordId) -> Result<(), NotHeld> {
        proxy.calls.get(id).filter(|call| call.record.held).ok_or(NotHeld)?;
        self.ring(proxy, id, None);
        Ok(())
    }

    /// Sends the caller a new INVITE. `asked_by` is the centre's re-INVITE, which gets the responses.
    pub(super) fn ring(&mut self, proxy: &mut Proxy, id: RecordId, asked_by: Option<ServerId>) {
        let Some(Call { record, dialog, .. }) =
            proxy.calls.get_mut(id).filter(|_| !self.ringing.contains_key(&id))
        else {
            return;
        };
        let (stack, line) = (&mut proxy.stack, &dialog.line);
        let call_id = RecordId::new(stack.timestamp).to_string();
        let mut request = Draft::request("INVITE", "");
        line.aim(&mut request, "INVITE");
        // The caller may be in another call, which only their own server or phone can interrupt for this one.
        request.add(Name::ResourcePriority, ESNET);
        request.add(Name::MaxForwards, 70).add(Name::CallId, &call_id).add(Name::CSeq, "1 INVITE");
        request.add(Name::From, format_args!("{};tag={id}", line.shown_as(&stack.settings.element)));
        request.add(Name::To, format_args!("<{}>", line.address));
        request.set_sdp(dialog.leg(Party::Centre).and_then(|leg| leg.sdp.as_ref()).map(Sdp::active));
        let token = stack.key.seal(&Token { call: id, towards: Party::Centre, flows: Vec::new() }, &call_id);
        let stamps = vec![Stamp::RecordRoute(token), Stamp::Contact(id.to_string())];
        let client = stack.send(
            request.finish(),
            NextHop::Peer(line.flow.clone().into()),
            stamps,
            Purpose::RingBack(id),
        );
        if let Some(server) = asked_by {
            stack.servers.set_owner(server, Cancellable::Request(client));
        }
        self.ringing.insert(id, (client, asked_by));
        record.note(stack.timestamp, Happening::RingingBack);
        proxy.save(id, Milestone::Changed);
    }

    /// Cancels a ring-back, and refuses the centre's request for it with `status`.
    pub(super) fn stop_ringing(&mut self, proxy: &mut Proxy, id: RecordId, status: Status) {
        let Some((client, asked_by)) = self.ringing.remove(&id) else { return };
        proxy.stack.cancel(client);
        if let Some(server) = asked_by {
            proxy.stack.reply(server, status);
        }
    }

    pub fn ring_back_event(&mut self, proxy: &mut Proxy, id: RecordId, client: ClientId, event: Event) {
        let ringing = self.ringing.get(&id).copied().filter(|(ringing, _)| *ringing == client);
        let status = match event {
            Event::Repeated(response, flow) => {
                let leg = proxy.stack.leg_to_responder(&response, Some(id), &flow);
                return proxy.stack.acknowledge(&leg, &response);
            }
            Event::Response(response, flow) => match response.status() {
                Some(status) if status.is_success() && ringing.is_none() => {
                    return proxy.dismiss(&response, &flow);
                }
                Some(status) if status.is_success() => return self.picked_up(proxy, id, &response, &flow),
                Some(Status::TRYING) | None => return,
                Some(status) if !status.is_final() => Status::RINGING,
                Some(status @ (Status::BUSY_HERE | Status::TERMINATED)) => status,
                // Not 408 or 481, at which the centre would end its own dialog.
                Some(_) => Status::UNAVAILABLE,
            },
            Event::Failed(_) => Status::UNAVAILABLE,
            _ => return,
        };
        if let Some((_, Some(asked_by))) = ringing {
            proxy.stack.reply(asked_by, status);
        }
        if let Some(call) = proxy.calls.get_mut(id).filter(|_| ringing.is_some() && status.is_final()) {
            self.ringing.remove(&id);
            call.record.note(proxy.stack.timestamp, Happening::RingBackFailed);
            proxy.save(id, Milestone::Changed);
        }
    }

    fn picked_up(&mut self, proxy: &mut Proxy, id: RecordId, response: &Message, flow: &Flow) {
        let (Some(dialog), Some((_, asked_by))) = (proxy.calls.dialog_mut(id), self.ringing.remove(&id))
        else {
            return;
        };
        let leg = Leg::to_responder(response, &proxy.stack.routes_beyond(response, Some(id)), flow);
        let mut leg = Leg { sdp: Sdp::of(response), invite: None, ..leg };
        if dialog.line.is_proxied {
            leg.reroute(&mut proxy.stack.clients);
        }
        proxy.stack.acknowledge(&leg, response);
        let answer = leg.sdp.as_ref().filter(|_| asked_by.is_some()).map(|sdp| dialog.show(sdp));
        self.resume(proxy, id, leg);
        match asked_by {
            Some(server) => answer_centre(proxy, id, server, Status::OK, answer),
            None => self.tell(proxy, id, News::Resumed),
        }
        proxy.save(id, Milestone::Resumed);
    }

    /// Makes `leg` the caller's end of a held call.
    fn resume(&mut self, proxy: &mut Proxy, id: RecordId, leg: Leg) {
        let Some(Call { record, .. }) = proxy.calls.get_mut(id) else { return };
        record.held = false;
        record.note(proxy.stack.timestamp, Happening::Reconnected);
        self.by_number.remove(&number_key(record));
        self.stop_ringing(proxy, id, Status::PENDING);
        proxy.calls.set_leg(id, Party::Caller, Some(leg));
        proxy.set_expiry(id, proxy.stack.after(CALL_LIMIT));
    }

    /// The held call that an INVITE's sender returns to.
    pub fn call_of(&self, proxy: &Proxy, arrival: &Arrival, dialled: Option<Dialled>) -> Option<RecordId> {
        if self.by_number.is_empty() || !arrival.request.is("INVITE") {
            return None;
        }
        let source = arrival.flow.peer.ip();
        let caller = identify(&*proxy.stack.profile, &arrival.request, source, arrival.trusted);
        let number = caller.number.clone()?;
        let held = self.by_number.range((number.clone(), RecordId(0))..=(number, RecordId(u128::MAX)));
        let is_theirs = |call: &Call| is_return((&call.record, &call.dialog), &caller, source, dialled);
        held.rev().take(16).map(|(_, id)| *id).find(|id| proxy.calls.get(*id).is_some_and(is_theirs))
    }

    /// Offers the centre the new INVITE of a held call's caller.
    pub fn redial(&mut self, proxy: &mut Proxy, id: RecordId, arrival: Arrival, dialled: Option<Dialled>) {
        self.tell(proxy, id, News::Redialled(Box::new(arrival), dialled));
        proxy.save(id, Milestone::Changed);
    }

    /// The centre has accepted a caller who dialled again.
    pub(super) fn rejoin(&mut self, proxy: &mut Proxy, id: RecordId, arrival: &Arrival, accepted: &Message) {
        if proxy.calls.get(id).is_none_or(|call| !call.record.held) {
            // They answered the ring-back meanwhile, and the centre must have that session again.
            proxy.stack.reply(arrival.server, Status::BUSY_HERE);
            return self.tell(proxy, id, News::Resumed);
        }
        let (request, tag) = (&*arrival.request, arrival.server.tag());
        let mut response = proxy.stack.own_answer(id, request, &arrival.flow, &tag);
        if let Some(centre) = proxy.calls.leg_mut(id, Party::Centre) {
            centre.sdp = Sdp::of(accepted).or(centre.sdp.take());
            response.set_sdp(centre.sdp.clone());
        }
        let mut leg = Leg { sdp: Sdp::of(request), ..proxy.stack.leg_to_sender(arrival) };
        leg.answer_as(request, &tag);
        self.resume(proxy, id, leg);
        proxy.save(id, Milestone::Resumed);
        proxy.stack.respond_once_stored(arrival.server, Status::OK, response.finish());
    }

    /// A caller who dialled again with no offer answers in the ACK, and the centre must be given that.
    pub fn acknowledged(&mut self, proxy: &mut Proxy, ack: &Message, found: &InDialog) {
        if let Some(dialog) = proxy.calls.dialog_mut(found.call).filter(|dialog| dialog.session.is_some())
            && let Some(leg) = dialog.leg_mut(Party::Caller).filter(|leg| leg.sdp.is_none())
            && let Some(sdp) = Sdp::of(ack).filter(|_| found.sender == Party::Caller)
        {
            leg.sdp = Some(sdp);
            self.tell(proxy, found.call, News::Resumed);
        }
    }
}
