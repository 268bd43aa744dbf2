//! The proxy core: it offers a call to one centre after another, and carries its dialog to the end.
//!
//! The files follow a call: `start`, `failover` and `waiting`, `answer` and `ack`, and `in_dialog`.

mod ack;
mod answer;
mod calls;
mod failover;
mod hand_back;
mod history;
mod in_dialog;
mod offer;
mod queues;
mod restart;
mod setup;
mod start;
mod supplied_location;
mod test_call;
mod transfer;
mod waiting;

use std::collections::HashMap;
use std::time::Instant;

use bluelight_records::{Happening, Milestone, Record, RecordId};
use bluelight_sip::{SipUri, Timers};
use jiff::Timestamp;

use crate::recent::Recent;
use crate::stack::Stack;
pub(crate) use calls::Call;
pub(crate) use in_dialog::InDialog;
pub(crate) use offer::{ESNET, police};
pub use queues::UnansweredLimits;

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
enum Timer {
    /// The present step of setting a call up has taken too long.
    Setup(RecordId),
    /// A call has lasted, or been held, for too long.
    Expiry(RecordId),
    /// A 2xx has had no ACK from the caller.
    Ack(RecordId),
}

pub(crate) struct Proxy {
    pub stack: Stack,
    pub calls: calls::Calls,
    pub queues: queues::Queues,
    pub transfers: transfer::Transfers,
    pub hand_backs: hand_back::HandBacks,
    default_route: SipUri,
    /// The calls that have had their one 422, by Call-ID and From tag.
    told_to_retry: Recent<()>,
    /// Calls that an earlier process was setting up, and that may still be answered.
    interrupted: HashMap<RecordId, Record>,
    /// How many later locations are being looked up.
    relocating: usize,
    timers: Timers<Timer>,
}

impl Proxy {
    pub fn new(stack: Stack, default_route: SipUri) -> Self {
        let (calls, queues, transfers, hand_backs, told_to_retry, interrupted, relocating, timers) =
            Default::default();
        Self {
            stack,
            calls,
            queues,
            transfers,
            hand_backs,
            default_route,
            told_to_retry,
            interrupted,
            relocating,
            timers,
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        [self.timers.earliest(), self.queues.next_deadline(), self.hand_backs.next_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn run_timers(&mut self) {
        self.queues.run_timers(self.stack.now());
        self.hand_backs.run_timers(&mut self.stack);
        while let Some(timer) = self.timers.pop_due(self.stack.now()) {
            match timer {
                Timer::Setup(id) => self.setup_overdue(id),
                Timer::Expiry(id) => self.expire(id, false),
                // RFC 3261 section 13.3.1.4.
                Timer::Ack(id) => self.expire(id, true),
            }
        }
    }

    pub fn save(&mut self, id: RecordId, milestone: Milestone) {
        if let Some(Call { record, dialog, .. }) = self.calls.get(id) {
            self.stack.save(record.clone(), record.answered.map(|_| dialog.clone()), milestone);
        }
    }

    pub fn set_expiry(&mut self, id: RecordId, expires: Timestamp) {
        if let Some(dialog) = self.calls.dialog_mut(id) {
            dialog.expires = expires;
            self.timers.set(Timer::Expiry(id), self.stack.instant_of(expires));
        }
    }

    /// Ends a call that has run out of time. The ends of a proxied call need nothing of the relay and carry on,
    /// unless the call `is_dead`.
    pub fn expire(&mut self, id: RecordId, is_dead: bool) {
        if let Some(dialog) = self.calls.dialog_mut(id).filter(|dialog| dialog.anchored || is_dead) {
            dialog.legs.iter_mut().flatten().for_each(|leg| self.stack.hang_up_on(leg));
        }
        self.end(id, Some(Happening::TimedOut));
    }

    /// Stops following a call.
    fn end(&mut self, id: RecordId, how: Option<Happening>) {
        self.take_setup(id);
        let Some(Call { mut record, dialog, .. }) = self.calls.remove(id) else { return };
        self.timers.cancel(Timer::Ack(id));
        self.timers.cancel(Timer::Expiry(id));
        if let Some(what) = how {
            record.note(self.stack.timestamp, what);
        }
        record.close(self.stack.timestamp);
        self.stack.save(record, Some(dialog), Milestone::Ended);
    }
}
