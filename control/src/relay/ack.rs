//! The ACK for a 2xx, which has no response to show that it arrived.

use bytes::Bytes;
use memchr::memmem;

use super::calls::Dialog;
use super::leg::{Leg, Side};
use super::{Purpose, Relay, Timer};
use crate::flow::Flow;
use crate::records::{Happening, RecordId};
use crate::sip::{Message, Sdp};
use crate::transaction::{LIFETIME, Path, ServerId};

/// The 2xx to a call's first request, until its sender acknowledges it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unacknowledged {
    server: ServerId,
    /// If the INVITE had no offer, the ACK must carry the answer, and only its sender can write it.
    had_offer: bool,
    /// Whether the relay has sent an ACK of its own.
    is_covered: bool,
}

impl Unacknowledged {
    pub fn new(server: ServerId, invite: &Message) -> Self {
        Self { server, had_offer: memmem::find(invite.content(), b"\nm=").is_some(), is_covered: false }
    }
}

/// Whether the initiator's ACK for `response` would be forwarded. Otherwise the call is another's, or is anchored
/// and has moved on: its caller has hung up and is held, or a later INVITE has been sent.
fn awaits_ack(dialog: &Dialog, response: &Message) -> bool {
    let invite = dialog.leg(dialog.initiator.other()).and_then(|leg| leg.invite);
    dialog.has_responder(response)
        && (!dialog.anchored || invite.is_some_and(|(_, sent)| sent == response.cseq().number))
}

impl Relay {
    /// Only a network error shows that a way has failed, so an ACK that `may_be_lost` in silence also goes the way
    /// that is known to work.
    pub(super) fn send_ack(&mut self, ack: Bytes, mut path: Path, may_be_lost: bool) {
        let has_one_way = path.flows.len() == 1 && path.name.is_none();
        if let Some(known) = path.flows.last().filter(|_| has_one_way || may_be_lost) {
            self.clients.send_once(&ack, known, &mut self.outbox);
            // A name's servers are judged by the known flow, so that stays.
            path.flows.pop_if(|_| path.name.is_none());
        }
        if !has_one_way {
            self.send(ack, path, Vec::new(), Purpose::Parting);
        }
    }

    /// Sends an ACK of the relay's own.
    pub(super) fn acknowledge(&mut self, leg: &Leg, response: &Message) {
        self.send_ack(leg.numbered("ACK", response.cseq().number).finish(), leg.path(), true);
    }

    /// The target has repeated its 2xx, so it has had no ACK.
    ///
    /// If the caller has sent none, the relay does, so that a call taker is not kept waiting. It then does what the
    /// centre would have done: it repeats the 2xx, and ends the call if the caller never shows that it has it.
    pub(super) fn repeat_answer(&mut self, id: RecordId, server: ServerId, response: &Message, flow: &Flow) {
        let dialog = self.calls.get_mut(id).map(|call| &mut call.dialog);
        if let Some(dialog) = dialog.filter(|dialog| awaits_ack(dialog, response)) {
            self.servers.repeat(server, &mut self.outbox);
            let needs_no_answer = |it: &&mut Unacknowledged| it.had_offer || Sdp::of(response).is_none();
            let Some(answer) = dialog.unacknowledged.as_mut().filter(needs_no_answer) else { return };
            if !std::mem::replace(&mut answer.is_covered, true) {
                self.servers.keep_repeating(server, &self.outbox);
                self.timers.set(Timer::Ack(id), self.outbox.now + LIFETIME);
            }
        }
        let leg = self.leg_to_responder(response, Some(id), flow);
        self.acknowledge(&leg, response);
    }

    /// One end has sent an ACK or a BYE.
    pub(super) fn confirm(&mut self, id: RecordId, sender: Side) {
        if let Some(dialog) = self.calls.get_mut(id).map(|call| &mut call.dialog)
            && let Some(answer) = dialog.unacknowledged.take_if(|_| sender == dialog.initiator)
        {
            // The transaction can't tell by itself when an INVITE came through a proxy and its ACK did not.
            self.servers.acknowledge(answer.server);
            self.timers.cancel(Timer::Ack(id));
        }
    }

    /// RFC 3261 section 13.3.1.4.
    pub(super) fn ack_overdue(&mut self, id: RecordId) {
        let Some(call) = self.calls.get(id) else { return };
        let legs = [Side::Caller, Side::Centre].map(|side| call.dialog.leg(side).cloned());
        legs.into_iter().flatten().for_each(|mut leg| self.hang_up_on(&mut leg));
        self.end(id, Some(Happening::TimedOut));
    }
}
