//! The calls in progress.

use std::hash::{BuildHasher, RandomState};

use bluelight_records::{Record, RecordId};
use bluelight_sip::ServerId;
use bluelight_sip::admission::{Source, crowded_out};

use super::setup::Setup;
use crate::dialog::Dialog;
use crate::leg::{Leg, Party};

/// The most calls that are followed. A call counts once more for each 8 KiB of its first request.
const CAPACITY: usize = 100_000;

pub(crate) struct Call {
    pub record: Record,
    pub dialog: Dialog,
    /// Until the first request has its final response.
    pub setup: Option<Box<Setup>>,
    pub unacknowledged: Option<Unacknowledged>,
}

impl Call {
    pub fn new(record: Record, dialog: Dialog) -> Self {
        Self { record, dialog, setup: None, unacknowledged: None }
    }
}

/// The 2xx to a call's first request, until its sender acknowledges it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Unacknowledged {
    pub server: ServerId,
    /// If the INVITE had no offer, the ACK must carry the answer, and only its sender can write it.
    pub had_offer: bool,
    /// Whether the relay has sent an ACK of its own.
    pub is_covered: bool,
}

#[derive(Default)]
pub(crate) struct Calls {
    by_id: foldhash::HashMap<RecordId, Box<Call>>,
    /// By a keyed hash of a leg's Call-ID and remote tag.
    by_leg: foldhash::HashMap<u64, (RecordId, Party)>,
    hasher: RandomState,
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

    pub fn dialog_mut(&mut self, id: RecordId) -> Option<&mut Dialog> {
        Some(&mut self.get_mut(id)?.dialog)
    }

    pub fn leg_mut(&mut self, id: RecordId, party: Party) -> Option<&mut Leg> {
        self.dialog_mut(id)?.leg_mut(party)
    }

    /// The call that has an end with this Call-ID and tag, and which end that is.
    pub fn with_leg(&self, call_id: &str, tag: &str) -> Option<(RecordId, Party)> {
        self.by_leg.get(&self.hasher.hash_one((call_id, tag))).copied()
    }

    pub fn insert(&mut self, mut call: Call) {
        let (id, legs) = (call.record.id, std::mem::take(&mut call.dialog.legs));
        self.weight += call.dialog.weight;
        self.by_id.insert(id, Box::new(call));
        for (party, leg) in [Party::Caller, Party::Centre].into_iter().zip(legs) {
            self.set_leg(id, party, leg);
        }
    }

    /// Replaces a leg, and returns the one before.
    pub fn set_leg(&mut self, id: RecordId, party: Party, leg: Option<Leg>) -> Option<Leg> {
        let key = |leg: &Leg| self.hasher.hash_one((leg.call_id.as_str(), leg.tag()));
        let slot = &mut self.by_id.get_mut(&id)?.dialog.legs[party as usize];
        let before = std::mem::replace(slot, leg);
        if let Some(key) = before.as_ref().map(key).filter(|key| self.by_leg.get(key) == Some(&(id, party))) {
            self.by_leg.remove(&key);
        }
        if let Some(leg) = slot {
            self.by_leg.entry(key(leg)).or_insert((id, party));
        }
        before
    }

    pub fn remove(&mut self, id: RecordId) -> Option<Call> {
        let legs = [Party::Caller, Party::Centre].map(|party| self.set_leg(id, party, None));
        let mut call = self.by_id.remove(&id)?;
        call.dialog.legs = legs;
        self.weight -= call.dialog.weight;
        Some(*call)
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
