//! One request and all the servers that it is sent to: when to try the next, and which response to report.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Instant;

use bytes::Bytes;

use super::hop::{Hop, Method};
use super::hops::Hops;
use super::{Event, NextHop, Order};
use crate::flow::{Destination, Flow, Server};
use crate::transaction::{Branch, ClientId, LIFETIME, Outbox};
use crate::{Message, Name, Status};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Mode {
    Pressing,
    Paused,
    Cancelled,
}

/// What the request's owner has been told.
#[derive(Debug, Eq, PartialEq)]
enum Reported {
    Nothing,
    Silence,
    Failure,
    /// A 2xx, with this To tag.
    Success(Box<str>),
}

/// A name that is being looked up.
#[derive(Debug)]
struct Lookup {
    silent_at: Option<Instant>,
    give_up_at: Instant,
}

#[derive(Debug)]
pub(super) struct Request<P> {
    id: ClientId,
    order: Order<P>,
    method: Method,
    lookup: Option<Lookup>,
    untried: VecDeque<Flow>,
    tried: Vec<Hop>,
    mode: Mode,
    /// The best refusal so far. It waits while another server is still working on the request.
    refusal: Option<Box<(Message, Flow)>>,
    has_timed_out: bool,
    reported: Reported,
    is_over: bool,
}

impl<P> Request<P> {
    /// A request that has not been sent yet, and the name that must be looked up first.
    pub fn new(id: ClientId, order: Order<P>, hops: &mut Hops, now: Instant) -> (Self, Option<Destination>) {
        let (flows, name) = match &order.next_hop {
            NextHop::Peer(path) => (path.flows.clone(), path.name.clone()),
            NextHop::Destination(to) => match to.literal() {
                Some(server) => (hops.flows(to, &[server], order.request.len(), now), None),
                None => (Vec::new(), Some(to.clone())),
            },
        };
        let limit = if flows.is_empty() { LIFETIME } else { order.patience };
        let lookup = Lookup { silent_at: Some(now + order.patience), give_up_at: now + limit };
        let request = Self {
            id,
            method: Method::of(&order.request),
            order,
            lookup: name.is_some().then_some(lookup),
            untried: flows.into(),
            tried: Vec::with_capacity(1),
            mode: Mode::Pressing,
            refusal: None,
            has_timed_out: false,
            reported: Reported::Nothing,
            is_over: false,
        };
        (request, name)
    }

    pub fn purpose(&self) -> &P {
        &self.order.purpose
    }

    pub fn is_invite(&self) -> bool {
        self.method == Method::Invite
    }

    pub fn is_over(&self) -> bool {
        self.is_over
    }

    pub fn has_responded(&self) -> bool {
        self.may_succeed() && self.tried.iter().any(Hop::has_responded)
    }

    pub fn may_succeed(&self) -> bool {
        !self.is_over && !matches!(self.reported, Reported::Success(_))
    }

    /// The peers to which it was sent over a connection.
    pub fn connections(&self) -> impl Iterator<Item = IpAddr> {
        self.tried.iter().filter(|hop| hop.flow.is_reliable()).map(|hop| hop.flow.peer.ip())
    }

    /// `None` once nothing is left to wait for.
    pub fn deadline(&self) -> Option<Instant> {
        let lookup = self.lookup.iter().flat_map(|it| it.silent_at.into_iter().chain([it.give_up_at]));
        self.tried.iter().filter_map(Hop::deadline).chain(lookup).min()
    }

    pub fn resolved(&mut self, servers: &[Server], hops: &mut Hops, now: Instant) {
        if self.lookup.take().is_some() {
            self.untried = match &self.order.next_hop {
                NextHop::Destination(to) => hops.flows(to, servers, self.order.request.len(), now).into(),
                NextHop::Peer(path) => hops.resolved_path(path, servers).into(),
            };
        }
    }

    pub fn undeliverable(&mut self, hop: usize) {
        if let Some(hop) = self.tried.get_mut(hop) {
            hop.undeliverable();
        }
    }

    pub fn disconnected(&mut self, flow: &Flow, was_reset: bool, outbox: &mut Outbox) {
        for hop in &mut self.tried {
            // Sending a cancelled request again could only make it ring.
            if self.mode == Mode::Cancelled && hop.flow.peer == flow.peer {
                hop.close();
            }
            hop.disconnected(flow, was_reset, outbox);
        }
    }

    pub fn pause(&mut self) {
        if self.mode == Mode::Pressing {
            self.mode = Mode::Paused;
        }
    }

    pub fn resume(&mut self, outbox: &mut Outbox) {
        if self.mode == Mode::Paused {
            self.mode = Mode::Pressing;
            self.tried.iter_mut().for_each(|hop| hop.resume(outbox));
        }
    }

    pub fn cancel(&mut self) {
        (self.mode, self.lookup) = (Mode::Cancelled, None);
        self.untried.clear();
    }

