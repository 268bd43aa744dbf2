//! The last resort of a diverted call that no centre takes: the server that it was addressed to.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use super::leg::Side;
use super::setup::Setup;
use super::{Output, Relay, Timer};
use crate::flow::Flow;
use crate::records::{Happening, Outcome, RecordId};
use crate::sip::{Draft, Message, Name, Status};
use crate::transaction::Branch;

/// The caller has had "100 Trying", and so neither retransmits nor gives up. The relay does both for it, by
/// RFC 3261's Timers A and B: it sends this many times, with pauses that double.
const SENDINGS: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_millis(500);

/// The most calls that wait for their servers. Any more fail, as calls from a listener do.
const CAPACITY: usize = 4096;

/// Names a call by a keyed hash of its Call-ID and its caller's tag.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(super) struct HandBackId(u64);

/// The requests whose servers have not responded yet, each with how often it has been sent.
#[derive(Default)]
pub(super) struct HandBacks {
    waiting: HashMap<HandBackId, (Flow, Arc<Message>, u32)>,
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
        let is_the_request = message.status().is_none() && (message.is("INVITE") || message.is("MESSAGE"));
        // The relay's exchanges with a centre may cross the wire too.
        if !is_the_request && Branch::of(message).is_none() {
            self.waiting.remove(&self.id_of(message));
        }
    }
}

impl Relay {
    /// Whether a call that is being set up has a server to go back to, and no refusal that its caller can act on.
    pub(super) fn can_hand_back(&self, id: RecordId) -> bool {
        let call = self.calls.get(id).filter(|call| call.dialog.initiator == Side::Caller);
        let setup = call.and_then(|call| call.setup.as_ref()).filter(|setup| !setup.invites_a_retry());
        let request = setup.and_then(|setup| self.servers.request(setup.server));
        request.is_some_and(|(_, flow)| flow.wire.is_some()) && self.hand_backs.waiting.len() < CAPACITY
    }

    /// Ends the relay's part in a call without a word to the caller, and puts its request back on the wire.
    pub(super) fn hand_back(&mut self, id: RecordId) {
        let Some(Setup { server, request, .. }) = self.take_setup(id).map(|setup| *setup) else { return };
        self.calls.get_mut(id).into_iter().for_each(|call| call.record.outcome = Outcome::Failed);
        self.end(id, Some(Happening::HandedBack));
        let Some(flow) = self.servers.disown(server) else { return };
        let key = self.hand_backs.id_of(&request);
        self.hand_backs.waiting.insert(key, (flow, request, 0));
        self.repeat_hand_back(key);
    }

    pub(super) fn repeat_hand_back(&mut self, id: HandBackId) {
        let Some((flow, request, sent)) = self.hand_backs.waiting.get_mut(&id) else { return };
        if *sent < SENDINGS {
            self.outputs.push_back(Output::HandBack(flow.clone(), request.bytes().clone()));
            self.timers.set(Timer::HandBack(id), self.outbox.now + FIRST_PAUSE * (1 << *sent));
            *sent += 1;
        } else if let Some((flow, request, _)) = self.hand_backs.waiting.remove(&id)
            && request.is("INVITE")
        {
            let tag = self.servers.id_of(&request, &flow).tag();
            self.outbox.send(&flow, Draft::response(&request, Status::TIMEOUT, &tag).finish());
        }
    }
}
