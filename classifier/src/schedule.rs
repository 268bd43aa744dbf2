//! Serves messages in strict order of rank, fairly among senders, no faster than the limit.
//!
//! XDP has no queue discipline and no back-pressure, so priority exists only where we are the bottleneck.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::num::NonZeroU32;
use std::time::Duration;

use crate::fair::{FairQueue, Handle};
use crate::hash::HashKey;
use crate::{Class, FrameId, Rank, Ruling, Sender};

/// The frames that may wait at each rank.
const ROOM: [usize; Rank::ALL.len()] = [8192, 1024, 2048, 2048, 1024, 4096];

/// How far the servers may be sent ahead of the limit. It covers a worker's being scheduled late.
const BURST: Duration = Duration::from_millis(25);
/// Urgent messages may go this many further ahead, so that they needn't wait for a turn at all.
const URGENT_RESERVE: u32 = 8;

/// A TCP segment of more messages pays for them this many at a time, taking turns with other senders, and leaves
/// when it has paid. Otherwise the servers' debt would keep everybody waiting.
const INSTALMENT: u32 = URGENT_RESERVE;

/// A caller repeats an INVITE after 0.5, 1.5 and 3.5 s. By then a fresh copy is worth more.
const URGENT_PATIENCE: Duration = Duration::from_secs(4);
const ESTABLISHED_PATIENCE: Duration = Duration::from_secs(1);
/// A burst of new calls may wait until just before the first retransmission (T1, 500 ms).
const BURST_PATIENCE: Duration = Duration::from_millis(400);
/// A queue that hasn't emptied in a second is no burst. Waiting in it would only add delay.
const STANDING: Duration = Duration::from_secs(1);
const STANDING_PATIENCE: Duration = Duration::from_millis(50);

/// Why a message was not sent.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Shed {
    /// Its queue was full, and its sender held the most of it.
    Full,
    /// It waited too long.
    Stale,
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

#[derive(Clone, Copy)]
struct Waiting {
    frame: FrameId,
    class: Class,
    cost: u32,
    /// The part of the cost that is still to pay.
    owed: u32,
    since: Duration,
    /// Whether the sender's next frame is part of the same datagram.
    continues: bool,
    stream: Option<u64>,
}

impl Waiting {
    fn departure(&self, now: Duration, shed: Option<Shed>) -> Departure {
        Departure {
            frame: self.frame,
            class: self.class,
            cost: self.cost,
            waited: now.saturating_sub(self.since),
            shed,
        }
    }
}

/// The queues in front of the servers. It allocates nothing after it is made.
pub struct Scheduler {
    queues: [FairQueue<Waiting>; Rank::ALL.len()],
    last_empty: [Duration; Rank::ALL.len()],
    /// For each TCP stream that has frames waiting, how many, and their one rank.
    streams: HashMap<u64, (u32, Rank), HashKey>,
    /// The time that one message takes of the limit; zero for no limit.
    interval: Duration,
    /// When the servers will have worked off all that was sent.
    busy_until: Duration,
    unproven_is_next: bool,
}

impl Scheduler {
    /// The most frames that wait at once.
    pub const MAX_FRAMES: usize = ROOM[0] + ROOM[1] + ROOM[2] + ROOM[3] + ROOM[4] + ROOM[5];

    /// `limit` is in messages a second.
    pub fn new(limit: Option<NonZeroU32>) -> Self {
        let mut scheduler = Self {
            queues: ROOM.map(FairQueue::new),
            last_empty: Default::default(),
            streams: HashMap::with_capacity_and_hasher(2 * Self::MAX_FRAMES + 2, HashKey::random()),
            interval: Duration::ZERO,
            busy_until: Duration::ZERO,
            unproven_is_next: false,
        };
        scheduler.set_limit(limit);
        scheduler
    }

    /// Changes the limit. What waits goes on waiting, under the new one.
    pub fn set_limit(&mut self, limit: Option<NonZeroU32>) {
        let interval = limit.map_or(Duration::ZERO, |limit| Duration::from_secs(1) / limit.get());
        if interval != self.interval {
            (self.interval, self.busy_until) = (interval, Duration::ZERO);
        }
    }

    /// The frames that wait at a rank.
    pub fn depth(&self, rank: Rank) -> usize {
        self.queues[rank as usize].load()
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
        let stream = ruling.stream.map(|flow| self.streams.hasher().hash_one(flow));
        let items = frames.iter().enumerate().map(|(index, &frame)| Waiting {
            frame,
            class: ruling.class,
            cost: if index == 0 { ruling.cost } else { 0 },
            owed: if index == 0 { ruling.cost } else { 0 },
            since: now,
            continues: index + 1 < frames.len(),
            stream,
        });

        // A stream waits at one rank only, which is what keeps it in order.
        let waiting_at = stream.and_then(|stream| self.streams.get(&stream)).map(|&(_, rank)| rank);
        let rank = ruling.rank.min(waiting_at.unwrap_or(Rank::New));
        if let Some(from) = waiting_at.filter(|&from| from != rank) {
            self.promote(stream, sender, from, ruling, now, depart);
        }

        let peers = if rank == Rank::Unproven { Rank::New } else { rank };
        let is_first_in_line = self.queues[..=peers as usize].iter().all(|queue| queue.load() == 0);
        let is_affordable = is_first_in_line && ruling.cost <= INSTALMENT && self.may_send(rank, now);
        // Handshakes and acknowledgments take nothing from the servers, and an emergency call needs them.
        if waiting_at.is_none() && (ruling.cost == 0 || is_affordable) {
            self.charge(ruling.cost, now);
            items.for_each(|item| depart(item.departure(now, None)));
        } else {
            self.make_room(rank, frames.len(), now, depart);
            items.for_each(|item| self.push(rank, sender, item, now, depart));
        }
    }

