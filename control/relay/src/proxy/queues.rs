//! Protects the centres from floods: a caller or a sender has only so many unanswered calls at a centre, and the
//! rest wait here. The callers behind one sender take turns.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bluelight_classifier::Sender;
use bluelight_records::RecordId;
use bluelight_sip::ClientId;
use bluelight_sip::admission::CallerKey;

/// How long a call still counts after its caller has hung up on it. Without this, a flood that cancels each call
/// could ring a centre as fast as it can dial.
const ABANDONED_FOR: Duration = Duration::from_secs(10);

/// The most unanswered calls at one centre at once. `None` is no limit.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct UnansweredLimits {
    /// Of one caller.
    pub per_caller: Option<NonZeroUsize>,
    /// Of one sender that is neither trusted nor weighted.
    pub per_sender: Option<NonZeroUsize>,
}

impl UnansweredLimits {
    /// What the control process uses unless it is told otherwise.
    pub const USUAL: Self = Self { per_caller: NonZeroUsize::new(16), per_sender: NonZeroUsize::new(64) };
}

/// Names the queue of one sender's calls for one centre.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub(crate) struct QueueKey {
    pub centre: Arc<str>,
    pub sender: Sender,
    /// A trusted or weighted sender is judged only caller by caller.
    pub is_trunk: bool,
}

/// Whom a call counts against.
#[derive(Clone, Debug)]
pub(crate) struct Share {
    pub queue: QueueKey,
    /// Calls that name no caller may be anyone's, so only their sender's limit holds them.
    pub caller: Option<CallerKey>,
}

#[derive(Debug, Default)]
struct Queue {
    unanswered: usize,
    /// How many of those the centre has responded to.
    heard: usize,
    callers: HashMap<Option<CallerKey>, Caller>,
    /// The callers who have a call waiting and are under their own limit, in the order of their turns.
    ready: BTreeMap<u64, Option<CallerKey>>,
}

#[derive(Debug, Default)]
struct Caller {
    unanswered: usize,
    /// In the order of arrival.
    waiting: BTreeMap<u64, RecordId>,
    /// Its key in [`Queue::ready`].
    turn: Option<u64>,
}

/// A call that a centre has been offered.
#[derive(Debug)]
struct Unanswered {
    share: Share,
    is_heard: bool,
    is_abandoned: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Queues {
    pub limits: UnansweredLimits,
    queues: HashMap<QueueKey, Queue>,
    unanswered: HashMap<ClientId, Unanswered>,
    abandoned: VecDeque<(Instant, Unanswered)>,
    waiting: HashMap<RecordId, (Share, u64)>,
    /// The queues in which room may have been made.
    freed: Vec<QueueKey>,
    /// Rises with each arrival and each turn.
    sequence: u64,
}

fn is_under(count: usize, limit: Option<NonZeroUsize>) -> bool {
    limit.is_none_or(|limit| count < limit.get())
}

impl Queues {
    /// How many calls wait.
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    /// Whether a new call may go to the centre at once.
    pub fn has_room(&self, share: &Share) -> bool {
        let Some(queue) = self.queues.get(&share.queue) else { return true };
        let own = share.caller.and(queue.callers.get(&share.caller)).map_or(0, |caller| caller.unanswered);
        queue.ready.is_empty()
            && is_under(own, self.limits.per_caller)
            && (share.queue.is_trunk || is_under(queue.unanswered, self.limits.per_sender))
    }

    /// Whether the centre that a call waits for has responded to any of the calls ahead of it.
    pub fn centre_responds(&self, id: RecordId) -> bool {
        let queue = self.waiting.get(&id).and_then(|(share, _)| self.queues.get(&share.queue));
        queue.is_some_and(|queue| queue.heard > 0)
    }

    pub fn join(&mut self, id: RecordId, share: Share) {
        self.sequence += 1;
        let place = self.sequence;
        self.change(&share, |_, caller| _ = caller.waiting.insert(place, id));
        self.waiting.insert(id, (share, place));
    }

    pub fn leave(&mut self, id: RecordId) {
        if let Some((share, place)) = self.waiting.remove(&id) {
            self.change(&share, |_, caller| _ = caller.waiting.remove(&place));
        }
    }

    /// Takes a waiting call for which there is room now. Its caller's next one goes behind the other callers'.
    pub fn next_ready(&mut self) -> Option<RecordId> {
        while let Some(key) = self.freed.last() {
            let has_room =
                |queue: &&mut Queue| key.is_trunk || is_under(queue.unanswered, self.limits.per_sender);
            let next = self.queues.get_mut(key).filter(has_room).and_then(|queue| {
                let caller = queue.callers.get_mut(&queue.ready.pop_first()?.1)?;
                caller.turn = None;
                caller.waiting.values().next().copied()
            });
            if let Some(id) = next {
                self.leave(id);
                return Some(id);
            }
            self.freed.pop();
        }
        None
    }

    /// Counts a call that has been sent to the centre.
    pub fn offered(&mut self, client: ClientId, share: Share) {
        self.change(&share, |queue, caller| {
            queue.unanswered += 1;
            caller.unanswered += 1;
        });
        self.unanswered.insert(client, Unanswered { share, is_heard: false, is_abandoned: false });
    }

    /// The centre has sent a provisional response.
    pub fn heard(&mut self, client: ClientId) {
        if let Some(call) = self.unanswered.get_mut(&client).filter(|call| !call.is_heard)
            && let Some(queue) = self.queues.get_mut(&call.share.queue)
        {
            call.is_heard = true;
            queue.heard += 1;
        }
    }

    /// The caller has hung up.
    pub fn abandoned(&mut self, client: ClientId) {
        if let Some(call) = self.unanswered.get_mut(&client) {
            call.is_abandoned = true;
        }
    }

    /// The centre has answered or refused the call, or never will.
    pub fn ended(&mut self, client: ClientId, now: Instant) {
        match self.unanswered.remove(&client) {
            Some(call) if call.is_abandoned => self.abandoned.push_back((now + ABANDONED_FOR, call)),
            Some(call) => self.free(call),
            None => {}
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.abandoned.front().map(|(at, _)| *at)
    }

    pub fn run_timers(&mut self, now: Instant) {
        while let Some((_, call)) = self.abandoned.pop_front_if(|(at, _)| *at <= now) {
            self.free(call);
        }
    }

    fn free(&mut self, call: Unanswered) {
        self.change(&call.share, |queue, caller| {
            queue.unanswered -= 1;
            queue.heard -= usize::from(call.is_heard);
            caller.unanswered -= 1;
        });
        self.freed.push(call.share.queue);
    }

    /// Changes a caller's counts, gives it a turn if it is now due one, and forgets what has become empty.
    fn change(&mut self, share: &Share, change: impl FnOnce(&mut Queue, &mut Caller)) {
        let queue = self.queues.entry(share.queue.clone()).or_default();
        let mut caller = queue.callers.remove(&share.caller).unwrap_or_default();
        change(queue, &mut caller);
        let is_ready = !caller.waiting.is_empty()
            && (share.caller.is_none() || is_under(caller.unanswered, self.limits.per_caller));
        if is_ready && caller.turn.is_none() {
            self.sequence += 1;
            caller.turn = Some(self.sequence);
            queue.ready.insert(self.sequence, share.caller);
        } else if let Some(turn) = caller.turn.take_if(|_| !is_ready) {
            queue.ready.remove(&turn);
        }
        if caller.unanswered > 0 || !caller.waiting.is_empty() {
            queue.callers.insert(share.caller, caller);
        } else if queue.callers.is_empty() {
            self.queues.remove(&share.queue);
        }
    }
}
