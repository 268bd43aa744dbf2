//! One call, from its first INVITE until its outcome is known.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::{Outcome, OutcomeReport};
use crate::sip::{Method, StartLine};
use crate::{Class, Custody, Seen};

/// Timer B: a caller who has had no response gives up (RFC 3261 section 17.1.1.2). One who has had only a 100
/// hears just as little.
const SILENCE: Duration = Duration::from_secs(32);
/// Timer C: a call that waits longer must have a provisional response again (RFC 3261 section 16.6).
const RINGING: Duration = Duration::from_secs(180);
/// The time to try again, with credentials or at the address given; and to fail over to another server.
const RETRY: Duration = Duration::from_secs(4);
const FAILOVER: Duration = Duration::from_secs(1);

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
    /// The servers that owe a final response. A proxy may ask several at once.
    asked: [Option<IpAddr>; 4],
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
        Self {
            state: State::Waiting,
            deadline: now + SILENCE,
            class: seen.verdict.class,
            source: seen.flow.source,
            destination: seen.flow.destination,
            asked: [Some(seen.flow.destination.ip()), None, None, None],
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

    pub fn caller_address(&self) -> IpAddr {
        self.source.ip()
    }

    pub fn is_counted(&self) -> bool {
        self.state == State::Counted
    }

    pub fn is_due(&self, now: Duration) -> bool {
        self.deadline <= now
    }

    /// Whether an INVITE is a new call under the Call-ID of this one, which is over.
    pub fn is_dialled_again(&self, seen: &Seen, now: Duration) -> bool {
        self.is_counted()
            && (self.is_due(now) || seen.message.cseq_number().is_some_and(|cseq| cseq > self.cseq))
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
        match seen.message.start() {
            StartLine::Request { method: Method::Invite, .. } => self.invite(flow.destination, cseq, now),
            StartLine::Request { .. } => self.fail(flow.destination.ip(), Outcome::Abandoned, now + FAILOVER),
            StartLine::Response(..=100) => {}
            StartLine::Response(status @ 101..300) => {
                self.setup_delay.get_or_insert(now.saturating_sub(self.began));
                if status >= 200 {
                    (self.state, self.status, self.deadline) =
                        (State::Ending(Outcome::Answered), Some(status), now);
                } else if self.state == State::Waiting {
                    self.deadline = now + RINGING;
                }
            }
            StartLine::Response(status) => {
                self.status = Some(status);
                let outcome = if status == 487 { Outcome::Abandoned } else { Outcome::Refused };
                self.fail(
                    flow.source.ip(),
                    outcome,
                    now + if invites_retry(status) { RETRY } else { FAILOVER },
                );
            }
        }
    }

    fn invite(&mut self, server: SocketAddr, cseq: u32, now: Duration) {
        self.invites = self.invites.saturating_add(1);
        if cseq > self.cseq {
            // It is shed or not by itself: the try that was challenged got through, but made no call.
            (self.asked, self.invites) = (Default::default(), 1);
        } else if server == self.destination || self.asked.contains(&Some(server.ip())) {
            return;
        }
        if let Some(free) = self.asked.iter_mut().find(|place| place.is_none()) {
            *free = Some(server.ip());
        }
        (self.state, self.status, self.cseq, self.destination) = (State::Waiting, None, cseq, server);
        self.deadline = self.deadline.max(now + SILENCE);
    }

    fn fail(&mut self, server: IpAddr, outcome: Outcome, deadline: Duration) {
        // A lone server may answer from another of its addresses.
        let is_lone =
            self.asked.iter().flatten().count() == 1 && self.asked[0] == Some(self.destination.ip());
        for place in self.asked.iter_mut().filter(|place| is_lone || **place == Some(server)) {
            *place = None;
        }
        if self.state == State::Waiting && self.asked.iter().all(Option::is_none) {
            (self.state, self.deadline) = (State::Ending(outcome), deadline);
        }
    }

    /// Counts the call if its outcome is certain by `now`.
    pub fn settle(&mut self, now: Duration) -> Option<OutcomeReport<'_>> {
        let outcome = match self.state {
            _ if !self.is_due(now) => return None,
            State::Counted => return None,
            State::Ending(outcome) => outcome,
            State::Waiting if self.status.is_some() => Outcome::Refused,
            State::Waiting => Outcome::Unanswered,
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
        if matches!(self.state, State::Ending(_)) && !self.status.is_some_and(invites_retry) {
            self.deadline = now;
        }
    }
}

/// A redirection, a challenge, or a session interval that is too short.
fn invites_retry(status: u16) -> bool {
    matches!(status, 300..=305 | 401 | 407 | 422)
}
