//! The sending end of the hand-off: a diverted message's frames stay here until the control process answers
//! for it, and go on to the servers if it doesn't.

mod link;

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::os::fd::RawFd;
use std::time::Duration;

use bluelight_classifier::handoff::{
    Envelope, FromControl, HeavySender, OutcomeReport, ROUTE_PARAMETER, Report, ReturnPath, TAP_NOTICE,
    ToControl,
};
use bluelight_classifier::sip::{Address, Message};
use bluelight_classifier::wire::return_path;
use bluelight_classifier::{CallKey, Doubt, FrameId, Network, Ruling, Seen, Sender, Ticket, limits};
use rustix::net::SocketAddrUnix;

use crate::ration::Ration;
use link::Link;

/// The control process must take a message within this time.
const DEADLINE: Duration = Duration::from_millis(300);
/// Its answer has this long to reach us. Both together stay under the caller's first retransmission.
const GRACE: Duration = Duration::from_millis(100);

/// The frames that may wait for an answer.
pub(crate) const HELD_FRAMES: usize = 4096;
/// A sender of this weight may hold as many of them as are free, so there is always room for another sender.
const EVEN_WEIGHT: usize = 8;
const HIGHEST_WEIGHT: usize = 64;
/// Senders are counted in this many cells.
const CELLS: usize = 1024;

const MESSAGES_IN_A_POLL: usize = 256;
const REPORT_INTERVAL: Duration = Duration::from_millis(250);
const LOAD_INTERVAL: Duration = Duration::from_secs(1);

/// A message that has gone to the control process.
#[derive(Clone, Copy)]
pub(crate) struct Diversion {
    id: u32,
    cell: usize,
    due: Duration,
    /// The call that the message begins.
    opens: Option<CallKey>,
}

struct Held {
    diversion: Diversion,
    frame: FrameId,
    ruling: Ruling,
    ticket: Ticket,
}

