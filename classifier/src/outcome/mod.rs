//! What became of each call: answered, refused, unanswered or abandoned.
//!
//! A call is counted once, at the first hop where it is seen. Its retransmissions, its second try with credentials
//! and a proxy's other tries are all part of it.

mod attempt;
mod branches;

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::num::NonZeroU64;
use std::time::Duration;

pub use crate::handoff::{Outcome, OutcomeReport};

use crate::fair::FairTable;
use crate::hash::HashKey;
use crate::sip::{Message, Method, StartLine};
use crate::{Seen, Sender};
use attempt::Attempt;

/// The calls that are followed at once.
const CALLS: usize = 1 << 15;

/// Names a call that is followed.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct AttemptKey(NonZeroU64);

/// A call that leaves [`Outcomes`].
pub struct Ended<'a, T> {
    /// What was noted of its first INVITE.
    pub note: &'a T,
    /// `None` if it had to go for room, or the input ended first.
    pub report: Option<OutcomeReport<'a>>,
    /// Whether the control process had taken it.
    pub is_diverted: bool,
}

/// Follows calls to their outcomes, and keeps a note with each. It allocates nothing after it is made.
pub struct Outcomes<T> {
    key: HashKey,
    calls: FairTable<AttemptKey, (Attempt, T)>,
}

impl<T> Default for Outcomes<T> {
    fn default() -> Self {
        Self { key: HashKey::random(), calls: FairTable::new(CALLS) }
    }
}

/// Whether a message can begin a call or change its outcome.
#[inline]
pub fn bears_on_outcome(message: &Message) -> bool {
    match message.start() {
        StartLine::Request { method: Method::Invite, .. } => message.opens_call(),
        StartLine::Request { method, .. } => matches!(method, Method::Cancel | Method::Bye),
        StartLine::Response(status) => status > 100 && message.cseq_method() == Some(Method::Invite),
    }
}

impl<T> Outcomes<T> {
    /// Takes a message that [`bears_on_outcome`]. If it begins a call, `begin` says who pays for the call's place
    /// and makes its note. Gives the call of an INVITE.
    pub fn follow(
        &mut self,
        seen: &Seen,
        now: Duration,
        begin: impl FnOnce() -> (Sender, T),
        ended: &mut impl FnMut(Ended<T>),
    ) -> Option<AttemptKey> {
        let method = seen.message.method();
        let caller = if method.is_some() { seen.flow.source } else { seen.flow.destination }.ip();
        let (key, is_invite) = (self.key_of(seen.message, caller)?, method == Some(Method::Invite));
        if let Some((attempt, note)) = self.calls.get_mut(&key) {
            settle(attempt, note, now, ended);
            if !(is_invite && attempt.is_dialled_again(seen, now)) {
                attempt.follow(seen, now);
                settle(attempt, note, now, ended);
                return is_invite.then_some(key);
            }
        }
        let (sender, note) = is_invite.then(begin)?;
        if let Some((_, (attempt, note))) = self.calls.insert(sender, key, (Attempt::new(seen, now), note)) {
            give_up(&attempt, &note, ended);
        }
        Some(key)
    }

    /// A call goes by its Call-ID, or by that and its caller if another caller has it. `None` for a later hop.
    fn key_of(&self, message: &Message, caller: IpAddr) -> Option<AttemptKey> {
        let call_id = self.key.bytes(message.call_id()?);
        let [first, second] =
            [call_id, self.key.hash_one((call_id, caller))].map(|hash| AttemptKey(NonZeroU64::MIN | hash));
        match self.calls.get(&first) {
            _ if self.calls.get(&second).is_some() => Some(second),
            Some((other, _)) if !other.is_at_hop(message, caller) => {
                message.list("Via").nth(1).is_none().then_some(second)
            }
            _ => Some(first),
        }
    }

    /// The limit has dropped an INVITE of this call.
    pub fn note_shed(&mut self, key: AttemptKey) {
        if let Some((attempt, _)) = self.calls.get_mut(&key) {
            attempt.note_shed();
        }
    }

    /// Ends the calls whose time has run out. Call it a few times a second.
    pub fn expire(&mut self, now: Duration, ended: &mut impl FnMut(Ended<T>)) {
        self.calls.retain(|(attempt, note)| {
            settle(attempt, note, now, ended);
            !attempt.is_due(now)
        });
    }

    /// Ends every call, at the end of the input.
    pub fn finish(&mut self, now: Duration, ended: &mut impl FnMut(Ended<T>)) {
        while let Some((_, (mut attempt, note))) = self.calls.take_oldest(|_| true) {
            attempt.stop_waiting_for_failover(now);
            settle(&mut attempt, &note, now, ended);
            give_up(&attempt, &note, ended);
        }
    }
}

fn settle<T>(attempt: &mut Attempt, note: &T, now: Duration, ended: &mut impl FnMut(Ended<T>)) {
    let is_diverted = attempt.is_diverted;
    if let report @ Some(_) = attempt.settle(now) {
        ended(Ended { note, report, is_diverted });
    }
}

fn give_up<T>(attempt: &Attempt, note: &T, ended: &mut impl FnMut(Ended<T>)) {
    if !attempt.is_counted() {
        ended(Ended { note, report: None, is_diverted: attempt.is_diverted });
    }
}
