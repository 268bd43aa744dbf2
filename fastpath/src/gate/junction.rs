//! What all workers share: a call's two directions, its fragments and the limit know nothing of queues.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use bluelight_classifier::{Class, FrameId, Memory, Scheduler, Side, Watchlist};
use crossbeam_queue::ArrayQueue;

use crate::Settings;
use crate::frames::Slot;
use crate::link_marks::SharedLinkMarks;
use crate::tally::End;

/// A frame's id: a serial number, then its worker, then its slot.
pub(super) fn frame_id(serial: u32, worker: u8, slot: Slot) -> FrameId {
    u64::from(serial) << 32 | u64::from(worker) << 24 | u64::from(slot)
}

pub(super) fn owner_of(frame: FrameId) -> (u8, Slot) {
    ((frame >> 24) as u8, frame as Slot & 0xff_ffff)
}

/// What the worker that has a frame must do with it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fate {
    pub slot: Slot,
    /// Where the frame came in.
    pub side: Side,
    pub end: End,
    pub class: Class,
    /// The messages that it counts for.
    pub cost: u32,
    pub waited: Duration,
}

/// How long after the last message that was shed we say that we are shedding.
pub(super) const SHEDDING_MEMORY: Duration = Duration::from_secs(1);

/// The ordinary requests that the program has shed. The main thread asks it, because that takes a system call.
#[derive(Default)]
pub(crate) struct KernelShedding {
    requests: AtomicU64,
    /// In milliseconds.
    until: AtomicU64,
}

impl KernelShedding {
    pub fn update(&self, requests: u64, now: Duration) {
        if self.requests.swap(requests, Relaxed) != requests {
            self.until.store((now + SHEDDING_MEMORY).as_millis() as u64, Relaxed);
        }
    }

    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    pub fn is_recent(&self, now: Duration) -> bool {
        now < Duration::from_millis(self.until.load(Relaxed))
    }
}

pub(crate) struct Junction {
    pub settings: ArcSwap<Settings>,
    pub link_marks: SharedLinkMarks,
    pub memory: Arc<Memory>,
    pub scheduler: Mutex<Scheduler>,
    pub watchlist: Mutex<Watchlist>,
    pub kernel_shedding: KernelShedding,
    /// For each worker, the fates that others have decided for its frames.
    pub(super) inboxes: Vec<ArrayQueue<Fate>>,
}

impl Junction {
    /// `frames` is how many each worker has. An inbox has room for them all.
    pub fn new(settings: Settings, memory: Memory, frames: &[usize]) -> Self {
        Self {
            scheduler: Mutex::new(Scheduler::new(settings.policy.limit)),
            settings: ArcSwap::from_pointee(settings),
            link_marks: SharedLinkMarks::default(),
            memory: Arc::new(memory),
            watchlist: Mutex::default(),
            kernel_shedding: KernelShedding::default(),
            inboxes: frames.iter().map(|&frames| ArrayQueue::new(frames)).collect(),
        }
    }

    pub fn reload(&self, settings: Settings) {
        lock(&self.scheduler).set_limit(settings.policy.limit);
        self.settings.store(Arc::new(settings));
    }
}

/// No holder of our locks can panic, and if one did, forwarding on is still the right thing.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
