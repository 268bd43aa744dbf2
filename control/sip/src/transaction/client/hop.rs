//! A request's transaction with one server (RFC 3261 section 17.1), and the ACK and CANCEL that share its branch.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::flow::Flow;
use crate::transaction::{LIFETIME, Outbox, T1, T2};
use crate::{Draft, Message, Name};

/// Timer C: how long an INVITE may ring with no further response (RFC 3261 section 16.6, step 11).
pub const RINGING_LIMIT: Duration = Duration::from_secs(600);

/// How long a server whose connection broke has to respond on a new one.
const RECONNECT_LIMIT: Duration = Duration::from_secs(1);

/// RFC 3261 section 9.1 holds a CANCEL back until the server responds, lest it overtake its INVITE. But that
/// response may have been lost, and the call would ring for nobody. After this long no INVITE is still on its way.
const BLIND_CANCEL_AFTER: Duration = Duration::from_secs(4);

/// The kinds of request that transactions treat differently.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Method {
    Invite,
    /// The ACK for a 2xx. It has no response, so only an error shows that a way has failed.
    Ack,
    Other,
}

impl Method {
    pub fn of(request: &[u8]) -> Self {
        match request.split(|byte| *byte == b' ').next().unwrap_or_default() {
            name if name.eq_ignore_ascii_case(b"INVITE") => Self::Invite,
            name if name.eq_ignore_ascii_case(b"ACK") => Self::Ack,
            _ => Self::Other,
        }
    }
}

#[derive(Debug)]
enum State {
    /// The server has said nothing.
    Calling,
    /// It has said nothing, and has been sent this CANCEL all the same.
    CancellingBlind(Bytes),
    /// It has sent a provisional response.
    Proceeding,
    /// It has been sent this CANCEL.
    Cancelling(Bytes),
    /// It has refused an INVITE, and gets this ACK each time that it says so.
    Refused(Bytes),
    Closed,
}

/// One request's transaction with one server.
#[derive(Debug)]
pub struct Hop {
    pub(super) flow: Flow,
    method: Method,
    sent: Bytes,
    state: State,
    interval: Duration,
    resend_at: Option<Instant>,
    /// Until then the next server is not tried.
    silent_at: Option<Instant>,
    cancel_at: Option<Instant>,
    give_up_at: Instant,
    /// Whether the request was sent again on a new connection, and has had no response there.
    is_reconnecting: bool,
}

impl Hop {
    /// Sends `request`.
    pub fn start(flow: Flow, request: Bytes, patience: Duration, outbox: &mut Outbox) -> Self {
        let (method, now) = (Method::of(&request), outbox.now);
        outbox.send(&flow, request.clone());
        Self {
            resend_at: (!flow.is_reliable() && method != Method::Ack).then(|| now + T1),
            flow,
            method,
            sent: request,
            state: State::Calling,
            interval: T1,
            silent_at: Some(now + patience),
            cancel_at: None,
            give_up_at: now + if method == Method::Ack { patience } else { LIFETIME },
            is_reconnecting: false,
        }
    }

