//! The ordinary calls that the servers have taken up: eight bytes each, shared by all workers without a lock.
//!
//! A call is recorded only when the servers send something in it, so a flood of requests leaves no state.
//! A lost race between workers costs one message its rank, and nothing else.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// One cache line. Each call is its fingerprint above the second at which it expires.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Bucket {
    /// How many entries of the tables behind a lock hash here. Most messages find zero and take no lock.
    locked_entries: AtomicU64,
    calls: [AtomicU64; 7],
}

pub(super) struct Buckets(Box<[Bucket]>);

impl Buckets {
    /// With two calls to a bucket on average, about one call in two thousand finds its bucket full.
    pub fn new(calls: usize) -> Self {
        Self((0..(calls / 2).next_power_of_two()).map(|_| Bucket::default()).collect())
    }

    #[inline]
    pub fn of(&self, hash: u64) -> &Bucket {
        &self.0[hash as usize & (self.0.len() - 1)]
    }
}

impl Bucket {
    #[inline]
    pub fn has_locked_entries(&self) -> bool {
        self.locked_entries.load(Relaxed) != 0
    }

    pub fn add_locked_entry(&self) {
        self.locked_entries.fetch_add(1, Relaxed);
    }

    pub fn remove_locked_entry(&self) {
        self.locked_entries.fetch_sub(1, Relaxed);
    }

    /// When the call expires, unless it has.
    #[inline]
    pub fn expiry(&self, fingerprint: u32, now: u32) -> Option<u32> {
        let expiry = |call: u64| if (call >> 32) as u32 == fingerprint { call as u32 } else { 0 };
        self.calls.iter().map(|call| expiry(call.load(Relaxed))).max().filter(|&expiry| expiry > now)
    }

    /// Records the call in its old place, or in that of the call that expires first.
    pub fn set(&self, fingerprint: u32, expiry: u32) {
        let worth =
            |call: u64| if (call >> 32) as u32 == fingerprint { 0 } else { u64::from(call as u32) + 1 };
        if let Some(place) = self.calls.iter().min_by_key(|call| worth(call.load(Relaxed))) {
            place.store(u64::from(fingerprint) << 32 | u64::from(expiry), Relaxed);
        }
    }

    /// Starts bringing the bucket into the cache.
    #[inline]
    pub fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        #[allow(unsafe_code)]
        // SAFETY: every x86-64 processor has SSE, and a prefetch has no effect on the program.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(
                std::ptr::from_ref(self).cast(),
            );
        }
    }
}
