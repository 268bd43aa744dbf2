//! Follows calls, so that every message of one shares its class.
//!
//! A call is known by its Call-ID *and* its caller's address. Only the caller, the hosts that the call has
//! reached, the core side and trusted sources can speak in it, so a guessed Call-ID gains nothing and ends
//! nothing.

use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::arrival::Sighting;
use super::call::{LINGER, RINGING, TALKING};
use super::callback::Windows;
use super::hints::Hints;
use super::ordinary::OrdinaryCalls;
use super::{Call, CallKey, Capacity, Counters, Custody, Phase, Rank, Side, lock};
use crate::fair::FairTable;
use crate::hash::HashKey;
use crate::sip::{Address, Method, StartLine};
use crate::{Class, Network, Reason, Rules, ServiceUrn, Verdict};

const SNAPSHOT_STEP: usize = 256;

#[derive(Clone, Debug, Deserialize, Serialize)]
struct Entry {
    call: Call,
    payer: IpAddr,
    class: Class,
    service: Option<ServiceUrn>,
    /// Hashes of the hosts called, and of the Contact and Record-Route hosts in their answers, the latest first.
    parties: [u32; 8],
    /// The CSeq number of the latest request to open it.
    attempt: u32,
    /// Whether it ended with a BYE. One that was refused may yet be answered, on another branch.
    is_hung_up: bool,
}

impl Entry {
    fn new(call: Call, verdict: &Verdict, payer: IpAddr, party: u32) -> Self {
        let Verdict { class, service, .. } = *verdict;
        Self { call, payer, class, service, parties: [party; 8], attempt: 0, is_hung_up: false }
    }

    fn admit(&mut self, party: u32) {
        let place = self.parties.iter().position(|&known| known == party).unwrap_or(self.parties.len() - 1);
        self.parties[..=place].rotate_right(1);
        self.parties[0] = party;
    }
}

/// The urgent and test calls in progress, to carry over a restart on the same boot.
#[derive(Debug, Deserialize, Serialize)]
pub struct CallSnapshot {
    hash_key: [u64; 3],
    calls: Vec<Entry>,
}

/// A message is either ordinary, with a rank, or has a verdict worth keeping.
pub(super) enum Standing {
    Ordinary(Rank),
    Judged(Verdict, Rank, Option<Call>),
}

pub(super) struct Calls {
    key: HashKey,
    hints: Hints,
    ordinary: OrdinaryCalls,
    classed: Mutex<FairTable<CallKey, Entry>>,
    windows: Windows,
}

impl Calls {
    pub fn new(capacity: &Capacity) -> Self {
        Self {
            key: HashKey::random(),
            hints: Hints::new(capacity.urgent_calls.min(capacity.ordinary_calls)),
            ordinary: OrdinaryCalls::new(capacity.ordinary_calls),
            classed: Mutex::new(FairTable::new(capacity.urgent_calls)),
            windows: Windows::new(capacity.urgent_calls),
        }
    }

    /// Judges a message in the light of its call, and records what it does to the call.
    #[inline(always)]
    pub fn judge(&self, rules: &Rules, sighting: &Sighting, counters: &mut Counters) -> Standing {
        let Sighting { message, flow, .. } = *sighting;
        let Some(call_id) = message.call_id().map(|id| self.key.bytes(id)) else {
            let verdict = rules.evidence(message, flow.source.ip()).unwrap_or(Verdict::NORMAL);
            return Standing::Judged(verdict, Rank::of(verdict.class), None);
        };
        let hint = self.hints.of(call_id);
        self.hints.prefetch(call_id);
        let evidence = rules.evidence(message, flow.source.ip());
        if evidence.is_none() && !hint.has_locked_entries() && !self.windows.any() {
            return Standing::Ordinary(self.ordinary.rank(&self.key, call_id, hint, sighting));
        }
        self.judge_closely(rules, call_id, evidence.unwrap_or(Verdict::NORMAL), sighting, counters)
    }

    #[inline(never)]
    fn judge_closely(
        &self,
        rules: &Rules,
        call_id: u64,
        mut verdict: Verdict,
        sighting: &Sighting,
        counters: &mut Counters,
    ) -> Standing {
        let Sighting { message, flow, .. } = *sighting;
        if matches!(verdict.reason, Reason::RequestUri | Reason::To)
            && rules.names_other_party(message)
            && self.ordinary.was_seen_to_begin(&self.key, call_id, sighting)
        {
            verdict = rules.claim(message, flow.source.ip()).unwrap_or(Verdict::NORMAL);
        }
        // A call-back carries these claims too.
        let may_call_back = verdict.class > Class::Callback
            || matches!(verdict.reason, Reason::CallInfo | Reason::ResourcePriority);
        if may_call_back && self.windows.admit(&self.key, &self.hints, sighting) {
            verdict = Verdict::of(Class::Callback, Reason::CallbackWindow);
        }
        let hint = self.hints.of(call_id);
        let call = (verdict.class != Class::Normal || hint.has_locked_entries())
            .then(|| self.follow(rules, call_id, &mut verdict, sighting, counters))
            .flatten();
        let rank = if verdict.class.is_urgent() {
            Rank::of(verdict.class)
        } else {
            self.ordinary.rank(&self.key, call_id, hint, sighting)
        };
        Standing::Judged(verdict, rank, call)
    }

