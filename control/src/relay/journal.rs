//! What the relay has stored about each call, and how a later process carries on from it.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::calls::{Call, Dialog};
use super::leg::{Leg, Side};
use super::setup::CALL_LIMIT;
use super::windows::{Line, Window};
use super::{Output, Relay, Timer};
use crate::flow::Flow;
use crate::records::{Happening, Outcome, Record, RecordId};
use crate::sip::{Message, Name, Status};
use crate::transaction::ServerId;

/// An answer waits for its record, so that no answered call is without one; but no longer than this.
const PATIENCE: Duration = Duration::from_millis(50);

/// Once storage has been slower than that, answers don't wait for it until it has caught up, and for this long.
const DISTRUST: Duration = Duration::from_secs(10);

/// The stored sequence numbers may be behind those sent just before the process died.
const CSEQ_MARGIN: u32 = 16;

/// Why a record is being stored.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Milestone {
    /// The call has arrived.
    Started,
    /// It has been sent to the last of its routes.
    Offered,
    /// That centre is ringing.
    Alerting,
    /// It has been answered.
    Answered,
    /// The caller has hung up and the connection is kept.
    Held,
    /// The caller is back.
    Resumed,
    /// Something else about it has changed.
    Changed,
    /// It is over.
    Ended,
}

/// A call as it is now.
#[derive(Debug)]
pub struct Snapshot {
    /// Rises with each snapshot.
    pub serial: u64,
    /// Why it was taken.
    pub milestone: Milestone,
    /// The record.
    pub record: Record,
    /// What a later process would need.
    pub resumable: Option<Resumable>,
}

/// The part of a call that a later process needs and no reader of records does.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Resumable {
    dialog: Option<Box<Dialog>>,
    window: Option<Box<Window>>,
}

impl Resumable {
    /// When it is of no more use.
    pub fn expires(&self) -> Timestamp {
        let dialog = self.dialog.as_ref().map(|dialog| dialog.expires);
        dialog.max(self.window.as_ref().map(|window| window.closes)).unwrap_or(Timestamp::MIN)
    }
}

#[derive(Debug, Default)]
pub(super) struct Journal {
    issued: u64,
    stored: u64,
    /// Responses, each with the serial that it waits for and the time at which it stops waiting.
    waiting: VecDeque<(u64, Instant, ServerId, Status, Bytes)>,
    distrusted_until: Option<Instant>,
    /// The serial that storage must reach to be trusted again.
    overdue: u64,
    /// Calls that an earlier process was setting up, and that may still be answered.
    pub interrupted: HashMap<RecordId, Record>,
}

impl Relay {
    pub(super) fn save(&mut self, id: RecordId, milestone: Milestone) {
        let Some(call) = self.calls.get(id) else { return };
        let dialog = (call.record.answered.is_some() && !call.record.observed).then(|| call.dialog.clone());
        self.snapshot(call.record.clone(), dialog, milestone);
    }

    fn snapshot(&mut self, record: Record, dialog: Option<Dialog>, milestone: Milestone) {
        let window = self.windows.get(record.id).cloned().map(Box::new);
        let dialog = dialog.map(Box::new);
        let resumable = (dialog.is_some() || window.is_some()).then_some(Resumable { dialog, window });
        self.journal.issued += 1;
        let snapshot = Snapshot { serial: self.journal.issued, milestone, record, resumable };
        self.outputs.push_back(Output::Save(Box::new(snapshot)));
    }

    /// Stops following a call.
    pub(super) fn end(&mut self, id: RecordId, how: Option<Happening>) {
        self.take_setup(id);
        self.open_window(id);
        let Some(call) = self.calls.remove(id) else { return };
        let Call { mut record, dialog, .. } = *call;
        self.timers.cancel(Timer::Setup(id));
        self.timers.cancel(Timer::Ack(id));
        self.timers.cancel(Timer::Expiry(id));
        how.into_iter().for_each(|what| record.note(self.timestamp, what));
        record.close(self.timestamp);
        self.snapshot(record, None, Milestone::Ended);
        dialog.kept.into_iter().for_each(|kept| self.release(kept));
    }

    /// Ends a call that has run out of time. The ends of a proxied call need no relay state, and carry on.
    pub(super) fn expire(&mut self, id: RecordId) {
        let Some(call) = self.calls.get(id) else { return };
        let legs = [Side::Caller, Side::Centre]
            .map(|side| call.dialog.leg(side).filter(|_| call.dialog.anchored).cloned());
        let how = call.record.ended.is_none().then_some(Happening::TimedOut);
        legs.into_iter().flatten().for_each(|mut leg| self.hang_up_on(&mut leg));
        self.end(id, how);
    }