    /// Sends what the limit allows by now, and sheds what has gone stale.
    pub fn release(&mut self, now: Duration, depart: &mut impl FnMut(Departure)) {
        for rank in Rank::ALL {
            let patience = match rank {
                _ if rank.is_urgent() => URGENT_PATIENCE,
                Rank::Established => ESTABLISHED_PATIENCE,
                _ if now > self.last_empty[rank as usize] + STANDING => STANDING_PATIENCE,
                _ => BURST_PATIENCE,
            };
            while let Some(oldest) = self.queues[rank as usize].oldest()
                && self.queues[rank as usize].get(oldest).is_some_and(|item| item.since + patience < now)
            {
                self.take(rank, oldest, now, Some(Shed::Stale), depart);
            }
        }
        while let Some(rank) = self.next_rank().filter(|&rank| self.may_send(rank, now))
            && let Some(next) = self.queues[rank as usize].serve(|item| item.owed.min(INSTALMENT))
        {
            if rank >= Rank::Unproven {
                self.unproven_is_next = rank == Rank::New;
            }
            match self.queues[rank as usize].get_mut(next).filter(|item| item.owed > INSTALMENT) {
                Some(item) => {
                    item.owed -= INSTALMENT;
                    self.charge(INSTALMENT, now);
                }
                None => self.take(rank, next, now, None, depart),
            }
        }
    }

    /// When [`release`](Self::release) can next send something, if anything waits.
    pub fn next_release(&self) -> Option<Duration> {
        self.next_rank().map(|rank| self.busy_until.saturating_sub(self.tolerance(rank)))
    }

    fn next_rank(&self) -> Option<Rank> {
        match Rank::ALL.into_iter().find(|&rank| self.depth(rank) > 0)? {
            Rank::Unproven if !self.unproven_is_next && self.depth(Rank::New) > 0 => Some(Rank::New),
            rank => Some(rank),
        }
    }

    fn tolerance(&self, rank: Rank) -> Duration {
        if rank.is_urgent() { BURST + BURST.max(self.interval * URGENT_RESERVE) } else { BURST }
    }

    fn may_send(&self, rank: Rank, now: Duration) -> bool {
        self.busy_until <= now + self.tolerance(rank)
    }

    fn charge(&mut self, cost: u32, now: Duration) {
        self.busy_until = self.busy_until.max(now) + self.interval * cost;
    }

    fn make_room(&mut self, rank: Rank, frames: usize, now: Duration, depart: &mut impl FnMut(Departure)) {
        if self.depth(rank) == 0 {
            self.last_empty[rank as usize] = now;
        }
        while self.queues[rank as usize].room() < frames
            && let Some(victim) = self.queues[rank as usize].victim()
        {
            self.take(rank, victim, now, Some(Shed::Full), depart);
        }
    }

    fn push(
        &mut self,
        rank: Rank,
        sender: Sender,
        item: Waiting,
        now: Duration,
        depart: &mut impl FnMut(Departure),
    ) {
        match (self.queues[rank as usize].push(sender, item), item.stream) {
            (Err(item), _) => depart(item.departure(now, Some(Shed::Full))),
            (Ok(_), Some(stream)) => {
                let waiting = self.streams.entry(stream).or_insert((0, rank));
                *waiting = (waiting.0 + 1, rank);
            }
            (Ok(_), None) => {}
        }
    }

    /// Takes out one frame, and gives the same sender's next.
    fn remove(&mut self, rank: Rank, handle: Handle) -> Option<(Waiting, Option<Handle>)> {
        let queue = &mut self.queues[rank as usize];
        let next = queue.after(handle);
        let item = queue.remove(handle)?;
        if let Some(stream) = item.stream {
            match self.streams.get_mut(&stream) {
                Some((frames @ 2.., _)) => *frames -= 1,
                _ => drop(self.streams.remove(&stream)),
            }
        }
        Some((item, next))
    }

    /// Takes out the datagram that begins at `first`.
    fn take(
        &mut self,
        rank: Rank,
        first: Handle,
        now: Duration,
        shed: Option<Shed>,
        depart: &mut impl FnMut(Departure),
    ) {
        let mut at = Some(first);
        while let Some((item, next)) = at.and_then(|handle| self.remove(rank, handle)) {
            if shed.is_none() {
                self.charge(item.owed, now);
            }
            depart(item.departure(now, shed));
            at = next.filter(|_| item.continues);
        }
    }

    /// Moves a stream's waiting frames up to the rank of `ruling`, in their order.
    fn promote(
        &mut self,
        stream: Option<u64>,
        sender: Sender,
        from: Rank,
        ruling: &Ruling,
        now: Duration,
        depart: &mut impl FnMut(Departure),
    ) {
        let mut at = self.queues[from as usize].first_of(sender);
        while let Some(handle) = at {
            at = self.queues[from as usize].after(handle);
            if self.queues[from as usize].get(handle).is_some_and(|item| item.stream == stream)
                && let Some((item, _)) = self.remove(from, handle)
            {
                self.make_room(ruling.rank, 1, now, depart);
                self.push(
                    ruling.rank,
                    sender,
                    Waiting { class: ruling.class, since: now, ..item },
                    now,
                    depart,
                );
            }
        }
    }
}
