//! What a response does to its client transaction, and the ACK and CANCEL that share an INVITE's branch.

use bytes::Bytes;

use super::{Cancel, Cancelling, Clients, Event, Finished, RINGING_LIMIT, Timer};
use crate::flow::Flow;
use crate::sip::{Draft, Message, Name, Status};
use crate::transaction::{Branch, ClientId, LIFETIME, LINGERING, Outbox, T1};

impl<P: Clone> Clients<P> {
    /// Takes a response that came by `arrival`, or gives it back if it belongs to no transaction.
    pub fn receive(&mut self, response: Message, arrival: &Flow, outbox: &mut Outbox) -> Option<Message> {
        let (Some(branch), Some(status)) = (Branch::of(&response), response.status()) else {
            return Some(response);
        };
        let id = branch.id;
        if response.is("CANCEL") {
            self.cancelling.remove(&id);
            self.timers.cancel(Timer::Cancel(id));
        } else if self.open.contains_key(&id) {
            self.advance(branch, status, response, outbox);
        } else {
            match self.finished.get(&id) {
                None => return Some(response),
                Some(Finished::Accepted { purpose, tag }) if status.is_success() => {
                    let event =
                        if **tag == *response.tag(Name::To) { Event::Repeated } else { Event::Forked };
                    self.events.push_back((id, purpose.clone(), event(response, arrival.clone())));
                }
                Some(Finished::Refused(ack)) if status.is_final() => outbox.send(&ack.0, ack.1.clone()),
                Some(_) => {}
            }
        }
        None
    }

    fn advance(&mut self, branch: Branch, status: Status, response: Message, outbox: &mut Outbox) {
        let (id, hop) = (branch.id, usize::from(branch.hop));
        let Some(open) = self.open.get_mut(&id).filter(|open| hop <= open.hop) else { return };
        let Some(flow) = open.flows.get(hop).cloned() else { return };
        if hop < open.hop {
            // A server that was passed over has spoken after all. It gets the request back if the later one
            // hasn't, or if it has already answered.
            let sent = self.hops.stamp(&open.order.request, &open.order.stamps, branch, &flow);
            if !status.is_success() && (open.heard || status.is_final()) {
                let method = if status.is_final() { "ACK" } else { "CANCEL" };
                return outbox.send(&flow, sibling(method, &sent, status.is_final().then_some(&response)));
            }
            if open.heard && open.is_invite() {
                outbox.send(&open.flows[open.hop], sibling("CANCEL", &open.sent, None));
            }
            (open.hop, open.sent) = (hop, sent);
        }
        let purpose = open.order.purpose.clone();
        if !status.is_final() {
            (open.heard, open.silent_at) = (true, None);
            if open.is_invite() && open.cancel != Cancel::Sent {
                (open.resend_at, open.give_up_at) = (None, outbox.now + RINGING_LIMIT);
            }
            self.timers.set(Timer::Request(id), open.deadline());
            self.send_cancel(id, outbox);
            return self.events.push_back((id, purpose, Event::Response(response, flow)));
        }
        let ack =
            (open.is_invite() && !status.is_success()).then(|| sibling("ACK", &open.sent, Some(&response)));
        ack.iter().for_each(|ack| outbox.send(&flow, ack.clone()));
        // RFC 3263 section 4.3: a 503 speaks for one server, not for its domain.
        let other_server = (hop + 1..open.flows.len()).find(|next| open.flows[*next].peer != flow.peer);
        if let (Status::OVERLOADED, Cancel::No, Some(next)) = (status, open.cancel, other_server) {
            return self.try_hop(id, next, outbox);
        }
        if open.is_invite() {
            let accepted =
                || Finished::Accepted { purpose: purpose.clone(), tag: response.tag(Name::To).into() };
            let finished = ack.map_or_else(accepted, |ack| Finished::Refused(Box::new((flow.clone(), ack))));
            self.linger(id, finished, outbox);
        }
        self.open.remove(&id);
        self.timers.cancel(Timer::Request(id));
        self.events.push_back((id, purpose, Event::Response(response, flow)));
    }

    fn linger(&mut self, id: ClientId, finished: Finished<P>, outbox: &Outbox) {
        // Each call has half as many of these as of server transactions.
        if self.leaving.len() >= LINGERING / 2
            && let Some((_, oldest)) = self.leaving.pop_front()
        {
            self.finished.remove(&oldest);
        }
        self.finished.insert(id, finished);
        self.leaving.push_back((outbox.now + LIFETIME, id));
    }

    /// Sends the CANCEL if one is wanted and the server has responded.
    pub(super) fn send_cancel(&mut self, id: ClientId, outbox: &mut Outbox) {
        let Some(open) = self.open.get_mut(&id) else { return };
        if open.cancel != Cancel::Wanted || !open.heard || !open.is_invite() {
            return;
        }
        let (flow, request) = (open.flows[open.hop].clone(), sibling("CANCEL", &open.sent, None));
        outbox.send(&flow, request.clone());
        (open.cancel, open.give_up_at) = (Cancel::Sent, outbox.now + LIFETIME);
        self.timers.set(Timer::Request(id), open.deadline());
        if !flow.is_reliable() {
            self.cancelling.insert(id, Cancelling { flow, request, interval: T1 });
            self.timers.set(Timer::Cancel(id), outbox.now + T1);
        }
    }
}

/// The CANCEL of an INVITE (RFC 3261 section 9.1), or the ACK for its `refusal` (section 17.1.1.3).
fn sibling(method: &str, invite: &Bytes, refusal: Option<&Message>) -> Bytes {
    let Ok(invite) = Message::parse(invite.clone()) else { return Bytes::new() };
    Draft::request(method, invite.uri())
        .set_all(Name::Via, invite.get(Name::Via))
        .copy(&invite, Name::Route)
        .add(Name::MaxForwards, 70)
        .copy(&invite, Name::From)
        .copy(refusal.unwrap_or(&invite), Name::To)
        .copy(&invite, Name::CallId)
        .add(Name::CSeq, format_args!("{} {method}", invite.cseq().number))
        .copy(&invite, Name::ResourcePriority)
        .finish()
}
