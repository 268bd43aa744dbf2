//! The maps that we share with the program as plain memory, so that the packet path needs no system call
//! to change them.

use std::ops::Deref;
use std::os::fd::AsFd;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use aya::maps::MapData;
use bluelight_classifier::Side;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::time::{ClockId, clock_gettime};

use crate::Error;
use crate::layout::{AllAtomic, Answered, Queue, Settings, Shedding, Watches, side_index};

/// As in `bpf/meters.h`.
const LINK_BURST: u64 = 10_000_000;
const LUMP: u64 = 20_000;
const ETHERNET_OVERHEAD: u64 = 24;

/// The time on the program's clock, `CLOCK_MONOTONIC`.
#[inline]
pub fn now() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default()
}

/// The one value of an array map.
pub(crate) struct Mapped<T: AllAtomic>(NonNull<T>);

#[allow(unsafe_code)]
impl<T: AllAtomic> Mapped<T> {
    pub fn new(map: &MapData, name: &'static str) -> Result<Self, Error> {
        let size = map.info().map_err(Error::map(name))?.value_size();
        if size as usize != size_of::<T>() {
            return Err(Error::Map {
                map: name,
                reason: format!("it has {size} bytes, not {}", size_of::<T>()),
            });
        }
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping, at an address of the kernel's choice, overlaps nothing.
        let address =
            unsafe { mmap(ptr::null_mut(), size_of::<T>(), access, MapFlags::SHARED, map.fd().as_fd(), 0) };
        let address = NonNull::new(address.map_err(Error::map(name))?.cast());
        address.map(Self).ok_or(Error::Map { map: name, reason: "it was mapped at address zero".to_owned() })
    }
}

#[allow(unsafe_code)]
impl<T: AllAtomic> Deref for Mapped<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the mapping is page-aligned, as large as `T` and lasts as long as `self`; any bytes are a `T`.
        unsafe { self.0.as_ref() }
    }
}

#[allow(unsafe_code)]
impl<T: AllAtomic> Drop for Mapped<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `new`, and no reference into it outlives `self`.
        let _ = unsafe { munmap(self.0.as_ptr().cast(), size_of::<T>()) };
    }
}

#[allow(unsafe_code)]
// SAFETY: it gives out only shared references to a `T`, which is `Sync`, and any thread may unmap.
unsafe impl<T: AllAtomic> Send for Mapped<T> {}

#[allow(unsafe_code)]
// SAFETY: as above.
unsafe impl<T: AllAtomic> Sync for Mapped<T> {}

/// What the workers tell the program as they go. It is also the [`Watcher`](bluelight_classifier::Watcher).
pub struct Shared {
    pub(crate) settings: Mapped<Settings>,
    pub(crate) watches: Mapped<Watches>,
    pub(crate) shedding: Mapped<Shedding>,
    pub(crate) answered: Mapped<Answered>,
}

/// What a program takes over from the one that it replaces. Every release lays these out alike.
pub(crate) struct Inheritance {
    pub settings: Mapped<Settings>,
    pub watches: Mapped<Watches>,
}

/// What one worker has paid for each direction of the link in advance, in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkCredit([u64; 2]);

impl Shared {
    /// The program sends SIP to this queue's sockets until `until`, and past them from then on.
    #[inline]
    pub fn alive_until(&self, side: Side, queue: u32, until: Duration) {
        if let Some(queue) = self.queue(side, queue) {
            queue.alive_until.store(until.as_nanos() as u64, Relaxed);
        }
    }

    /// Whether the program sends SIP to this queue's sockets.
    pub fn is_alive(&self, side: Side, queue: u32, now: Duration) -> bool {
        self.queue(side, queue)
            .is_some_and(|queue| u128::from(queue.alive_until.load(Relaxed)) > now.as_nanos())
    }

    #[inline]
    pub(crate) fn queue(&self, side: Side, number: u32) -> Option<&Queue> {
        self.settings.queues[side_index(side)].get(number as usize)
    }

    /// Charges the link for a frame that came in on `side` and that a worker sends on. False if it doesn't
    /// fit, which an urgent frame always does. Ordinary SIP still fits when bulk traffic no longer does.
    #[inline]
    pub fn fits_link(&self, side: Side, length: usize, urgent: bool, now: Duration) -> bool {
        self.pay_link(side, length, urgent, now, &mut 0, 0)
    }

    /// As [`fits_link`](Self::fits_link), but it pays in lumps, so that workers seldom write to what they share.
    #[inline]
    pub fn fits_link_on_credit(
        &self,
        credit: &mut LinkCredit,
        side: Side,
        length: usize,
        urgent: bool,
        now: Duration,
    ) -> bool {
        self.pay_link(side, length, urgent, now, &mut credit.0[side_index(side)], LUMP)
    }

    #[inline]
    fn pay_link(
        &self,
        side: Side,
        length: usize,
        urgent: bool,
        now: Duration,
        credit: &mut u64,
        lump: u64,
    ) -> bool {
        let cost = ((length as u64 + ETHERNET_OVERHEAD) * self.settings.link_cost.load(Relaxed)) >> 16;
        if cost == 0 {
            return true;
        }
        let (until, now) = (&self.settings.link_busy[side_index(side)].until, now.as_nanos() as u64);
        if until.load(Relaxed) > now + LINK_BURST * if urgent { 10 } else { 3 } {
            return urgent;
        }
        if *credit < cost {
            let lump = lump.max(cost);
            let _ = until.fetch_update(Relaxed, Relaxed, |busy| Some(busy.max(now) + lump));
            *credit += lump;
        }
        *credit -= cost;
        true
    }
}