    pub fn run_timers(&mut self, outbox: &mut Outbox) {
        let now = outbox.now;
        if let Some(lookup) = &mut self.lookup {
            lookup.silent_at.take_if(|at| *at <= now);
        }
        self.has_timed_out |= self.lookup.take_if(|lookup| lookup.give_up_at <= now).is_some();
        let presses = self.mode == Mode::Pressing && !self.has_responded();
        for hop in &mut self.tried {
            if hop.run_timers(presses, outbox) {
                self.has_timed_out = true;
                // An ACK that drew no error has arrived, as far as anyone can tell.
                if self.method == Method::Ack {
                    self.untried.clear();
                }
            }
        }
    }

    /// Takes a response from the server of hop number `hop`.
    pub fn receive(&mut self, hop: usize, response: Message, outbox: &mut Outbox) -> Option<Event> {
        let (hop, status) = (self.tried.get_mut(hop)?, response.status()?);
        let (flow, was_open) = (hop.flow.clone(), hop.is_open());
        if response.is("CANCEL") {
            hop.cancel_answered();
            None
        } else if !status.is_final() {
            hop.provisional(outbox.now);
            let is_wanted = match self.order.next_hop {
                NextHop::Destination(_) => self.may_succeed(),
                NextHop::Peer(_) => self.is_undecided(),
            };
            (was_open && is_wanted).then_some(Event::Response(response, flow))
        } else if status.is_success() {
            hop.close();
            Some(self.succeed(response, flow))
        } else {
            // A 487 for the CANCEL that a timer sent says nothing new.
            let is_news = was_open && (self.mode == Mode::Cancelled || !hop.is_cancelled());
            hop.refused(&response, outbox);
            if is_news {
                self.note_refusal(response, flow);
            }
            None
        }
    }

    fn is_undecided(&self) -> bool {
        matches!(self.reported, Reported::Nothing | Reported::Silence)
    }

    fn succeed(&mut self, response: Message, flow: Flow) -> Event {
        let tag = response.tag(Name::To);
        match (&self.reported, &self.order.next_hop) {
            (Reported::Success(first), _) if **first == *tag => Event::Repeated(response, flow),
            (Reported::Success(_), _) | (Reported::Failure, NextHop::Peer(_)) => {
                Event::Forked(response, flow)
            }
            _ => {
                (self.reported, self.refusal) = (Reported::Success(tag.into()), None);
                self.stop();
                Event::Response(response, flow)
            }
        }
    }

    /// Gives up on the other servers. Only an INVITE leaves anything behind there.
    fn stop(&mut self) {
        self.cancel();
        if !self.is_invite() {
            self.tried.iter_mut().for_each(Hop::close);
        }
    }

    fn note_refusal(&mut self, response: Message, flow: Flow) {
        let is_overloaded = |response: &Message| response.status() == Some(Status::OVERLOADED);
        // RFC 3263 section 4.3: a 503 speaks for one server, and any other refusal for its domain.
        self.untried.retain(|other| is_overloaded(&response) && other.peer != flow.peer);
        if self.is_undecided() && self.refusal.as_ref().is_none_or(|best| is_overloaded(&best.0)) {
            self.refusal = Some(Box::new((response, flow)));
        }
    }

    /// Cancels or tries whichever server is due, and says what the owner must now be told.
    pub fn proceed(&mut self, hops: &mut Hops, outbox: &mut Outbox) -> Option<Event> {
        let is_looking_up = self.lookup.as_ref().is_some_and(|lookup| lookup.silent_at.is_some());
        let mut event = None;
        if !is_looking_up && !self.tried.iter().any(Hop::is_awaited) {
            match self.untried.pop_front() {
                Some(flow) => self.try_flow(flow, hops, outbox),
                None => event = self.verdict(),
            }
        }
        if self.mode == Mode::Cancelled {
            self.tried.iter_mut().for_each(|hop| hop.cancel(outbox));
        }
        if self.deadline().is_none() {
            (self.is_over, self.order.request, self.order.stamps) = (true, Bytes::new(), Vec::new());
            event = event.or((self.reported == Reported::Failure).then_some(Event::Closed));
        }
        event
    }

    fn try_flow(&mut self, flow: Flow, hops: &mut Hops, outbox: &mut Outbox) {
        if let Some(last) = self.tried.last() {
            hops.passed_over(&last.flow, &flow, outbox.now);
        }
        let branch = Branch { id: self.id, hop: self.tried.len() as u8, mark: self.order.mark };
        let request = hops.stamp(&self.order.request, &self.order.stamps, branch, &flow);
        self.tried.push(Hop::start(flow, request, self.order.patience, outbox));
    }

    /// What to report once every server has refused, failed or been silent.
    fn verdict(&mut self) -> Option<Event> {
        if let Some(refusal) = self.refusal.take() {
            self.reported = Reported::Failure;
            if matches!(self.order.next_hop, NextHop::Peer(_)) {
                self.stop();
            }
            Some(Event::Response(refusal.0, refusal.1))
        } else if self.is_undecided() && self.deadline().is_none() {
            self.reported = Reported::Failure;
            Some(Event::Failed(if self.has_timed_out { Status::TIMEOUT } else { Status::OVERLOADED }))
        } else if self.reported == Reported::Nothing && self.mode != Mode::Cancelled {
            self.reported = Reported::Silence;
            Some(Event::Silent)
        } else {
            None
        }
    }
}