    /// Whether a final response may still come.
    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Calling | State::CancellingBlind(_)) || self.has_responded()
    }

    /// Whether the server has sent a provisional response, and owes the final one.
    pub fn has_responded(&self) -> bool {
        matches!(self.state, State::Proceeding | State::Cancelling(_))
    }

    pub(super) fn is_cancelled(&self) -> bool {
        matches!(self.state, State::Cancelling(_) | State::CancellingBlind(_))
    }

    /// Whether the server has responded, or has not yet had its time to.
    pub fn is_awaited(&self) -> bool {
        self.has_responded() || (self.is_open() && self.silent_at.is_some())
    }

    /// When to call [`run_timers`](Self::run_timers); never once it is closed.
    pub fn deadline(&self) -> Option<Instant> {
        let earlier = self.resend_at.into_iter().chain(self.silent_at).chain(self.cancel_at);
        self.is_open().then(|| earlier.fold(self.give_up_at, Instant::min))
    }

    pub(super) fn close(&mut self) {
        if self.is_open() {
            (self.state, self.sent) = (State::Closed, Bytes::new());
        }
    }

    /// Takes a provisional response.
    pub fn provisional(&mut self, now: Instant) {
        if !self.is_open() || matches!(self.state, State::Cancelling(_)) {
            return;
        }
        if self.method == Method::Invite {
            (self.resend_at, self.give_up_at) = (None, now + RINGING_LIMIT);
        } else if self.is_reconnecting {
            self.give_up_at = now + LIFETIME;
        }
        (self.state, self.silent_at, self.cancel_at, self.is_reconnecting) =
            (State::Proceeding, None, None, false);
    }

    /// Takes a final response other than a 2xx, and acknowledges it if the request is an INVITE.
    pub fn refused(&mut self, response: &Message, outbox: &mut Outbox) {
        if self.is_open() && self.method == Method::Invite {
            let ack = sibling("ACK", &std::mem::take(&mut self.sent), Some(response));
            self.state = State::Refused(ack);
        }
        self.close();
        if let State::Refused(ack) = &self.state {
            outbox.send(&self.flow, ack.clone());
        }
    }

    /// Cancels an INVITE: now if the server has responded, and otherwise once that is safe.
    pub fn cancel(&mut self, outbox: &mut Outbox) {
        match self.state {
            _ if self.method != Method::Invite => {}
            State::Proceeding => {
                self.state = State::Cancelling(self.send_cancel(outbox));
                self.give_up_at = outbox.now + LIFETIME;
            }
            State::Calling => self.cancel_by(outbox.now + BLIND_CANCEL_AFTER),
            _ => {}
        }
    }

    /// Sets a time for the blind CANCEL that leaves it time to be repeated.
    fn cancel_by(&mut self, latest: Instant) {
        let last_chance = self.give_up_at.checked_sub(BLIND_CANCEL_AFTER);
        self.cancel_at = self.cancel_at.into_iter().chain(last_chance).chain([latest]).min();
    }

    fn send_cancel(&mut self, outbox: &mut Outbox) -> Bytes {
        let cancel = sibling("CANCEL", &self.sent, None);
        outbox.send(&self.flow, cancel.clone());
        (self.interval, self.resend_at) = (T1, (!self.flow.is_reliable()).then(|| outbox.now + T1));
        cancel
    }

    /// Takes the response to its CANCEL.
    pub fn cancel_answered(&mut self) {
        if self.is_cancelled() {
            self.resend_at = None;
        }
    }

    /// An error about an early copy means nothing once the server has responded to another.
    pub fn undeliverable(&mut self) {
        if !self.has_responded() || self.is_reconnecting {
            self.close();
        }
    }

    /// Sends the request once more if it was on the connection `ended`. A server that is alive treats that as a
    /// retransmission, one that has restarted takes it afresh, and one that is dead refuses the new connection.
    pub fn disconnected(&mut self, ended: &Flow, was_reset: bool, outbox: &mut Outbox) {
        let is_its_connection = self.flow.transport == ended.transport
            && self.flow.peer.ip() == ended.peer.ip()
            && [self.flow.peer.port(), self.flow.listens_on].contains(&ended.peer.port());
        if !is_its_connection || !self.is_open() {
            return;
        } else if self.is_reconnecting || self.is_cancelled() {
            return self.close();
        }
        outbox.send(&self.flow, self.sent.clone());
        self.is_reconnecting = true;
        // A server that closes in good order while it rings may bring its answer on a connection of its own.
        if was_reset || !self.has_responded() {
            self.give_up_at = self.give_up_at.min(outbox.now + RECONNECT_LIMIT);
        }
    }

    /// Starts retransmitting from the shortest interval again.
    pub fn resume(&mut self, outbox: &mut Outbox) {
        if matches!(self.state, State::Calling) && self.resend_at.is_some() {
            outbox.send(&self.flow, self.sent.clone());
            (self.interval, self.resend_at) = (T1, Some(outbox.now + T1));
        }
    }

    /// A server that has said nothing gets a retransmission only if `presses`. True if the hop has timed out.
    pub fn run_timers(&mut self, presses: bool, outbox: &mut Outbox) -> bool {
        let now = outbox.now;
        if !self.is_open() {
            return false;
        } else if self.give_up_at <= now {
            let is_ringing = self.method == Method::Invite && matches!(self.state, State::Proceeding);
            if is_ringing && !self.is_reconnecting {
                self.cancel(outbox)
            } else {
                self.close()
            }
            return true;
        }
        self.silent_at.take_if(|at| *at <= now);
        if self.cancel_at.take_if(|at| *at <= now).is_some() {
            self.state = State::CancellingBlind(self.send_cancel(outbox));
        }
        if self.resend_at.is_some_and(|at| at <= now) {
            match &self.state {
                State::Cancelling(cancel) | State::CancellingBlind(cancel) => {
                    outbox.send(&self.flow, cancel.clone())
                }
                // With no retransmission to draw it out, a lost response looks like a dead server.
                State::Calling if !presses && self.method == Method::Invite => {
                    self.cancel_by(self.give_up_at)
                }
                State::Calling if !presses => {}
                _ => outbox.send(&self.flow, self.sent.clone()),
            }
            let is_invite = self.method == Method::Invite && !self.is_cancelled();
            self.interval = if is_invite { self.interval * 2 } else { T2.min(self.interval * 2) };
            self.resend_at = Some(now + self.interval);
        }
        false
    }
}

/// The CANCEL of an INVITE (RFC 3261 section 9.1), or the ACK for its `refusal` (section 17.1.1.3).
fn sibling(method: &str, invite: &Bytes, refusal: Option<&Message>) -> Bytes {
    let Ok(invite) = Message::parse(invite.clone()) else { return Bytes::new() };
    Draft::request(method, invite.uri())
        .set_all(Name::Via, invite.get(Name::Via))
        .copy(&invite, Name::Route)
        .add(Name::MaxForwards, 70)
        .copy(&invite, Name::From)
        .copy(refusal.unwrap_or(&invite), Name::To)
        .copy(&invite, Name::CallId)
        .add(Name::CSeq, format_args!("{} {method}", invite.cseq().number))
        .copy(&invite, Name::ResourcePriority)
        .finish()
}