    /// Finds or begins the message's call, and gives the message the call's class.
    fn follow(
        &self,
        rules: &Rules,
        call_id: u64,
        verdict: &mut Verdict,
        sighting: &Sighting,
        counters: &mut Counters,
    ) -> Option<Call> {
        let Sighting { message, flow, side, .. } = *sighting;
        let (source, destination, now) = (flow.source.ip(), flow.destination.ip(), sighting.second());
        let mut table = lock(&self.classed);
        let [own, others] = [source, destination].map(|caller| CallKey { call_id, caller });
        let live = |key| table.get(key).filter(|entry| entry.call.expiry > now);
        let may_speak = |entry: &&Entry| {
            side == Side::Core || entry.parties.contains(&self.key.host(source)) || rules.trusts(source)
        };
        let opens = message.opens_call();

        // A proxy has a call of its own under the same Call-ID, but its responses belong to its caller's.
        let (as_caller, as_party) = (|| live(&own), || live(&others).filter(may_speak));
        let known = match message.method() {
            Some(_) => as_caller().or_else(as_party),
            None => as_party().or_else(as_caller),
        };
        // A new request under an old Call-ID is judged afresh, unless it repeats or continues a live call.
        let superseded = |entry: &Entry| match entry.call.phase {
            _ if !opens => false,
            Phase::Ended => true,
            _ => {
                message.method() == Some(Method::Register)
                    || (entry.call.key == own && verdict.class < entry.class)
            }
        };
        let key = match known.map(|entry| (entry.call.key, superseded(entry))) {
            Some((key, false)) => key,
            known => {
                // A retransmission, or a second try with credentials, stays with whoever has the call.
                let old = known
                    .and_then(|(key, _)| table.remove(&key))
                    .inspect(|_| self.hints.of(call_id).remove_locked_entry());
                if verdict.class == Class::Normal {
                    return None;
                }
                let phase = if opens { Phase::Calling } else { Phase::Talking };
                let custody = old.map_or(Custody::Open, |old| old.call.custody);
                let call = Call { key: own, phase, custody, expiry: 0 };
                let entry = Entry::new(call, verdict, sighting.payer, self.key.host(destination));
                counters.evicted_calls += u64::from(self.insert(&mut table, rules, entry, now));
                own
            }
        };

        let entry = table.touch(&key)?;
        self.advance(entry, sighting);
        // A later request's headers change nothing: a call-back's BYE has `esnet` too, and in the caller's
        // re-INVITE, To and the Request-URI have the centre's number.
        let is_dialled = match verdict.reason {
            Reason::RequestUri => !rules.names_other_party(message),
            reason => opens && reason == Reason::To,
        };
        let differs = verdict.class != entry.class || (!opens && verdict.service != entry.service);
        if differs && !(is_dialled && verdict.class < entry.class) {
            *verdict = Verdict { service: entry.service, ..Verdict::of(entry.class, Reason::SameCall) };
        }
        Some(entry.call)
    }

    /// True if another live call had to go.
    fn insert(&self, table: &mut FairTable<CallKey, Entry>, rules: &Rules, entry: Entry, now: u32) -> bool {
        let key = entry.call.key;
        self.hints.of(key.call_id).add_locked_entry();
        let displaced = table.insert(rules.fairness().sender(entry.payer), key, entry);
        displaced.is_some_and(|(old, entry)| {
            self.hints.of(old.call_id).remove_locked_entry();
            entry.call.expiry > now && entry.call.phase != Phase::Ended
        })
    }