pub(crate) enum News<'a> {
    /// The control process has the message in these frames.
    Taken(&'a [FrameId], Ruling),
    /// It has not, nor the call that the message begins.
    Returned(&'a [FrameId], Ruling, Ticket, Option<CallKey>),
    Send(Envelope<'a>),
    /// It took this request, and gives it back.
    HandBack(Envelope<'a>),
    CallbackWindow(&'a [u8], Network, Duration),
}

pub(crate) struct Handoff {
    link: Option<Link>,
    is_diverting: bool,
    next_id: u32,
    missed: u64,
    hasher: RandomState,
    waiting: Waiting,
    copies: Ration,
    outcomes: Ration,
    /// What we last said about shedding, and when we will next.
    load: (bool, Duration),
    next_report: Duration,
}

struct Waiting {
    /// Oldest first; the frames of one message are together.
    held: VecDeque<Held>,
    by_sender: Box<[u32; CELLS]>,
    leaving: Vec<FrameId>,
}

/// Whether this is a later request of a dialog that the control process has put itself into.
pub(crate) fn is_routed_through_control(message: &Message) -> bool {
    message.method().is_some()
        && message
            .list("Route")
            .next()
            .is_some_and(|route| Address::parse(route).uri.parameter(ROUTE_PARAMETER).is_some())
}

impl Handoff {
    pub fn new(address: Option<SocketAddrUnix>) -> Self {
        let most = 2 * limits::FRAGMENTS;
        Self {
            link: address.map(Link::new),
            is_diverting: true,
            next_id: 0,
            missed: 0,
            hasher: RandomState::new(),
            waiting: Waiting {
                held: VecDeque::with_capacity(HELD_FRAMES + most),
                by_sender: Box::new([0; CELLS]),
                leaving: Vec::with_capacity(most),
            },
            copies: Ration::new(),
            outcomes: Ration::new(),
            load: (false, Duration::ZERO),
            next_report: Duration::ZERO,
        }
    }

    pub fn is_configured(&self) -> bool {
        self.link.is_some()
    }

    pub fn is_up(&self, now: Duration) -> bool {
        self.link.as_ref().is_some_and(|link| link.is_up(now))
    }

    pub fn socket(&self) -> Option<RawFd> {
        self.link.as_ref()?.socket()
    }

    /// The messages that could have been diverted, had the control process been there and kept up.
    pub fn missed(&self) -> u64 {
        self.missed
    }

    pub fn stop_diverting(&mut self) {
        self.is_diverting = false;
    }

    fn cell(&self, sender: Sender) -> usize {
        self.hasher.hash_one(sender) as usize % CELLS
    }

    /// Sends a message to the control process, if that can be done now. Then [`hold`](Self::hold) its frames.
    pub fn divert(
        &mut self,
        seen: &Seen,
        sender: Sender,
        opens: Option<CallKey>,
        doubt: Option<Doubt>,
        now: Duration,
    ) -> Option<Diversion> {
        let path = return_path(seen.link_header.filter(|_| seen.whole)?)?;
        let (id, cell, deadline) = (self.next_id, self.cell(sender), now + DEADLINE);
        let free = HELD_FRAMES.saturating_sub(self.waiting.held.len());
        let weight = usize::from(sender.weight().get()).min(HIGHEST_WEIGHT);
        let kept_for_others = match doubt {
            None => 0,
            Some(Doubt::Unknown) => HELD_FRAMES / 4,
            Some(Doubt::Redialling) => HELD_FRAMES / 2,
        };
        let has_room =
            free > kept_for_others && self.waiting.by_sender[cell] as usize * EVEN_WEIGHT < free * weight;
        let link = self.link.as_mut().filter(|link| self.is_diverting && has_room && link.is_up(now));
        if !link.is_some_and(|link| {
            link.send(&ToControl::Diverted { id, deadline, envelope: envelope(seen, path) })
        }) {
            self.missed += 1;
            return None;
        }
        self.next_id = id.wrapping_add(1);
        Some(Diversion { id, cell, due: deadline + GRACE, opens })
    }

    pub fn hold(&mut self, diversion: Diversion, frames: &[FrameId], ruling: &Ruling, ticket: Ticket) {
        self.waiting.by_sender[diversion.cell] += frames.len() as u32;
        self.waiting.held.extend(frames.iter().map(|&frame| Held {
            diversion,
            frame,
            ruling: *ruling,
            ticket,
        }));
    }

    /// Sends a copy of a message that stays on the wire. Copies are rationed, to leave room for diversions.
    pub fn observe(&mut self, seen: &Seen, sender: Sender, now: Duration) {
        if let Some(link) = self.link.as_mut().filter(|link| link.is_up(now) && self.copies.take(sender, now))
        {
            link.send(&ToControl::Observed(envelope(seen, ReturnPath::NONE)));
        }
    }

    /// Says how a call on the wire has ended. These have a ration of their own, which copies can't use up.
    pub fn tell_outcome(&mut self, report: &OutcomeReport, sender: Sender, now: Duration) {
        if let Some(link) =
            self.link.as_mut().filter(|link| link.is_up(now) && self.outcomes.take(sender, now))
        {
            link.send_with(|packet| report.encode(packet));
        }
    }

    pub fn tell_heaviest(&mut self, list: &[HeavySender], now: Duration) {
        if let Some(link) = self.link.as_mut().filter(|link| link.is_up(now)) {
            link.send_with(|packet| HeavySender::encode(list, packet));
        }
    }

    pub fn tell_of_tap(&mut self, now: Duration) {
        if let Some(link) = self.link.as_mut().filter(|link| link.is_up(now)) {
            link.send_with(|packet| TAP_NOTICE[..].clone_into(packet));
        }
    }

    /// Sends a report, if one is due.
    pub fn report(&mut self, now: Duration, report: impl FnOnce() -> Report) {
        if let Some(link) = self.link.as_mut().filter(|link| link.is_up(now) && now >= self.next_report) {
            link.send(&ToControl::Report(report()));
            self.next_report = now + REPORT_INTERVAL;
        }
    }

    /// Reads what the control process has sent, and gives back the frames that it has not answered for.
    pub fn poll(&mut self, now: Duration, shedding: bool, mut tell: impl FnMut(News)) {
        let Some(link) = &mut self.link else { return };
        let mut has_heard_all = false;
        for _ in 0..MESSAGES_IN_A_POLL {
            match link.receive(now) {
                Some(FromControl::Heartbeat) => {}
                Some(FromControl::Taken(id)) => self.waiting.answer(id, true, &mut tell),
                Some(FromControl::Declined(id)) => self.waiting.answer(id, false, &mut tell),
                Some(FromControl::Send(envelope)) => tell(News::Send(envelope)),
                Some(FromControl::HandBack(envelope)) => tell(News::HandBack(envelope)),
                Some(FromControl::CallbackWindow { caller, centre, remaining }) => {
                    tell(News::CallbackWindow(caller, centre, remaining))
                }
                None => {
                    has_heard_all = true;
                    break;
                }
            }
        }
        let is_overdue = |held: &&Held| {
            link.socket().is_none()
                || held.diversion.due + if has_heard_all { Duration::ZERO } else { GRACE } <= now
        };
        while let Some(id) = self.waiting.held.front().filter(is_overdue).map(|held| held.diversion.id) {
            self.waiting.answer(id, false, &mut tell);
        }
        if link.is_up(now) && (shedding != self.load.0 || now >= self.load.1) {
            link.send(&ToControl::Load { shedding });
            self.load = (shedding, now + LOAD_INTERVAL);
        }
    }
}

impl Waiting {
    fn answer(&mut self, id: u32, taken: bool, tell: &mut impl FnMut(News)) {
        // Answers come in order, so this finds the first.
        let Some(start) = self.held.iter().position(|held| held.diversion.id == id) else { return };
        let Held { diversion, ruling, ticket, .. } = self.held[start];
        let count = self.held.range(start..).take_while(|held| held.diversion.id == id).count();
        self.leaving.clear();
        self.leaving.extend(self.held.drain(start..start + count).map(|held| held.frame));
        self.by_sender[diversion.cell] -= count as u32;
        tell(if taken {
            News::Taken(&self.leaving, ruling)
        } else {
            News::Returned(&self.leaving, ruling, ticket, diversion.opens)
        });
    }
}

fn envelope<'a>(seen: &Seen<'a>, path: ReturnPath) -> Envelope<'a> {
    let (flow, class) = (seen.flow, seen.verdict.class);
    let message = seen.message.as_bytes();
    let message = &message[..message.len().min(limits::MESSAGE_BYTES)];
    Envelope {
        source: flow.source,
        destination: flow.destination,
        transport: flow.transport,
        class,
        path,
        message,
    }
}
