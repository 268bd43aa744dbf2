//! Serves messages in order of rank, fairly among senders and their callers, no faster than the limit.
//!
//! XDP has no queue discipline and no back-pressure, so priority exists only where we are the bottleneck.

mod doubtful;
mod lane;
mod queue;

use std::hash::BuildHasher;
use std::num::NonZeroU32;
use std::time::Duration;

pub(crate) use lane::Lane;
pub use lane::{Doubt, Ticket};

use crate::fair::Handle;
use crate::hash::HashKey;
use crate::{Class, FrameId, Rank, Ruling, Sender, Standing, Transport, limits};
use doubtful::DoubtfulShare;
use queue::{Queue, Waiting};

/// How far the servers may be sent ahead of the limit. It covers a worker's being scheduled late.
const BURST: Duration = Duration::from_millis(25);
/// Urgent messages may go this many further ahead, so that they needn't wait for a turn at all.
const URGENT_RESERVE: u32 = 8;

/// A TCP segment of more messages pays for them this many at a time, taking turns with other senders, and leaves
/// when it has paid. Otherwise the servers' debt would keep everybody waiting.
const INSTALMENT: u32 = URGENT_RESERVE;

/// The part of the limit that a worker may spend by itself.
const LOAN: Duration = Duration::from_micros(500);

/// Why a message was not sent.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Shed {
    /// Its queue was full, and its sender held the most of it.
    Full,
    /// It waited too long.
    Stale,
    /// It repeats one that still waits, and which will go in its place.
    Duplicate,
}

/// A frame that leaves the scheduler. The frames of one message leave together, in the same way.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Departure {
    /// The frame.
    pub frame: FrameId,
    /// The class to mark it with.
    pub class: Class,
    /// The messages that it counts for: zero in all but the first frame of one.
    pub cost: u32,
    /// How long it waited.
    pub waited: Duration,
    /// `None` if it is to be sent.
    pub shed: Option<Shed>,
}

/// Lets the frames of a datagram depart without waiting.
#[inline]
pub(crate) fn depart_at_once(
    frames: &[FrameId],
    ruling: &Ruling,
    shed: Option<Shed>,
    depart: &mut impl FnMut(Departure),
) {
    for (index, &frame) in frames.iter().enumerate() {
        let cost = if index == 0 { ruling.cost } else { 0 };
        depart(Departure { frame, class: ruling.class, cost, waited: Duration::ZERO, shed });
    }
}

/// A lane's claim to the next message.
#[derive(Clone, Copy)]
struct Turn {
    lane: Lane,
    /// False for ordinary lanes, and for doubtful calls that take what nobody else wants.
    is_urgent: bool,
}

/// The queues in front of the servers. It allocates nothing after it is made.
pub struct Scheduler {
    queues: [Queue; Lane::ALL.len()],
    last_empty: [Duration; Lane::ALL.len()],
    key: HashKey,
    limit: Option<NonZeroU32>,
    /// The time that one message takes of the limit; zero for no limit.
    interval: Duration,
    /// When the servers will have worked off all that was sent.
    busy_until: Duration,
    /// The latest time that we were told.
    now: Duration,
    doubtful: DoubtfulShare,
    /// The position in [`Lane::LAST`] that is asked first.
    next_of_the_last: usize,
    /// The frames of a segment that changes its lane.
    moving: Vec<FrameId>,
}

impl Scheduler {
    /// The most frames that wait at once.
    pub const MAX_FRAMES: usize = {
        let (mut frames, mut lane) = (0, 0);
        while lane < Lane::ALL.len() {
            frames += Lane::ALL[lane].room();
            lane += 1;
        }
        frames
    };

    /// `limit` is in messages a second.
    pub fn new(limit: Option<NonZeroU32>) -> Self {
        let mut scheduler = Self {
            queues: Lane::ALL.map(|lane| Queue::new(lane.room())),
            last_empty: Default::default(),
            key: HashKey::random(),
            limit: None,
            interval: Duration::ZERO,
            busy_until: Duration::ZERO,
            now: Duration::ZERO,
            doubtful: DoubtfulShare::default(),
            next_of_the_last: 0,
            moving: Vec::with_capacity(2 * limits::FRAGMENTS),
        };
        scheduler.set_limit(limit);
        scheduler
    }

    /// The limit in force.
    pub fn limit(&self) -> Option<NonZeroU32> {
        self.limit
    }

    /// Changes the limit. What waits goes on waiting, under the new one.
    pub fn set_limit(&mut self, limit: Option<NonZeroU32>) {
        let interval = limit.map_or(Duration::ZERO, |limit| Duration::from_secs(1) / limit.get());
        // What was sent ahead is still owed, or a limit that often moves would let a burst through each time.
        if interval < self.interval {
            let owed = self.busy_until.saturating_sub(self.now);
            self.busy_until = self.now + owed.mul_f64(interval.div_duration_f64(self.interval));
            self.doubtful.forgive(self.now + 4 * BURST);
        }
        (self.limit, self.interval) = (limit, interval);
    }

