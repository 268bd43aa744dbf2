//! The sampled requests, and what became of them. Each stands for the messages sent since the one before.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use crate::hash::HashKey;

const MOST: usize = 1 << 14;
/// A request is remembered through its first retransmissions, so that a late answer isn't taken for a quick one.
const MEMORY: Duration = Duration::from_secs(4);
/// Rates are taken over this time, or over enough samples if that takes longer.
const SPAN: Duration = Duration::from_millis(80);
const ENOUGH: usize = 12;
/// A queue at the servers delays every request, so the least delay of the last few shows it.
const LAST_FEW: usize = 6;
const RECENT: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Request {
    /// The messages that it stands for.
    pub weight: u32,
    /// A hash of its address.
    pub client: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Unanswered,
    /// With any status but 503. A refusal for another reason is work done.
    Answered,
    Overloaded,
}

/// What became of the requests of some stretch of time.
#[derive(Clone, Copy, Default)]
pub(super) struct Outcomes {
    pub requests: u32,
    /// Those that got 503 or nothing.
    pub failed: u32,
    /// The messages that the others stand for.
    pub served: u32,
}

/// The latest events, each with the messages that it stands for.
struct Rate(VecDeque<(Duration, u32)>);

impl Rate {
    fn add(&mut self, weight: u32, now: Duration) {
        if self.0.len() == RECENT {
            self.0.pop_back();
        }
        self.0.push_front((now, weight));
    }

    fn per_second(&self, now: Duration) -> f64 {
        let mut messages = 0.0;
        for (count, &(time, weight)) in self.0.iter().enumerate() {
            let span = now.saturating_sub(time);
            if ((span >= SPAN && count >= ENOUGH) || count + 1 == self.0.len()) && !span.is_zero() {
                return messages / span.as_secs_f64();
            }
            messages += f64::from(weight);
        }
        0.0
    }
}

pub(super) struct Samples {
    by_transaction: HashMap<u64, (Request, Duration, Fate), HashKey>,
    /// Oldest first.
    order: VecDeque<u64>,
    /// How many of the oldest have been judged.
    judged: usize,
    sent: Rate,
    served: Rate,
    delays: [Duration; LAST_FEW],
    answers: usize,
    served_in_all: u64,
}

impl Samples {
    pub fn new() -> Self {
        Self {
            by_transaction: HashMap::with_capacity_and_hasher(2 * MOST + 2, HashKey::random()),
            order: VecDeque::with_capacity(MOST),
            judged: 0,
            sent: Rate(VecDeque::with_capacity(RECENT)),
            served: Rate(VecDeque::with_capacity(RECENT)),
            delays: [Duration::ZERO; LAST_FEW],
            answers: 0,
            served_in_all: 0,
        }
    }

    pub fn sent(&mut self, transaction: u64, request: Request, now: Duration) {
        self.sent.add(request.weight, now);
        while let Some(oldest) = self.order.front()
            && (self.order.len() == MOST
                || self.by_transaction.get(oldest).is_none_or(|it| it.1 + MEMORY < now))
        {
            self.by_transaction.remove(oldest);
            self.order.pop_front();
            self.judged = self.judged.saturating_sub(1);
        }
        match self.by_transaction.get_mut(&transaction) {
            // A retransmission is work for the servers too.
            Some((first, ..)) => first.weight = first.weight.saturating_add(request.weight),
            None => {
                self.by_transaction.insert(transaction, (request, now, Fate::Unanswered));
                self.order.push_back(transaction);
            }
        }
    }

    /// Notes a response, and gives its request.
    pub fn answered(&mut self, transaction: u64, status: u16, now: Duration) -> Option<Request> {
        let (request, sent_at, fate) = self.by_transaction.get_mut(&transaction)?;
        if status == 503 {
            *fate = Fate::Overloaded;
        } else if *fate == Fate::Unanswered {
            *fate = Fate::Answered;
            self.served.add(request.weight, now);
            self.delays[self.answers % LAST_FEW] = now.saturating_sub(*sent_at);
            self.answers += 1;
            self.served_in_all += u64::from(request.weight);
        }
        Some(*request)
    }

    /// How many requests have been answered so far.
    pub fn answers(&self) -> usize {
        self.answers
    }

    /// The messages that those stand for.
    pub fn served_in_all(&self) -> u64 {
        self.served_in_all
    }

    /// How long the servers now take to give a first answer.
    pub fn delay(&self) -> Option<Duration> {
        self.delays.into_iter().min().filter(|_| self.answers >= LAST_FEW)
    }

    /// The messages a second that are sent.
    pub fn sent_rate(&self, now: Duration) -> f64 {
        self.sent.per_second(now)
    }

    /// The messages a second that are answered. While the servers have a queue, that is their capacity.
    pub fn served_rate(&self, now: Duration) -> f64 {
        self.served.per_second(now)
    }

    /// A client's part of the latest requests.
    pub fn share_of(&self, client: u64) -> f64 {
        let latest = self.order.iter().rev().take(RECENT).filter_map(|it| self.by_transaction.get(it));
        latest.filter(|(request, ..)| request.client == client).count() as f64
            / self.order.len().clamp(RECENT / 4, RECENT) as f64
    }

    /// Adds to `outcomes` the requests that were sent from `since` on, in order, up to one that is too young to
    /// judge: sent after `answered_by`, or if it has no answer, after `silent_by`. Gives the time that it came to.
    pub fn judge(
        &mut self,
        since: Duration,
        [answered_by, silent_by]: [Duration; 2],
        outcomes: &mut Outcomes,
    ) -> Duration {
        while let Some(&(request, sent_at, fate)) =
            self.order.get(self.judged).and_then(|it| self.by_transaction.get(it))
            && sent_at < answered_by
        {
            if sent_at >= since {
                match fate {
                    Fate::Unanswered if sent_at >= silent_by => return sent_at,
                    Fate::Answered => outcomes.served = outcomes.served.saturating_add(request.weight),
                    Fate::Unanswered | Fate::Overloaded => outcomes.failed += 1,
                }
                outcomes.requests += 1;
            }
            self.judged += 1;
        }
        answered_by
    }
}
