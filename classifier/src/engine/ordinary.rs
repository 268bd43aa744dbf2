//! The ordinary calls that the servers have taken up: eight bytes each, shared by all workers without a lock.
//!
//! A call is recorded only when the servers send something in it, so a flood of requests leaves no state.
//! A lost race between workers costs one message its rank, and nothing else.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::arrival::Sighting;
use super::call::{LINGER, RINGING, TALKING};
use super::cells::Cells;
use super::hints::Hint;
use super::{Rank, Side};
use crate::hash::HashKey;
use crate::sip::{Method, StartLine};

/// Changes a call's fingerprint into that of a note that we first met it in a re-INVITE. Such a call may be an
/// emergency call that began before we did.
const MET_MIDWAY: u32 = 0x8000_0000;

/// One cache line. Each call is its fingerprint above the second at which it expires.
#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; 8]);

pub(super) struct OrdinaryCalls(Cells<Bucket>);

impl OrdinaryCalls {
    /// With two calls to a bucket on average, about one call in seven thousand finds its bucket full.
    pub fn new(calls: usize) -> Self {
        Self(Cells::new(calls / 2))
    }

    /// A message's rank. `call_id` is a hash, and `hint` is its cell.
    #[inline(always)]
    pub fn rank(&self, key: &HashKey, call_id: u64, hint: &Hint, sighting: &Sighting) -> Rank {
        // A request that opens a call is known only if it is repeated, or is a second try with credentials.
        if sighting.side != Side::Core && sighting.message.opens_call() && !hint.is_fresh(sighting.second()) {
            return Rank::New;
        }
        self.0.prefetch(call_id);
        self.follow(key, call_id, hint, sighting)
    }

    /// Whether the message is in a dialog that began with an ordinary INVITE.
    pub fn was_seen_to_begin(&self, key: &HashKey, call_id: u64, sighting: &Sighting) -> bool {
        let (bucket, fingerprint, now) =
            (self.0.of(call_id), fingerprint(key, call_id, sighting), sighting.second());
        // Only an INVITE makes a call last longer than its retransmissions.
        bucket.expiry(fingerprint, now.saturating_add(LINGER)).is_some()
            && bucket.expiry(fingerprint ^ MET_MIDWAY, now).is_none()
    }

    #[inline(never)]
    fn follow(&self, key: &HashKey, call_id: u64, hint: &Hint, sighting: &Sighting) -> Rank {
        let Sighting { message, side, .. } = *sighting;
        let (fingerprint, now, method) =
            (fingerprint(key, call_id, sighting), sighting.second(), message.cseq_method());
        let bucket = self.0.of(call_id);
        let known = bucket.expiry(fingerprint, now);
        let from_servers = side == Side::Core || (side == Side::Unknown && message.method().is_none());
        if side != Side::Access
            && message.method() == Some(Method::Invite)
            && known.is_none_or(|expiry| expiry <= now.saturating_add(LINGER))
            && !message.opens_call()
        {
            bucket.set(fingerprint ^ MET_MIDWAY, now.saturating_add(TALKING));
        }
        if from_servers {
            hint.refresh(now);
        } else if known.is_none() {
            return if message.opens_call() { Rank::New } else { Rank::Unproven };
        }
        let at_least = |life| known.unwrap_or(0).max(now.saturating_add(life));
        let expiry = match (message.start(), method) {
            (_, Some(Method::Bye)) => now.saturating_add(LINGER),
            (StartLine::Response(200..300), Some(Method::Invite)) => at_least(TALKING),
            (StartLine::Response(..200) | StartLine::Request { .. }, Some(Method::Invite))
                if from_servers =>
            {
                at_least(RINGING)
            }
            _ if from_servers => at_least(LINGER),
            _ => return Rank::Established,
        };
        bucket.set(fingerprint, expiry);
        Rank::Established
    }
}

/// The same in both directions.
#[inline]
fn fingerprint(key: &HashKey, call_id: u64, Sighting { flow, .. }: &Sighting) -> u32 {
    (call_id >> 32) as u32 ^ key.host(flow.source.ip()).wrapping_add(key.host(flow.destination.ip()))
}

impl Bucket {
    /// When the call expires, unless it has.
    fn expiry(&self, fingerprint: u32, now: u32) -> Option<u32> {
        let expiry = |call: u64| if (call >> 32) as u32 == fingerprint { call as u32 } else { 0 };
        self.0.iter().map(|call| expiry(call.load(Relaxed))).max().filter(|&expiry| expiry > now)
    }

    /// Records the call in its old place, or in that of the call that expires first.
    fn set(&self, fingerprint: u32, expiry: u32) {
        let worth =
            |call: u64| if (call >> 32) as u32 == fingerprint { 0 } else { u64::from(call as u32) + 1 };
        if let Some(place) = self.0.iter().min_by_key(|call| worth(call.load(Relaxed))) {
            place.store(u64::from(fingerprint) << 32 | u64::from(expiry), Relaxed);
        }
    }
}
