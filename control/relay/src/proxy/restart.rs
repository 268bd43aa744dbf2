//! Carrying on with the calls of an earlier process, or of another node.

use std::time::Duration;

use bluelight_records::{Happening, Milestone, Record, RecordId};
use bluelight_sip::{Draft, Flow, Message, Name, Status};

use super::calls::Call;
use super::{Proxy, Timer};
use crate::dialog::{CALL_LIMIT, Dialog};
use crate::leg::{Leg, Party};
use crate::line::Line;
use crate::token::{Token, token_in};

/// The stored sequence numbers may be behind those sent just before the process died.
const CSEQ_MARGIN: u32 = 16;

/// No centre answers an interrupted call later than this.
const LAST_ANSWER: Duration = Duration::from_secs(600);

impl Proxy {
    /// Follows a stored call again. One that had not been answered has no dialog, and its record is closed.
    pub fn restore(&mut self, mut record: Record, dialog: Option<Dialog>) {
        if let Some(mut dialog) = dialog {
            for leg in dialog.legs.iter_mut().flatten() {
                leg.cseq = leg.cseq.saturating_add(CSEQ_MARGIN);
            }
            self.timers.set(Timer::Expiry(record.id), self.stack.instant_of(dialog.expires));
            self.calls.insert(Call::new(record, dialog));
        } else if record.ended.is_none() {
            record.note(self.stack.timestamp, Happening::Forgotten);
            record.close(self.stack.timestamp);
            self.stack.save(record.clone(), None, Milestone::Changed);
            // A node of a cluster inherits such calls for as long as it runs.
            if self.interrupted.len().is_multiple_of(1024) {
                let horizon = self.stack.timestamp.checked_sub(LAST_ANSWER).ok();
                self.interrupted.retain(|_, earlier| earlier.ended > horizon);
            }
            self.interrupted.insert(record.id, record);
        }
    }

    /// Stops following a call, and says nothing to its ends: another node has it now.
    pub fn release(&mut self, id: RecordId) -> Option<Record> {
        self.timers.cancel(Timer::Ack(id));
        self.timers.cancel(Timer::Expiry(id));
        self.calls.remove(id).map(|call| call.record)
    }

    /// Forwards a centre's response to an INVITE that an earlier process sent, by the token that it echoes.
    pub fn forward_stray(&mut self, response: &Message, flow: &Flow) {
        let beyond = self.stack.routes_beyond(response, None);
        let mut routes: Vec<_> = response.list(Name::RecordRoute).collect();
        let token = routes
            .get(beyond.len())
            .copied()
            .and_then(token_in)
            .and_then(|text| self.stack.key.open(text, response.call_id()));
        let Some(Token { call, towards: Party::Caller, flows }) = token else { return };
        // A 487 answers the earlier process's CANCEL, and the call may be ringing elsewhere.
        let is_news = |status: &Status| ![Status::TRYING, Status::TERMINATED].contains(status);
        let Some(status) = response.status().filter(is_news).filter(|_| response.is("INVITE")) else {
            return;
        };
        let dialog = self.calls.get(call).map(|call| &call.dialog);
        let is_anothers = dialog.is_some_and(|dialog| !dialog.has_responder(response));
        let Some(back) = flows.last().filter(|_| !is_anothers) else {
            if status.is_success() {
                self.dismiss(response, flow);
            }
            return;
        };
        let centre = self.stack.leg_to_responder(response, None, flow);
        let onward = Token { call, towards: Party::Centre, flows: centre.flows.clone() };
        let own = self.stack.own_route(&onward, response.call_id(), back);
        let mut draft = Draft::of(response);
        draft.set_all(Name::Via, response.list(Name::Via).skip(1));
        routes[beyond.len()] = &own;
        draft.set_all(Name::RecordRoute, routes);
        self.stack.outbox.send(back, draft.finish());
        if status.is_success() {
            self.revive(call, response, &flows, centre);
        }
    }

    /// Follows an interrupted call again, now that its centre has answered. The caller's INVITE is gone, so its leg
    /// is made from `answer`, and has no Contact to call back.
    fn revive(&mut self, id: RecordId, answer: &Message, ways_back: &[Flow], centre: Leg) {
        let Some(to_caller) = ways_back.last() else { return };
        let Some(mut record) = self.interrupted.remove(&id) else { return };
        (record.ended, record.events) = (None, Vec::new());
        let mut caller = Leg::to_sender(answer, to_caller);
        (caller.target, caller.route) = (answer.address(Name::From).uri.to_owned(), Vec::new());
        caller.flows = ways_back.to_vec();
        let mut line = Line::of(answer, to_caller, self.stack.profile.service_number(record.service));
        line.follow(&caller);
        let mut dialog = Dialog::new(Party::Caller, line, self.stack.after(CALL_LIMIT), 0);
        let flow = centre.flows.last().cloned();
        dialog.legs = [Some(caller), Some(centre)];
        self.calls.insert(Call::new(record, dialog));
        self.establish(id, Status::OK, flow.as_ref());
    }
}
