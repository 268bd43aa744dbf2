//! The last resort of a diverted call that no centre takes: the server that it was addressed to.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bluelight_sip::{Branch, Draft, Flow, Message, Name, Status, Timers};

use crate::output::Output;
use crate::stack::Stack;

/// The caller has had "100 Trying", and so neither retransmits nor gives up. The relay does both for it, by
/// RFC 3261's Timers A and B: it sends this many times, with pauses that double.
const SENDINGS: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_millis(500);

/// The most calls that wait for their servers. Any more fail, as calls from a listener do.
const CAPACITY: usize = 4096;

/// The requests whose servers have not responded yet, each with how often it has been sent.
#[derive(Default)]
pub(crate) struct HandBacks {
    /// By a keyed hash of the Call-ID and the caller's tag.
    waiting: HashMap<u64, (Flow, Arc<Message>, u32)>,
    hasher: RandomState,
    timers: Timers<u64>,
}

impl HandBacks {
    fn id_of(&self, message: &Message) -> u64 {
        self.hasher.hash_one((message.call_id(), message.tag(Name::From)))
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

    pub fn has_room(&self) -> bool {
        self.waiting.len() < CAPACITY
    }

    pub fn start(&mut self, flow: Flow, request: Arc<Message>, stack: &mut Stack) {
        let id = self.id_of(&request);
        self.waiting.insert(id, (flow, request, 0));
        self.send(id, stack);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    pub fn run_timers(&mut self, stack: &mut Stack) {
        while let Some(id) = self.timers.pop_due(stack.now()) {
            self.send(id, stack);
        }
    }

    fn send(&mut self, id: u64, stack: &mut Stack) {
        let Some((flow, request, sent)) = self.waiting.get_mut(&id) else { return };
        if *sent < SENDINGS {
            stack.outputs.push_back(Output::HandBack(flow.clone(), request.bytes().clone()));
            self.timers.set(id, stack.now() + FIRST_PAUSE * (1 << *sent));
            *sent += 1;
        } else if let Some((flow, request, _)) = self.waiting.remove(&id)
            && request.is("INVITE")
        {
            let tag = stack.servers.id_of(&request, &flow).tag();
            stack.outbox.send(&flow, Draft::response(&request, Status::TIMEOUT, &tag).finish());
        }
    }
}
