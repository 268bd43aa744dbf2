//! The calls in progress.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::ack::Unacknowledged;
use super::keep::Kept;
use super::leg::{Leg, Side};
use super::mask::Mask;
use super::setup::Setup;
use super::windows::Line;
use crate::records::{Record, RecordId};
use crate::sip::{Message, Name};
use bluelight_sip::admission::{Source, crowded_out};

/// The most calls that are followed. A call counts once more for each 8 KiB of its first request.
const CAPACITY: usize = 100_000;

pub(super) struct Call {
    pub record: Record,
    pub dialog: Dialog,
    /// Until the first request has its final response.
    pub setup: Option<Box<Setup>>,
}

/// What must be stored for a call to outlive the process.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Dialog {
    /// Who sent the first request.
    pub initiator: Side,
    /// By [`Side`]. The caller has none while the connection is kept.
    legs: [Option<Leg>; 2],
    /// Whether the two legs are separate dialogs, between which the relay translates. If not, it is a plain proxy.
    pub anchored: bool,
    pub mask: Option<Arc<Mask>>,
    pub kept: Option<Kept>,
    /// How to call the caller.
    pub line: Line,
    /// When the relay ends or forgets the call.
    pub expires: Timestamp,
    pub weight: usize,
    #[serde(skip)]
    pub unacknowledged: Option<Unacknowledged>,
}

impl Dialog {
    pub fn new(initiator: Side, line: Line, expires: Timestamp, request_bytes: usize) -> Self {
        let weight = 1 + request_bytes / 8192;
        Self {
            initiator,
            legs: [None, None],
            anchored: false,
            mask: None,
            kept: None,
            line,
            expires,
            weight,
            unacknowledged: None,
        }
    }

    pub fn leg(&self, side: Side) -> Option<&Leg> {
        self.legs[side as usize].as_ref()
    }

    /// Whether `response` is from the end that answered the first request.
    pub fn has_responder(&self, response: &Message) -> bool {
        let leg = self.leg(self.initiator.other());
        leg.is_some_and(|leg| leg.call_id == response.call_id() && leg.tag() == response.tag(Name::To))
    }

    /// Not for changing the Call-ID or the remote tag, by which the leg is found.
    pub fn leg_mut(&mut self, side: Side) -> Option<&mut Leg> {
        self.legs[side as usize].as_mut()
    }
}

#[derive(Default)]
pub(super) struct Calls {
    by_id: foldhash::HashMap<RecordId, Box<Call>>,
    /// By a keyed hash of a leg's Call-ID and remote tag.
    by_leg: foldhash::HashMap<u64, (RecordId, Side)>,
    hasher: RandomState,
    /// Calls whose connection is kept, by the caller's number.
    pub held: BTreeSet<(String, RecordId)>,
    weight: usize,
}

impl Calls {
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn get(&self, id: RecordId) -> Option<&Call> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: RecordId) -> Option<&mut Call> {
        self.by_id.get_mut(&id).map(Box::as_mut)
    }

    /// What a call has until its first request has its final response.
    pub fn setup(&mut self, id: RecordId) -> Option<&mut Setup> {
        self.get_mut(id)?.setup.as_deref_mut()
    }

    pub fn leg_mut(&mut self, id: RecordId, side: Side) -> Option<&mut Leg> {
        self.get_mut(id)?.dialog.leg_mut(side)
    }

    /// The call that has an end with this Call-ID and tag, and which end that is.
    pub fn with_leg(&self, call_id: &str, tag: &str) -> Option<(RecordId, Side)> {
        self.by_leg.get(&self.hasher.hash_one((call_id, tag))).copied()
    }

    pub fn insert(&mut self, mut call: Call) {
        let (id, legs) = (call.record.id, std::mem::take(&mut call.dialog.legs));
        self.weight += call.dialog.weight;
        self.by_id.insert(id, Box::new(call));
        for (side, leg) in [Side::Caller, Side::Centre].into_iter().zip(legs) {
            self.set_leg(id, side, leg);
        }
    }

    /// Replaces a leg, and returns the one before.
    pub fn set_leg(&mut self, id: RecordId, side: Side, leg: Option<Leg>) -> Option<Leg> {
        let key = |leg: &Leg| self.hasher.hash_one((leg.call_id.as_str(), leg.tag()));
        let slot = &mut self.by_id.get_mut(&id)?.dialog.legs[side as usize];
        let before = std::mem::replace(slot, leg);
        if let Some(key) = before.as_ref().map(key).filter(|key| self.by_leg.get(key) == Some(&(id, side))) {
            self.by_leg.remove(&key);
        }
        if let Some(leg) = slot {
            self.by_leg.entry(key(leg)).or_insert((id, side));
        }
        before
    }

    pub fn remove(&mut self, id: RecordId) -> Option<Box<Call>> {
        let legs = [Side::Caller, Side::Centre].map(|side| self.set_leg(id, side, None));
        let mut call = self.by_id.remove(&id)?;
        call.dialog.legs = legs;
        self.weight -= call.dialog.weight;
        if call.record.held {
            self.held.remove(&(call.record.caller.number.clone().unwrap_or_default(), id));
        }
        Some(call)
    }

    /// The calls to forget, if the table is full. Calls being set up are bounded by admission, and stay.
    pub fn surplus(&self) -> Vec<RecordId> {
        if self.weight < CAPACITY {
            return Vec::new();
        }
        let settled = self.by_id.values().filter(|call| call.setup.is_none());
        crowded_out(settled.map(|call| (Source::from(call.dialog.line.flow.peer.ip()), call.record.id)))
    }
}
