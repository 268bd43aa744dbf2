//! How fast each caller and sender makes emergency calls, shared by all workers without a lock.
//!
//! Each call adds some seconds to a debt that time pays off. A lost race between workers forgets one call.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::engine::Cells;

const BUCKETS: usize = 1 << 15;

/// Times are in tenths of a second. Nobody dials again and again in under three seconds.
const CALL: u32 = 30;
/// What an INVITE or a MESSAGE under the last Call-ID adds. A real caller's retransmissions soon slow down.
const REPEAT: u32 = 15;
/// After this many charges nobody is a first-time caller.
const MOST_CHARGES: u64 = 7;
/// The debt past the allowance stops growing here, so it is over this long after the redialling is.
const MOST_EXCESS: u32 = 200;
/// For this long after its debt is paid, one who calls again is not a first-time caller.
const MEMORY: u32 = 300;

/// What one caller, or one sender, may do.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    /// What any other message of a call adds, so that repeating one buys nothing.
    message: u32,
    debt: u32,
}

impl Allowance {
    /// Three calls at once.
    pub const CALLER: Self = Self { message: 2, debt: 110 };
    /// Six, since an address may be a household or an office.
    pub const SENDER: Self = Self { message: 1, debt: 200 };
}

/// What is charged.
#[derive(Clone, Copy)]
pub(super) enum Charge {
    /// A request that opens the call with this hash. If that was the last one too, it is a repeat.
    Opening(u64),
    Call,
    Repeat,
    Messages(u32),
}

/// What a charge finds.
#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    pub is_new_call: bool,
    pub has_called_before: bool,
    pub is_past_allowance: bool,
}

/// From the top: a tag of 19 bits, three that count its charges, 10 of its last call, and when its debt is paid.
#[derive(Clone, Copy)]
struct Account(u64);

impl Account {
    fn new(tag: u64, charges: u64, call: u64, paid_at: u32) -> Self {
        Self(tag << 45 | charges << 42 | call << 32 | u64::from(paid_at))
    }

    fn tag(self) -> u64 {
        self.0 >> 45
    }

    fn charges(self) -> u64 {
        self.0 >> 42 & MOST_CHARGES
    }

    fn call(self) -> u64 {
        self.0 >> 32 & 0x3ff
    }

    fn paid_at(self) -> u32 {
        self.0 as u32
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; 8]);

/// The accounts of a quarter of a million. When there are more, the smallest debts are forgotten.
pub(super) struct Redialling(Cells<Bucket>);

impl Redialling {
    pub fn new() -> Self {
        Self(Cells::new(BUCKETS))
    }

    /// Charges whoever has the hash `who`.
    pub fn charge(&self, who: u64, charge: Charge, allowance: Allowance, now: Duration) -> Pace {
        let (now, tag) = ((now.as_millis() / 100) as u32, who >> 45 | 1);
        let read = |place: &AtomicU64| Account(place.load(Relaxed));
        let places = self.0.of(who).0.iter();
        let Some(place) = places.min_by_key(|place| (read(place).tag() != tag, read(place).paid_at())) else {
            return Pace::default();
        };
        let old =
            Some(read(place)).filter(|old| old.tag() == tag && old.paid_at().saturating_add(MEMORY) > now);

        let last_call = old.map(Account::call);
        let (is_new_call, call, cost) = match charge {
            Charge::Opening(call) if last_call != Some(call & 0x3ff) => (true, call & 0x3ff, CALL),
            Charge::Opening(_) | Charge::Repeat => (false, last_call.unwrap_or(0), REPEAT),
            Charge::Call => (true, 0, CALL),
            Charge::Messages(count) => {
                (false, last_call.unwrap_or(0), allowance.message.saturating_mul(count))
            }
        };
        let charges =
            old.map_or(0, |old| if is_new_call { MOST_CHARGES } else { MOST_CHARGES.min(old.charges() + 1) });
        let (owed, most) =
            (old.map_or(0, |old| old.paid_at().saturating_sub(now)), allowance.debt + MOST_EXCESS);
        let debt = owed.saturating_add(cost).min(most);
        // A flood from one sender would otherwise make all workers write to one cache line.
        if owed < most {
            place.store(Account::new(tag, charges, call, now.saturating_add(debt)).0, Relaxed);
        }
        Pace {
            is_new_call,
            has_called_before: charges == MOST_CHARGES,
            is_past_allowance: debt > allowance.debt,
        }
    }
}
