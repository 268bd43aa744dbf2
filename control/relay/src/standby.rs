//! What a node of a cluster keeps so that it can serve the other nodes' calls: a copy of each.
//!
//! A copy has no timers and sends nothing. It becomes a call when a request for it arrives here, or when its keeper
//! is found to be down. `cluster` does that.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use bluelight_records::{Record, RecordId};
use bluelight_sip::{Arrival, Message, Name, Timers};
use jiff::Timestamp;

use crate::dialog::Dialog;
use crate::leg::Party;
use crate::standing::Standing;

/// The most copies. Like a call, one counts once more for each 8 KiB of its first request.
const CAPACITY: usize = 100_000;

/// How long a request waits for news of its call. It is T1, so its sender has barely begun to repeat it.
const PATIENCE: Duration = Duration::from_millis(500);

/// The most requests that wait, and the most of one call.
const MAX_WAITING: usize = 1024;
const MAX_WAITING_PER_CALL: usize = 4;

/// The most BYEs that are remembered for calls of which no news has come.
const MAX_HANG_UPS: usize = 32 * 1024;

pub(crate) struct Replica {
    pub record: Record,
    pub dialog: Dialog,
    pub revised: Option<Timestamp>,
    /// Whether an earlier process of this node kept the call, and no other node is yet known to have acted since.
    pub is_own: bool,
}

impl Replica {
    /// The Call-ID and tag of each end.
    fn ends(&self) -> impl Iterator<Item = (String, String)> {
        self.dialog.legs.iter().flatten().map(|leg| (leg.call_id.clone(), leg.tag().to_owned()))
    }

    fn held_number(&self) -> Option<(String, RecordId)> {
        Some((self.record.caller.number.clone().filter(|_| self.record.held)?, self.record.id))
    }
}

/// A BYE that was forwarded by its token alone.
pub(crate) struct HangUp {
    pub party: Party,
    /// Its From tag, clipped. A centre that was passed over has a token too, and must not end the record.
    pub tag: String,
    pub at: Timestamp,
}

#[derive(Default)]
pub(crate) struct Standby {
    replicas: HashMap<RecordId, Box<Replica>>,
    by_end: HashMap<(String, String), RecordId>,
    held: BTreeSet<(String, RecordId)>,
    weight: usize,
    expiring: Timers<RecordId>,
    /// The latest revision of each call that this node keeps.
    pub revisions: foldhash::HashMap<RecordId, Timestamp>,
    waiting: VecDeque<(Instant, RecordId, (Arrival, Standing))>,
    hang_ups: HashMap<RecordId, HangUp>,
    hang_ups_in_order: VecDeque<RecordId>,
}

impl Standby {
    pub fn get(&self, id: RecordId) -> Option<&Replica> {
        self.replicas.get(&id).map(Box::as_ref)
    }

    pub fn replicas(&self) -> impl Iterator<Item = &Replica> {
        self.replicas.values().map(Box::as_ref)
    }

    /// Keeps a copy until `expires`, if there is room. One of this node's own stays until it is taken.
    pub fn insert(&mut self, replica: Replica, expires: Instant) {
        let id = replica.record.id;
        self.take(id);
        if self.weight >= CAPACITY && !replica.is_own {
            return;
        } else if !replica.is_own {
            self.expiring.set(id, expires);
        }
        self.weight += replica.dialog.weight;
        self.held.extend(replica.held_number());
        for end in replica.ends() {
            self.by_end.entry(end).or_insert(id);
        }
        self.replicas.insert(id, Box::new(replica));
    }

    pub fn take(&mut self, id: RecordId) -> Option<Replica> {
        let replica = *self.replicas.remove(&id)?;
        self.expiring.cancel(id);
        self.weight -= replica.dialog.weight;
        if let Some(number) = replica.held_number() {
            self.held.remove(&number);
        }
        for end in replica.ends() {
            if self.by_end.get(&end) == Some(&id) {
                self.by_end.remove(&end);
            }
        }
        Some(replica)
    }

    /// The call of a request that has no token, if it comes from where that end of the call is.
    pub fn call_of(&self, request: &Message, source: IpAddr) -> Option<RecordId> {
        let id = *self.by_end.get(&(request.call_id().to_owned(), request.tag(Name::From).to_owned()))?;
        let leg = self.get(id)?.dialog.legs.iter().flatten().find(|leg| leg.sent(request))?;
        leg.flows.iter().any(|flow| flow.peer.ip() == source).then_some(id)
    }

    pub fn has_held(&self) -> bool {
        !self.held.is_empty()
    }

    /// The latest held calls of a number.
    pub fn held_of(&self, number: &str) -> impl Iterator<Item = &Replica> + use<'_> {
        let all = (number.to_owned(), RecordId(0))..=(number.to_owned(), RecordId(u128::MAX));
        self.held.range(all).rev().take(16).filter_map(|(_, id)| self.get(*id))
    }

    /// Keeps a request until news of its call comes. False if there is no room.
    pub fn wait(&mut self, id: RecordId, arrival: &Arrival, sender: &Standing, now: Instant) -> bool {
        let of_call = self.waiting.iter().filter(|(_, call, _)| *call == id).count();
        let has_room = self.waiting.len() < MAX_WAITING && of_call < MAX_WAITING_PER_CALL;
        self.waiting.extend(has_room.then(|| (now + PATIENCE, id, (arrival.clone(), sender.clone()))));
        has_room
    }

    /// The first request that waits for this call.
    pub fn next_waiting(&mut self, id: RecordId) -> Option<(Arrival, Standing)> {
        let place = self.waiting.iter().position(|(_, call, _)| *call == id)?;
        self.waiting.remove(place).map(|(.., request)| request)
    }

    /// A request that has waited in vain.
    pub fn next_overdue(&mut self, now: Instant) -> Option<(Arrival, Standing)> {
        self.waiting.pop_front_if(|(until, ..)| *until <= now).map(|(.., request)| request)
    }

    pub fn note_hang_up(&mut self, id: RecordId, hang_up: HangUp) {
        if self.hang_ups.contains_key(&id) {
            return;
        }
        self.hang_ups.insert(id, hang_up);
        self.hang_ups_in_order.push_back(id);
        if self.hang_ups_in_order.len() > MAX_HANG_UPS
            && let Some(oldest) = self.hang_ups_in_order.pop_front()
        {
            self.hang_ups.remove(&oldest);
        }
    }

    pub fn take_hang_up(&mut self, id: RecordId) -> Option<HangUp> {
        self.hang_ups.remove(&id)
    }

    /// A new revision of a call. It follows the last even if that node's clock is ahead.
    pub fn next_revision(&self, id: RecordId, now: Timestamp) -> Timestamp {
        let next = |last: &Timestamp| last.checked_add(Duration::from_micros(1)).ok();
        self.revisions.get(&id).and_then(next).map_or(now, |next| next.max(now))
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.waiting.front().map(|(until, ..)| *until).into_iter().chain(self.expiring.earliest()).min()
    }

    pub fn run_timers(&mut self, now: Instant) {
        while let Some(id) = self.expiring.pop_due(now) {
            self.take(id);
        }
    }
}
