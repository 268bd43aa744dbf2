//! One call, from its first INVITE until its outcome is known.

use std::cmp::Ordering;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::branches::{Branch, Branches};
use super::{Outcome, OutcomeReport};
use crate::sip::{Message, Method, StartLine};
use crate::{Class, Custody, Seen};

/// Timer B: a caller who has had no response gives up (RFC 3261 section 17.1.1.2). One who has had only a 100
/// hears just as little.
const SILENCE: Duration = Duration::from_secs(32);
/// Timer C: a call that waits longer must have a provisional response again (RFC 3261 section 16.6).
const RINGING: Duration = Duration::from_secs(180);
/// The time to try again, with credentials or at the address given; and to fail over to another server.
const RETRY: Duration = Duration::from_secs(4);
const FAILOVER: Duration = Duration::from_secs(1);

/// The response to an INVITE that was cancelled.
const TERMINATED: u16 = 487;

/// The start of a value, kept inline.
struct Excerpt<const N: usize>([u8; N], u8);

impl<const N: usize> Excerpt<N> {
    fn of(value: Option<&[u8]>) -> Self {
        let (mut bytes, value) = ([0; N], value.unwrap_or_default());
        let length = value.len().min(N);
        bytes[..length].copy_from_slice(&value[..length]);
        Self(bytes, length as u8)
    }

    fn as_bytes(&self) -> &[u8] {
        &self.0[..usize::from(self.1)]
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Waiting,
    /// It has this outcome at the deadline, unless it is tried again or answered by then.
    Ending(Outcome),
    /// Kept until the deadline, so that a retransmission is no new call.
    Counted,
}

pub(super) struct Attempt {
    state: State,
    deadline: Duration,
    class: Class,
    source: SocketAddr,
    destination: SocketAddr,
    branches: Branches,
    /// The values of Via in its first INVITE.
    hops: usize,
    cseq: u32,
    began: Duration,
    setup_delay: Option<Duration>,
    status: Option<u16>,
    /// The copies of its INVITE that were not shed.
    invites: u32,
    pub is_diverted: bool,
    call_id: Excerpt<128>,
    caller: Excerpt<96>,
}

impl Attempt {
    /// A call that has had this INVITE.
    pub fn new(seen: &Seen, now: Duration) -> Self {
        let mut branches = Branches::default();
        branches.begin(Branch::of(seen.message, seen.flow.destination.ip()), now);
        Self {
            state: State::Waiting,
            deadline: now + SILENCE,
            class: seen.verdict.class,
            source: seen.flow.source,
            destination: seen.flow.destination,
            branches,
            hops: seen.message.list("Via").count(),
            cseq: seen.message.cseq_number().unwrap_or(0),
            began: now,
            setup_delay: None,
            status: None,
            invites: 1,
            is_diverted: false,
            call_id: Excerpt::of(seen.message.call_id()),
            caller: Excerpt::of(seen.message.caller()),
        }
    }

    /// Whether a message to or from `caller` is at the hop where this call is counted. A host that has both address
    /// families may try one and then the other.
    pub fn is_at_hop(&self, message: &Message, caller: IpAddr) -> bool {
        let first = self.source.ip();
        first == caller || (first.is_ipv4() != caller.is_ipv4() && message.list("Via").count() == self.hops)
    }

    pub fn is_counted(&self) -> bool {
        self.state == State::Counted
    }

    pub fn is_due(&self, now: Duration) -> bool {
        self.deadline <= now
    }

    /// Whether an INVITE is a new call under the Call-ID of this one, which is over.
    pub fn is_dialled_again(&self, seen: &Seen, now: Duration) -> bool {
        let is_new = || match seen.message.cseq_number().unwrap_or(self.cseq).cmp(&self.cseq) {
            Ordering::Less => false,
            Ordering::Equal => !self.branches.contains(Branch::of(seen.message, seen.flow.destination.ip())),
            Ordering::Greater => true,
        };
        self.is_counted() && (self.is_due(now) || is_new())
    }

    pub fn note_shed(&mut self) {
        self.invites = self.invites.saturating_sub(1);
    }

