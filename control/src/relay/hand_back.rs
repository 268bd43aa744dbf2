//! The last resort of a diverted call that no centre takes: the server that it was addressed to.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use bytes::Bytes;

use super::leg::Side;
use super::setup::Setup;
use super::{Output, Relay, Timer};
use crate::flow::Flow;
use crate::records::{Happening, Outcome, RecordId};
use crate::sip::{Message, Name};

/// The caller has had "100 Trying" and no longer retransmits, so the relay does, after each of these pauses.
const PAUSES: [Duration; 3] = [Duration::from_millis(500), Duration::from_secs(1), Duration::from_secs(2)];

/// The most requests that are being repeated. Any more are sent once.
const CAPACITY: usize = 4096;

/// Names a call by a keyed hash of its Call-ID and its caller's tag.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(super) struct HandBackId(u64);

/// The requests whose servers have not responded yet, each with how often it has been sent.
#[derive(Default)]
pub(super) struct HandBacks {
    waiting: HashMap<HandBackId, (Flow, Bytes, usize)>,
    hasher: RandomState,
}

impl HandBacks {
    fn id_of(&self, message: &Message) -> HandBackId {
        HandBackId(self.hasher.hash_one((message.call_id(), message.tag(Name::From))))
    }

    /// Whether `message` is of a call that has just been handed back.
    pub fn contains(&self, message: &Message) -> bool {
        !self.waiting.is_empty() && self.waiting.contains_key(&self.id_of(message))
    }

    /// Takes note of a message on the wire.
    pub fn observe(&mut self, message: &Message) {
        if message.status().is_some() || message.is("CANCEL") {
            self.waiting.remove(&self.id_of(message));
        }
    }
}

impl Relay {
    /// Whether a call that is being set up has a server to go back to.
    pub(super) fn can_hand_back(&self, id: RecordId) -> bool {
        let call = self.calls.get(id).filter(|call| call.dialog.initiator == Side::Caller);
        let request = call.and_then(|call| self.servers.request(call.setup.as_ref()?.server));
        request.is_some_and(|(_, flow)| flow.wire.is_some())
    }

    /// Ends the relay's part in a call without a word to the caller, and puts its request back on the wire.
    pub(super) fn hand_back(&mut self, id: RecordId) {
        let Some(call) = self.calls.get_mut(id) else { return };
        let Some(Setup { server, request, .. }) = call.setup.take().map(|setup| *setup) else { return };
        call.record.outcome = Outcome::Failed;
        self.end(id, Some(Happening::HandedBack));
        let Some(flow) = self.servers.disown(server) else { return };
        if self.hand_backs.waiting.len() < CAPACITY {
            let key = self.hand_backs.id_of(&request);
            self.hand_backs.waiting.insert(key, (flow, request.bytes().clone(), 0));
            self.repeat_hand_back(key);
        } else {
            self.outputs.push_back(Output::HandBack(flow, request.bytes().clone()));
        }
    }

    pub(super) fn repeat_hand_back(&mut self, id: HandBackId) {
        let Some((flow, request, sent)) = self.hand_backs.waiting.get_mut(&id) else { return };
        self.outputs.push_back(Output::HandBack(flow.clone(), request.clone()));
        match PAUSES.get(std::mem::replace(sent, *sent + 1)) {
            Some(pause) => self.timers.set(Timer::HandBack(id), self.outbox.now + *pause),
            None => drop(self.hand_backs.waiting.remove(&id)),
        }
    }
}
