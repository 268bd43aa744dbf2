//! What all workers share: a call's two directions, its fragments and the limit know nothing of queues.

use std::num::NonZeroU32;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use bluelight_classifier::admission::{AutoLimit, KnownSenders, Senders};
use bluelight_classifier::handoff::{HeavySender, Report};
use bluelight_classifier::{Class, FrameId, Memory, Scheduler, Side, Watchlist};
use crossbeam_queue::ArrayQueue;

use crate::calls::WireCalls;
use crate::frames::Slot;
use crate::link_marks::SharedLinkMarks;
use crate::tally::{End, Tally};
use crate::{Collector, Overload, Settings, lock};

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

pub(crate) struct Backplane {
    pub settings: ArcSwap<Settings>,
    pub link_marks: SharedLinkMarks,
    pub overload: ArcSwap<Overload>,
    pub memory: Arc<Memory>,
    pub senders: Senders,
    pub auto_limit: AutoLimit,
    pub scheduler: Arc<Mutex<Scheduler>>,
    pub watchlist: Mutex<Watchlist>,
    pub calls: Mutex<WireCalls>,
    pub kernel_shedding: KernelShedding,
    pub heaviest: Mutex<Vec<HeavySender>>,
    pub collector: OnceLock<Collector>,
    /// For each worker, the fates of its frames that the scheduler or another worker has decided.
    pub(super) inboxes: Vec<ArrayQueue<Fate>>,
}

impl Backplane {
    #[cfg(test)]
    pub fn new(settings: Settings, memory: Memory, frames: &[usize]) -> Self {
        Self::with(settings, Overload::default(), memory, KnownSenders::new(10_000), frames)
    }

    /// `frames` is how many each worker has. An inbox has room for them all.
    pub fn with(
        settings: Settings,
        overload: Overload,
        memory: Memory,
        known: KnownSenders,
        frames: &[usize],
    ) -> Self {
        Self {
            scheduler: Arc::new(Mutex::new(Scheduler::new(settings.policy.limit))),
            overload: ArcSwap::from_pointee(overload),
            senders: Senders::new(known),
            auto_limit: AutoLimit::default(),
            settings: ArcSwap::from_pointee(settings),
            link_marks: SharedLinkMarks::default(),
            memory: Arc::new(memory),
            watchlist: Mutex::default(),
            calls: Mutex::new(WireCalls::new()),
            kernel_shedding: KernelShedding::default(),
            heaviest: Mutex::default(),
            collector: OnceLock::new(),
            inboxes: frames.iter().map(|&frames| ArrayQueue::new(frames)).collect(),
        }
    }

    pub fn reload(&self, settings: Settings, overload: Overload) {
        let mut scheduler = lock(&self.scheduler);
        if overload.auto_limit.is_none() {
            scheduler.set_limit(settings.policy.limit);
        }
        self.overload.store(Arc::new(overload));
        self.settings.store(Arc::new(settings));
    }

    /// The main thread's chores, with any new list of the heaviest senders.
    pub fn tend(&self, heaviest: Option<Vec<HeavySender>>) {
        let days = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() / (24 * 60 * 60));
        self.senders.known().set_day(days as u32);
        if let Some(list) = heaviest {
            *lock(&self.heaviest) = list;
        }
    }

    /// The first worker's report has what the kernel has shed too.
    pub fn report(&self, worker: u8, tally: &Tally, limit: Option<NonZeroU32>) -> Report {
        let mut shed = tally.classes.map(|class| class.shed);
        if worker == 0 {
            shed[Class::Normal.index()] += self.kernel_shedding.requests();
        }
        Report {
            limit: limit.map_or(0, NonZeroU32::get),
            workers: self.inboxes.len() as u32,
            forwarded: tally.classes.map(|class| class.forwarded),
            diverted: tally.classes.map(|class| class.diverted),
            shed,
        }
    }

    /// Moves a limit that finds itself.
    pub(super) fn follow_servers(&self, now: Duration) {
        // Under the lock, so that it can't undo a reload.
        let mut scheduler = lock(&self.scheduler);
        if let Some(range) = &self.overload.load().auto_limit {
            scheduler.set_limit(Some(self.auto_limit.update(range, now)));
        }
    }
}