    fn advance(&self, entry: &mut Entry, sighting: &Sighting) {
        let message = sighting.message;
        let method = message.method().or_else(|| message.cseq_method());
        if message.opens_call() && sighting.flow.source.ip() == entry.call.key.caller {
            entry.attempt = entry.attempt.max(message.cseq_number().unwrap_or(0));
            entry.admit(self.key.host(sighting.flow.destination.ip()));
        }
        entry.is_hung_up |= method == Some(Method::Bye);
        entry.call.phase = match (entry.call.phase, message.start(), method) {
            _ if entry.is_hung_up => Phase::Ended,
            (_, StartLine::Response(200..300), Some(Method::Invite)) => Phase::Talking,
            // What is left of an earlier attempt, such as a challenge that is repeated.
            (Phase::Calling, ..) if message.cseq_number().is_some_and(|it| it < entry.attempt) => {
                Phase::Calling
            }
            (
                Phase::Calling,
                StartLine::Response(200..),
                Some(Method::Invite | Method::Message | Method::Register),
            ) => Phase::Ended,
            // Where only the caller's direction passes through us.
            (Phase::Calling, StartLine::Request { .. }, Some(Method::Ack)) => Phase::Talking,
            (phase, ..) => phase,
        };
        let now = sighting.second();
        entry.call.expiry = match (entry.call.phase, method) {
            (Phase::Talking, _) => now.saturating_add(TALKING),
            (Phase::Calling, Some(Method::Invite)) => now.saturating_add(RINGING),
            (Phase::Calling, _) => entry.call.expiry.max(now.saturating_add(LINGER)),
            (Phase::Ended, _) => now.saturating_add(LINGER),
        };
        // Later requests may come straight from these hosts (RFC 3261 section 12.1).
        if matches!(message.start(), StartLine::Response(101..300))
            && sighting.flow.source.ip() != entry.call.key.caller
        {
            let named = message.list("Contact").take(1).chain(message.list("Record-Route"));
            let hosts = named.filter_map(|value| Address::parse(value).uri.host_address());
            hosts
                .take(5)
                .chain([sighting.flow.source.ip()])
                .for_each(|host| entry.admit(self.key.host(host)));
        }
    }

    /// Records a message that the control process sends to a caller, whose call it thereby claims.
    pub fn sent_by_control(&self, rules: &Rules, class: Class, sighting: &Sighting) -> Option<(Call, Class)> {
        let (flow, now) = (sighting.flow, sighting.second());
        let key =
            CallKey { call_id: self.key.bytes(sighting.message.call_id()?), caller: flow.destination.ip() };
        let mut table = lock(&self.classed);
        let reopened = |entry: &Entry| entry.call.phase == Phase::Ended && sighting.message.opens_call();
        if table.get(&key).is_none_or(|entry| entry.call.expiry <= now || reopened(entry)) {
            let call = Call { key, phase: Phase::Calling, custody: Custody::Control, expiry: 0 };
            let (verdict, party) = (Verdict::of(class, Reason::SameCall), self.key.host(flow.source.ip()));
            self.insert(&mut table, rules, Entry::new(call, &verdict, sighting.payer, party), now);
        }
        let entry = table.touch(&key)?;
        entry.call.custody = Custody::Control;
        self.advance(entry, sighting);
        Some((entry.call, entry.class))
    }

    pub fn set_custody(&self, key: CallKey, custody: Custody) {
        if let Some(entry) = lock(&self.classed).get_mut(&key) {
            entry.call.custody = custody;
        }
    }

    pub fn set_payer(&self, rules: &Rules, key: CallKey, payer: IpAddr) {
        let mut table = lock(&self.classed);
        if let Some(entry) = table.remove(&key) {
            table.insert(rules.fairness().sender(payer), key, Entry { payer, ..entry });
        }
    }

    pub fn open_callback_window(&self, rules: &Rules, caller: &[u8], centre: Network, until: Duration) {
        self.windows.open(&self.key, &self.hints, rules, caller, centre, until);
    }

    pub fn expire(&self, now: Duration) {
        let due = |entry: &Entry| u64::from(entry.call.expiry) <= now.as_secs();
        lock(&self.classed).sweep(due, |key, _| self.hints.of(key.call_id).remove_locked_entry());
        self.windows.expire(&self.hints, now);
    }

    pub fn len(&self) -> usize {
        lock(&self.classed).len()
    }

    pub fn snapshot(&self) -> CallSnapshot {
        // Calls that nobody has answered are left out: a flood makes many, and a real caller will repeat.
        let (mut calls, capacity) = (Vec::new(), lock(&self.classed).capacity());
        // A few at a time, because every urgent message needs this lock.
        for first in (0..capacity).step_by(SNAPSHOT_STEP) {
            calls.reserve(SNAPSHOT_STEP);
            let table = lock(&self.classed);
            let entries = table.in_places(first..first + SNAPSHOT_STEP);
            calls.extend(entries.filter(|entry| entry.call.phase == Phase::Talking).cloned());
        }
        CallSnapshot { hash_key: self.key.0, calls }
    }

    /// The tables must be empty, because the hash key changes.
    pub fn restore(&mut self, rules: &Rules, snapshot: CallSnapshot) {
        self.key = HashKey(snapshot.hash_key);
        let mut table = lock(&self.classed);
        for entry in snapshot.calls {
            self.insert(&mut table, rules, entry, 0);
        }
    }
}
