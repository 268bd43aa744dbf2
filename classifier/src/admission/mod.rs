//! Who may use the limit: what is known of each sender and caller, and a worker's way to the [`Scheduler`].
//!
//! There is one scheduler for all workers, because only then is the order exact. Its lock is taken at a rate
//! that the limit bounds, whatever comes in: with room to spare a worker sends on a loan, and under a flood it
//! first drops what the scheduler would only drop too.

mod auto_limit;
mod known;
mod policer;
mod proof;
mod redialling;
mod senders;

use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use auto_limit::{AutoLimit, LimitRange, Sampler};
pub use known::KnownSenders;
pub use senders::{DoubtfulList, Priority, Senders, Suspicion};

use crate::engine::lock;
use crate::schedule::{Lane, depart_at_once};
use crate::{Departure, FrameId, Ruling, Scheduler, Sender, Shed, Ticket};
use policer::Policer;

/// How long a loan is good for, and so the longest that a worker may pass another's waiting emergency.
const LOAN_TIME: Duration = Duration::from_millis(2);
/// While something waits, the longest time between two looks at the scheduler.
const LOOK: Duration = Duration::from_millis(1);

struct Offer {
    frames: Range<usize>,
    ruling: Ruling,
    ticket: Ticket,
    sender: Sender,
}

/// One worker's way to the scheduler. It allocates nothing after it is made.
pub struct Admission {
    scheduler: Arc<Mutex<Scheduler>>,
    limit: Option<NonZeroU32>,
    /// The messages that may be sent without asking, and until when.
    loan: (u32, Duration),
    policer: Policer,
    offers: Vec<Offer>,
    frames: Vec<FrameId>,
    next_release: Option<Duration>,
    next_look: Duration,
}

impl Admission {
    /// For a worker that has so many `frames` in all.
    pub fn new(scheduler: Arc<Mutex<Scheduler>>, frames: usize) -> Self {
        let limit = lock(&scheduler).limit();
        Self {
            scheduler,
            limit,
            loan: (0, Duration::ZERO),
            policer: Policer::new(),
            offers: Vec::with_capacity(frames),
            frames: Vec::with_capacity(frames),
            next_release: None,
            next_look: Duration::ZERO,
        }
    }

    /// The limit, as of the last [`refresh`](Self::refresh) or look at the scheduler.
    pub fn limit(&self) -> Option<NonZeroU32> {
        self.limit
    }

    /// Learns whether the limit has changed. Call it many times a second.
    pub fn refresh(&mut self) {
        self.limit = lock(&self.scheduler).limit();
    }

    /// Whether a message that is offered now may have to wait. If not, its [`Ticket`] doesn't matter.
    #[inline]
    pub fn is_contended(&self, now: Duration) -> bool {
        (self.limit.is_some() || self.next_release.is_some()) && now >= self.loan.1
    }

    /// Takes the frames of one datagram. They depart at once, or at a later [`settle`](Self::settle).
    #[inline]
    pub fn offer(
        &mut self,
        frames: &[FrameId],
        ruling: &Ruling,
        ticket: &Ticket,
        sender: Sender,
        now: Duration,
        depart: &mut impl FnMut(Departure),
    ) {
        if !self.is_contended(now) && (self.limit.is_none() || ruling.cost <= self.loan.0) {
            self.loan.0 = self.loan.0.saturating_sub(ruling.cost);
            return depart_at_once(frames, ruling, None, depart);
        }
        // Nothing may overtake this one.
        self.loan.1 = Duration::ZERO;
        let lane = Lane::of(ruling.rank, ticket);
        if self
            .limit
            .is_some_and(|limit| !self.policer.admits(lane, sender, ticket.caller, ruling.cost, limit, now))
        {
            return depart_at_once(frames, ruling, Some(Shed::Full), depart);
        }
        let start = self.frames.len();
        self.frames.extend_from_slice(frames);
        self.offers.push(Offer {
            frames: start..self.frames.len(),
            ruling: *ruling,
            ticket: *ticket,
            sender,
        });
    }

    /// Passes what was offered to the scheduler. `depart` gets whatever leaves that by now, of any worker, and is
    /// called under the scheduler's lock.
    #[inline]
    pub fn settle(&mut self, now: Duration, depart: &mut impl FnMut(Departure)) {
        if self.offers.is_empty() && self.next_release.is_none_or(|due| now < due.min(self.next_look)) {
            return;
        }
        let mut scheduler = lock(&self.scheduler);
        scheduler.take_back(self.loan.0);
        for Offer { frames, ruling, ticket, sender } in self.offers.drain(..) {
            scheduler.offer_with(&self.frames[frames], &ruling, &ticket, sender, now, depart);
        }
        self.frames.clear();
        scheduler.release(now, depart);
        let messages = scheduler.lend(now);
        self.loan = (messages, if messages > 0 { now + LOAN_TIME } else { Duration::ZERO });
        (self.limit, self.next_release, self.next_look) =
            (scheduler.limit(), scheduler.next_release(), now + LOOK);
    }

    /// When the limit next lets something go, if anything waits for it.
    pub fn next_release(&self) -> Option<Duration> {
        self.next_release
    }
}