    /// Takes the caller's INVITE, CANCEL or BYE, or a response to an INVITE.
    pub fn follow(&mut self, seen: &Seen, now: Duration) {
        let (cseq, flow) = (seen.message.cseq_number().unwrap_or(self.cseq), seen.flow);
        if matches!(self.state, State::Counted | State::Ending(Outcome::Answered)) || cseq < self.cseq {
            return;
        }
        self.is_diverted = seen.call.is_some_and(|call| call.custody == Custody::Control);
        let server = if seen.message.method().is_some() { flow.destination } else { flow.source };
        let branch = Branch::of(seen.message, server.ip());
        match seen.message.start() {
            StartLine::Request { method: Method::Invite, .. } => self.invite(branch, server, cseq, now),
            StartLine::Request { .. } => {
                self.branches.cancel(branch);
                self.fail(Outcome::Abandoned, now + FAILOVER);
            }
            StartLine::Response(..=100) => {}
            StartLine::Response(status @ 101..300) => {
                self.setup_delay.get_or_insert(now.saturating_sub(self.began));
                self.branches.ring(branch);
                if status >= 200 {
                    (self.state, self.status, self.deadline) =
                        (State::Ending(Outcome::Answered), Some(status), now);
                } else if self.branches.is_ringing() {
                    (self.state, self.deadline) = (State::Waiting, now + RINGING);
                }
            }
            StartLine::Response(status) => {
                // The 487 of a cancelled try, or a repeated refusal, says nothing of a later try that goes on.
                if self.branches.end(branch) || (self.branches.are_over() && status == TERMINATED) {
                    self.status = Some(status);
                    self.fail(failure(status), now + if invites_retry(status) { RETRY } else { FAILOVER });
                }
            }
        }
    }

    fn invite(&mut self, branch: Branch, server: SocketAddr, cseq: u32, now: Duration) {
        self.invites = self.invites.saturating_add(1);
        if cseq > self.cseq {
            // It is shed or not by itself: the try that was challenged got through, but made no call.
            (self.branches, self.invites) = (Branches::default(), 1);
        } else if self.branches.contains(branch) {
            return;
        }
        self.branches.begin(branch, now);
        (self.state, self.status, self.cseq, self.destination) = (State::Waiting, None, cseq, server);
        self.deadline =
            if self.branches.is_ringing() { self.deadline.max(now + SILENCE) } else { now + SILENCE };
    }

    /// The call has this outcome at the deadline, unless another try goes on.
    fn fail(&mut self, outcome: Outcome, deadline: Duration) {
        if self.state != State::Waiting || self.branches.is_ringing() {
            return;
        }
        match self.branches.silent_since() {
            Some(since) => self.deadline = since + SILENCE,
            None => (self.state, self.deadline) = (State::Ending(outcome), deadline),
        }
    }

    /// Counts the call if its outcome is certain by `now`.
    pub fn settle(&mut self, now: Duration) -> Option<OutcomeReport<'_>> {
        // A proxy gives up on a silent server at the same time as we do, and then tries the next.
        if self.state == State::Waiting && self.is_due(now) {
            self.state = State::Ending(self.status.map_or(Outcome::Unanswered, failure));
            self.deadline += FAILOVER;
        }
        let outcome = match self.state {
            State::Ending(outcome) if self.is_due(now) => outcome,
            _ => return None,
        };
        (self.state, self.deadline) = (State::Counted, now + SILENCE);
        let Self { class, status, source, destination, setup_delay, .. } = *self;
        Some(OutcomeReport {
            class,
            outcome,
            status,
            was_shed: self.invites == 0,
            source,
            destination,
            age: now.saturating_sub(self.began),
            setup_delay,
            call_id: self.call_id.as_bytes(),
            caller: self.caller.as_bytes(),
        })
    }

    /// No more will be seen. A refusal then stands, unless it asked for another try.
    pub fn stop_waiting_for_failover(&mut self, now: Duration) {
        match self.state {
            State::Waiting if self.is_due(now) => self.deadline = now.saturating_sub(FAILOVER),
            State::Ending(_) if !self.status.is_some_and(invites_retry) => self.deadline = now,
            _ => {}
        }
    }
}

fn failure(status: u16) -> Outcome {
    if status == TERMINATED { Outcome::Abandoned } else { Outcome::Refused }
}

/// A redirection, a challenge, or a session interval that is too short.
fn invites_retry(status: u16) -> bool {
    matches!(status, 300..=305 | 401 | 407 | 422)
}