    /// The frames that wait at a rank.
    pub fn depth(&self, rank: Rank) -> usize {
        Lane::ALL.into_iter().filter(|lane| lane.rank() == rank).map(|lane| self.queue(lane).depth()).sum()
    }

    /// Takes the frames of one datagram. They, or others that must make room, may depart at once.
    pub fn offer(
        &mut self,
        frames: &[FrameId],
        ruling: &Ruling,
        sender: Sender,
        now: Duration,
        depart: &mut impl FnMut(Departure),
    ) {
        self.offer_with(frames, ruling, &Ticket::default(), sender, now, depart);
    }

    /// As [`offer`](Self::offer), for a message of which more is known.
    pub fn offer_with(
        &mut self,
        frames: &[FrameId],
        ruling: &Ruling,
        ticket: &Ticket,
        sender: Sender,
        now: Duration,
        depart: &mut impl FnMut(Departure),
    ) {
        self.now = self.now.max(now);
        if ticket.proves {
            self.doubtful.note_real(now);
        }
        let mut busy = self.queues.iter_mut().filter(|queue| !queue.is_empty());
        if ticket.content.is_some_and(|content| busy.any(|queue| queue.merge(content, now))) {
            return depart_at_once(frames, ruling, Some(Shed::Duplicate), depart);
        }

        let line = match ruling.stream {
            // An SPI has one line for its UDP and its TCP.
            Some(flow) => self.key.hash_one((sender, flow.source, flow.destination)),
            None => self.key.hash_one((sender, ticket.caller)),
        };
        // A stream waits in one lane only, which is what keeps it in order.
        let holds_it =
            |lane: &Lane| !self.queue(*lane).is_empty() && self.queue(*lane).first_in_line(line).is_some();
        let waiting_in = ruling.stream.and_then(|_| Lane::ALL.into_iter().find(holds_it));
        let lane = Lane::of(ruling.rank, ticket).min(waiting_in.unwrap_or(Lane::Registration));
        let (class, cost, content, dials) = (ruling.class, ruling.cost, ticket.content, ticket.dials);
        let is_expendable =
            !ruling.rank.is_urgent() && ruling.stream.is_some_and(|flow| flow.transport == Transport::Udp);
        // It may not pass the urgent ones of its line, and if it joined them a flood would ride in their lane.
        if is_expendable && lane.rank().is_urgent() {
            return depart_at_once(frames, ruling, Some(Shed::Full), depart);
        }
        let item = Waiting {
            class,
            cost,
            owed: cost,
            since: now,
            repeated: now,
            line,
            content,
            dials,
            is_expendable,
        };
        if let Some(from) = waiting_in.filter(|&from| from != lane) {
            self.promote(from, lane, sender, &item, depart);
        }

        // Handshakes and acknowledgments take nothing from the servers, and an emergency call needs them.
        if waiting_in.is_none() && cost == 0 {
            return depart_at_once(frames, ruling, None, depart);
        }
        let is_next =
            |turn: &Turn| turn.lane == lane && self.queue(lane).is_empty() && self.may_send(*turn, now);
        if let Some(turn) = self.next_turn(Some(lane), now).filter(is_next).filter(|_| cost <= INSTALMENT) {
            self.charge(turn, cost, dials, now);
            return depart_at_once(frames, ruling, None, depart);
        }
        self.make_room(lane, frames.len(), now, depart);
        if !self.queues[lane as usize].push(sender, ticket.standing, item, frames) {
            depart_at_once(frames, ruling, Some(Shed::Full), depart);
        }
    }

    /// Sends what the limit allows by now, and sheds what has gone stale.
    pub fn release(&mut self, now: Duration, depart: &mut impl FnMut(Departure)) {
        self.now = self.now.max(now);
        for lane in Lane::ALL {
            let patience = lane.patience(now.saturating_sub(self.last_empty[lane as usize]));
            while let Some(stale) = self.queue(lane).older_than(now.saturating_sub(patience)) {
                self.take(lane, stale, now, Some(Shed::Stale), depart);
            }
        }
        while let Some(turn) = self.next_turn(None, now).filter(|&turn| self.may_send(turn, now))
            && let Some(next) = self.queues[turn.lane as usize].serve(INSTALMENT)
        {
            if let Some(position) = Lane::LAST.iter().position(|&lane| lane == turn.lane) {
                self.next_of_the_last = position + 1;
            }
            if let Some(item) =
                self.queues[turn.lane as usize].get_mut(next).filter(|item| item.owed > INSTALMENT)
            {
                item.owed -= INSTALMENT;
                self.charge(turn, INSTALMENT, false, now);
            } else if let Some(item) = self.take(turn.lane, next, now, None, depart) {
                self.charge(turn, item.owed, item.dials, now);
            }
        }
    }

    /// When [`release`](Self::release) can next send something, if anything waits.
    pub fn next_release(&self) -> Option<Duration> {
        self.next_turn(None, self.now)
            .map(|turn| self.busy_until.saturating_sub(self.tolerance(turn.is_urgent)))
    }

