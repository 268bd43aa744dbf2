//! Answers that no phone wants: one from a second fork, or one that comes when its caller has gone. Each is hung
//! up, so that nobody is left with a silent line (RFC 3261 section 13.2.2.4).

use std::hash::BuildHasher;
use std::time::Instant;

use bluelight_classifier::sip::Message;
use bluelight_sip::Timers;
use bluelight_sip::flow::Flow;
use bluelight_sip::transaction::{ClientTransaction, LIFETIME, Outbox};
use foldhash::HashMap;

use crate::calls::dialog::Dialog;
use crate::calls::requests::{CallId, Caller};
use crate::calls::responses::to_tag;

/// Past this many, a BYE is sent once and not repeated.
const MOST_STRAYS: usize = 100_000;

/// The BYEs that have no response yet, by a hash of their dialog.
#[derive(Default)]
pub struct Strays {
    byes: HashMap<u64, ClientTransaction>,
    timers: Timers<u64>,
}

impl Strays {
    pub fn hang_up(&mut self, id: CallId, answer: &Message<'_>, flow: &Flow, outbox: &mut Outbox) {
        let (dialog, mut caller) =
            (Dialog::of(answer, flow).0, Caller::new(id, String::new(), flow.clone(), flow.local));
        caller.sequence = answer.cseq_number().unwrap_or_default();
        outbox.send(&dialog.flow, caller.ack(&dialog, caller.sequence).into());
        let key = self.key(id, answer);
        if !self.byes.contains_key(&key) {
            let bye = ClientTransaction::start(
                dialog.flow.clone(),
                caller.bye(&dialog, None).into(),
                LIFETIME,
                outbox,
            );
            if let Some(deadline) = bye.deadline().filter(|_| self.byes.len() < MOST_STRAYS) {
                self.timers.set(key, deadline);
                self.byes.insert(key, bye);
            }
        }
    }

    /// Takes a final response to a BYE, and says whether that was one of these.
    pub fn settle(&mut self, id: CallId, response: &Message<'_>) -> bool {
        if self.byes.is_empty() {
            return false;
        }
        let key = self.key(id, response);
        self.timers.cancel(key);
        self.byes.remove(&key).is_some()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    pub fn run_timers(&mut self, outbox: &mut Outbox) {
        while let Some(key) = self.timers.pop_due(outbox.now) {
            let Some(bye) = self.byes.get_mut(&key) else { continue };
            bye.run_timers(true, outbox);
            match bye.deadline() {
                Some(deadline) => self.timers.set(key, deadline),
                None => _ = self.byes.remove(&key),
            }
        }
    }

    fn key(&self, id: CallId, message: &Message<'_>) -> u64 {
        self.byes.hasher().hash_one((id.serial, to_tag(message)))
    }
}
