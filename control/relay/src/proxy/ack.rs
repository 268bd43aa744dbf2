//! The ACK for a 2xx, which has no response to show that it arrived.

use bluelight_records::RecordId;
use bluelight_sip::{Flow, LIFETIME, Message, Sdp, ServerId};

use super::calls::Unacknowledged;
use super::{Proxy, Timer};
use crate::dialog::Dialog;
use crate::leg::Party;

/// Whether the initiator's ACK for `response` would be forwarded. Otherwise the call is another's, or is anchored
/// and has moved on: its caller has hung up and is held, or a later INVITE has been sent.
fn awaits_ack(dialog: &Dialog, response: &Message) -> bool {
    let invite = dialog.leg(dialog.initiator.other()).and_then(|leg| leg.invite);
    dialog.has_responder(response)
        && (!dialog.anchored || invite.is_some_and(|(_, sent)| sent == response.cseq().number))
}

impl Proxy {
    /// The target has repeated its 2xx, so it has had no ACK.
    ///
    /// If the caller has sent none, the relay does, so that a call taker is not kept waiting. It then does what the
    /// centre would have done: it repeats the 2xx, and ends the call if the caller never shows that it has it.
    pub fn repeat_answer(&mut self, id: RecordId, server: ServerId, response: &Message, flow: &Flow) {
        if let Some(call) = self.calls.get_mut(id).filter(|call| awaits_ack(&call.dialog, response)) {
            self.stack.servers.repeat(server, &mut self.stack.outbox);
            let needs_no_answer = |it: &&mut Unacknowledged| it.had_offer || Sdp::of(response).is_none();
            let Some(answer) = call.unacknowledged.as_mut().filter(needs_no_answer) else { return };
            if !std::mem::replace(&mut answer.is_covered, true) {
                self.stack.servers.keep_repeating(server, &self.stack.outbox);
                self.timers.set(Timer::Ack(id), self.stack.now() + LIFETIME);
            }
        }
        let leg = self.stack.leg_to_responder(response, Some(id), flow);
        self.stack.acknowledge(&leg, response);
    }

    /// One end has sent an ACK or a BYE.
    pub fn confirm(&mut self, id: RecordId, sender: Party) {
        if let Some(call) = self.calls.get_mut(id)
            && let Some(answer) = call.unacknowledged.take_if(|_| sender == call.dialog.initiator)
        {
            // The transaction can't tell by itself when an INVITE came through a proxy and its ACK did not.
            self.stack.servers.acknowledge(answer.server);
            self.timers.cancel(Timer::Ack(id));
        }
    }
}