    /// While nothing waits, sets aside some messages of the limit for a worker to send by itself.
    pub(crate) fn lend(&mut self, now: Duration) -> u32 {
        let is_calm = self.busy_until <= now + BURST / 2 && self.queues.iter().all(Queue::is_empty);
        let messages = if is_calm {
            LOAN.as_nanos().checked_div(self.interval.as_nanos()).unwrap_or(0) as u32
        } else {
            0
        };
        self.busy_until = self.busy_until.max(now) + self.interval * messages;
        messages
    }

    /// Takes back what a worker has not used of a loan.
    pub(crate) fn take_back(&mut self, messages: u32) {
        self.busy_until = self.busy_until.saturating_sub((self.interval * messages).min(LOAN));
    }

    fn queue(&self, lane: Lane) -> &Queue {
        &self.queues[lane as usize]
    }

    /// The order of service. `arriving` counts as a lane in which something waits.
    fn next_turn(&self, arriving: Option<Lane>, now: Duration) -> Option<Turn> {
        let first_of = |lanes: &[Lane]| {
            lanes.iter().copied().find(|&lane| arriving == Some(lane) || !self.queue(lane).is_empty())
        };
        let doubtful = first_of(&[Lane::Unknown, Lane::Redialling]);
        let within_share =
            doubtful.filter(|&lane| self.doubtful.allows_from(lane, 2 * self.tolerance(true)) <= now);
        let urgent = first_of(&[Lane::Emergency])
            .or(within_share)
            .or_else(|| first_of(&[Lane::Callback, Lane::Priority]));
        if let Some(lane) = urgent {
            return Some(Turn { lane, is_urgent: true });
        }
        let (later, sooner) = Lane::LAST.split_at(self.next_of_the_last);
        let lane = first_of(&[Lane::Established])
            .or_else(|| first_of(sooner))
            .or_else(|| first_of(later))
            .or(doubtful)?;
        Some(Turn { lane, is_urgent: false })
    }

    fn tolerance(&self, is_urgent: bool) -> Duration {
        if is_urgent { BURST + BURST.max(self.interval * URGENT_RESERVE) } else { BURST }
    }

    fn may_send(&self, turn: Turn, now: Duration) -> bool {
        self.interval.is_zero() || self.busy_until <= now + self.tolerance(turn.is_urgent)
    }

    fn charge(&mut self, Turn { lane, is_urgent }: Turn, cost: u32, dials: bool, now: Duration) {
        self.busy_until = self.busy_until.max(now) + self.interval * cost;
        if lane.is_doubtful() && is_urgent {
            self.doubtful.charge(lane, self.interval * cost, now);
        }
        if lane == Lane::Unknown {
            self.doubtful.note_admitted(dials, now);
        }
    }

    fn make_room(&mut self, lane: Lane, frames: usize, now: Duration, depart: &mut impl FnMut(Departure)) {
        if self.queue(lane).is_empty() {
            self.last_empty[lane as usize] = now;
        }
        while self.queue(lane).room() < frames
            && let Some(victim) = self.queues[lane as usize].victim()
        {
            self.take(lane, victim, now, Some(Shed::Full), depart);
        }
    }

    fn take(
        &mut self,
        lane: Lane,
        datagram: Handle,
        now: Duration,
        shed: Option<Shed>,
        depart: &mut impl FnMut(Departure),
    ) -> Option<Waiting> {
        let mut is_first = true;
        self.queues[lane as usize].remove(datagram, |item, frame| {
            let cost = if std::mem::take(&mut is_first) { item.cost } else { 0 };
            depart(Departure {
                frame,
                class: item.class,
                cost,
                waited: now.saturating_sub(item.since),
                shed,
            });
        })
    }

    /// Moves a stream's waiting segments up to the lane and the class of its `latest`, in their order. An
    /// urgent one doesn't wait for those that are expendable: they are shed.
    fn promote(
        &mut self,
        from: Lane,
        to: Lane,
        sender: Sender,
        latest: &Waiting,
        depart: &mut impl FnMut(Departure),
    ) {
        let (mut frames, Waiting { class, since: now, .. }) = (std::mem::take(&mut self.moving), *latest);
        while let Some(first) = self.queue(from).first_in_line(latest.line) {
            if to.rank().is_urgent() && self.queue(from).get(first).is_some_and(|item| item.is_expendable) {
                self.take(from, first, now, Some(Shed::Full), depart);
                continue;
            }
            let Some(item) = self.queues[from as usize].remove(first, |_, frame| frames.push(frame)) else {
                break;
            };
            self.make_room(to, frames.len(), now, depart);
            let moved = Waiting { class, since: now, repeated: now, ..item };
            if !self.queues[to as usize].push(sender, Standing::Usual, moved, &frames) {
                let shed = Some(Shed::Full);
                frames.iter().for_each(|&frame| {
                    depart(Departure { frame, class, cost: 0, waited: Duration::ZERO, shed })
                });
            }
            frames.clear();
        }
        self.moving = frames;
    }
}
