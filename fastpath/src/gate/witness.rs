//! What a worker records of urgent calls, whatever becomes of their frames: outcomes, and copies for a collector.

use std::time::Duration;

use bluelight_classifier::outcome::{AttemptKey, OutcomeReport, bears_on_outcome};
use bluelight_classifier::{Fairness, Rules, Seen, Sender, Side, Transport};

use super::Backplane;
use super::backplane::owner_of;
use crate::calls::Note;
use crate::frames::Slot;
use crate::lock;
use crate::ration::Ration;

pub(super) struct Witness {
    worker: u8,
    /// By slot: the call of an INVITE that has met no end yet.
    invites: Vec<Option<AttemptKey>>,
    copies: Ration,
}

impl Witness {
    pub fn new(worker: u8, slots: usize) -> Self {
        Self { worker, invites: vec![None; slots], copies: Ration::new() }
    }

    /// Records a message of an urgent call. `tell` gets the call if that ends, unless it was diverted.
    pub fn record(
        &mut self,
        seen: &Seen,
        is_doubtful: bool,
        rules: &Rules,
        backplane: &Backplane,
        now: Duration,
        tell: impl FnMut(&OutcomeReport, Sender),
    ) {
        let sender = rules.fairness().sender(match seen.call {
            _ if is_doubtful => Fairness::UNKNOWN_PAYER,
            // A server's responses to a flood must not use up the ration of its other calls.
            Some(call) if seen.side == Side::Core => call.key.caller,
            _ => seen.payer,
        });
        if let Some(collector) = backplane.collector.get() {
            collector.copy(seen, self.copies.take(sender, now));
        }
        if !bears_on_outcome(seen.message) {
            return;
        }
        let call =
            lock(&backplane.calls).follow(seen, Note { sender, is_doubtful, side: seen.side }, now, tell);
        // A segment's frames may have gone before its message is whole, and TCP sends again what is shed.
        let (owner, slot) = owner_of(seen.frame);
        if call.is_some()
            && owner == self.worker
            && seen.flow.transport == Transport::Udp
            && seen.side == Side::Access
            && let Some(place) = self.invites.get_mut(slot as usize)
        {
            *place = call;
        }
    }

    /// A frame of an urgent call has met its end.
    pub fn note_end(&mut self, slot: Slot, was_shed: bool, backplane: &Backplane) {
        if let Some(call) = self.invites.get_mut(slot as usize).and_then(Option::take).filter(|_| was_shed) {
            lock(&backplane.calls).note_shed(call);
        }
    }
}