    /// Sends a response once everything saved so far is stored.
    pub(super) fn respond_once_stored(&mut self, server: ServerId, status: Status, response: Bytes) {
        let (journal, now) = (&mut self.journal, self.outbox.now);
        let is_distrusted =
            journal.distrusted_until.is_some_and(|until| until > now) || journal.stored < journal.overdue;
        if journal.stored >= journal.issued || is_distrusted {
            return self.servers.respond(server, status, response, &mut self.outbox);
        }
        if journal.waiting.is_empty() {
            self.timers.set(Timer::Journal, now + PATIENCE);
        }
        journal.waiting.push_back((journal.issued, now + PATIENCE, server, status, response));
    }

    /// Every snapshot up to `serial` is stored, but perhaps those of calls that are still being set up.
    pub fn stored(&mut self, serial: u64) {
        self.journal.stored = serial;
        self.release_responses(serial);
    }

    /// Storage is failing or slow, so no answer should wait for it.
    pub fn distrust_storage(&mut self) {
        if self.journal.distrusted_until.is_none_or(|until| until <= self.outbox.now) {
            tracing::warn!("storage is slow, so answers no longer wait for their records");
        }
        self.journal.distrusted_until = Some(self.outbox.now + DISTRUST);
        self.journal.overdue = self.journal.issued;
        self.release_responses(u64::MAX);
    }

    fn release_responses(&mut self, serial: u64) {
        while let Some((.., server, status, bytes)) =
            self.journal.waiting.pop_front_if(|next| next.0 <= serial)
        {
            self.servers.respond(server, status, bytes, &mut self.outbox);
        }
        match self.journal.waiting.front() {
            Some((_, deadline, ..)) => self.timers.set(Timer::Journal, *deadline),
            None => self.timers.cancel(Timer::Journal),
        }
    }

    /// Carries on with what an earlier process stored.
    pub fn restore(&mut self, mut record: Record, resumable: Option<Resumable>) {
        let (id, Resumable { dialog, window }) =
            (record.id, resumable.unwrap_or(Resumable { dialog: None, window: None }));
        window.into_iter().for_each(|window| self.restore_window(id, *window));
        let Some(mut dialog) = dialog.map(|dialog| *dialog) else {
            if record.ended.is_none() {
                record.note(self.timestamp, Happening::Forgotten);
                record.close(self.timestamp);
                self.snapshot(record.clone(), None, Milestone::Changed);
                self.journal.interrupted.insert(id, record);
            }
            return;
        };
        for side in [Side::Caller, Side::Centre] {
            dialog.leg_mut(side).into_iter().for_each(|leg| leg.cseq = leg.cseq.saturating_add(CSEQ_MARGIN));
        }
        if record.held {
            self.calls.held.insert((record.caller.number.clone().unwrap_or_default(), id));
        }
        self.timers.set(Timer::Expiry(id), self.instant_of(dialog.expires));
        self.calls.insert(Call { record, dialog, setup: None });
    }

    /// Follows an interrupted call again, now that its centre has answered. The caller's INVITE is gone, so its leg
    /// is made from `answer`, and has no Contact to call back.
    pub(super) fn revive(&mut self, id: RecordId, answer: &Message, ways_back: &[Flow], centre: Leg) {
        let Some(to_caller) = ways_back.last() else { return };
        let Some(mut record) = self.journal.interrupted.remove(&id) else { return };
        (record.ended, record.events) = (None, Vec::new());
        let mut caller = Leg::to_sender(answer, to_caller);
        (caller.target, caller.route) = (answer.address(Name::From).uri.to_owned(), Vec::new());
        caller.flows = ways_back.to_vec();
        let mut line = Line::of(answer, to_caller, self.profile.service_number(record.service));
        line.follow(&caller);
        let (dialog, flow) =
            (Dialog::new(Side::Caller, line, self.after(CALL_LIMIT), 0), centre.flows.last().cloned());
        self.calls.insert(Call { record, dialog, setup: None });
        self.calls.set_leg(id, Side::Caller, Some(caller));
        self.calls.set_leg(id, Side::Centre, Some(centre));
        self.establish(id, Status::OK, flow.as_ref());
    }
}

impl Record {
    fn close(&mut self, now: Timestamp) {
        self.held = false;
        self.ended.get_or_insert(now);
        if self.outcome == Outcome::Calling {
            self.outcome = Outcome::Interrupted;
        }
    }
}
