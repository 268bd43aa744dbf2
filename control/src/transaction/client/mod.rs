//! Client transactions: they retransmit a request, try each of its destination's servers in turn,
//! acknowledge refusals, and hold a CANCEL back until it may be sent.

mod hops;
mod responses;

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use hops::Hops;
pub(crate) use hops::{Policy, Stamp};

use super::{Branch, ClientId, LIFETIME, LoopMark, Outbox, T1, T2, Transmit};
use crate::flow::{Destination, Flow, Here, Interfaces, Server};
use crate::sip::{Message, Status};
use crate::timers::Timers;

/// Timer C: how long an INVITE may ring with no further response (RFC 3261 section 16.6, step 11).
const RINGING_LIMIT: Duration = Duration::from_secs(600);

/// Where a request goes.
#[derive(Debug)]
pub(crate) enum NextHop {
    Destination(Destination),
    Flows(Vec<Flow>),
}

/// A request to send, which lacks the relay's Via.
#[derive(Debug)]
pub(crate) struct Order<P> {
    pub request: Bytes,
    pub next_hop: NextHop,
    pub stamps: Vec<Stamp>,
    pub mark: LoopMark,
    /// How long a server may stay silent before the next is tried.
    pub patience: Duration,
    /// Given back with each event.
    pub purpose: P,
}

/// What became of a request.
#[derive(Debug)]
pub(crate) enum Event {
    /// A provisional response, or the final one, and the flow of the request.
    Response(Message, Flow),
    /// The 2xx to an INVITE, again.
    Repeated(Message, Flow),
    /// A 2xx to an INVITE from a second user agent.
    Forked(Message, Flow),
    /// The last server has been silent for the order's patience. The transaction goes on.
    Silent,
    /// No final response will come: [`Status::TIMEOUT`], or [`Status::OVERLOADED`] if no server was reached.
    Failed(Status),
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Cancel {
    No,
    Wanted,
    Sent,
}

/// A transaction that has no final response yet.
#[derive(Debug)]
struct Open<P> {
    order: Order<P>,
    flows: Vec<Flow>,
    hop: usize,
    sent: Bytes,
    heard: bool,
    cancel: Cancel,
    interval: Duration,
    resend_at: Option<Instant>,
    silent_at: Option<Instant>,
    give_up_at: Instant,
}

impl<P> Open<P> {
    fn is_invite(&self) -> bool {
        self.order.request.get(..7).is_some_and(|start| start.eq_ignore_ascii_case(b"INVITE "))
    }

    fn deadline(&self) -> Instant {
        self.resend_at.into_iter().chain(self.silent_at).fold(self.give_up_at, Instant::min)
    }
}

/// An INVITE that has its final response.
#[derive(Debug)]
enum Finished<P> {
    Accepted { purpose: P, tag: Box<str> },
    Refused(Box<(Flow, Bytes)>),
}

/// A CANCEL that has no response yet. It shares its INVITE's branch.
#[derive(Debug)]
struct Cancelling {
    flow: Flow,
    request: Bytes,
    interval: Duration,
}

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
enum Timer {
    Request(ClientId),
    Cancel(ClientId),
}

pub(crate) struct Clients<P> {
    open: HashMap<ClientId, Box<Open<P>>>,
    finished: HashMap<ClientId, Finished<P>>,
    leaving: VecDeque<(Instant, ClientId)>,
    cancelling: HashMap<ClientId, Cancelling>,
    timers: Timers<Timer>,
    hops: Hops,
    events: VecDeque<(ClientId, P, Event)>,
}

impl<P: Clone> Clients<P> {
    pub fn new(interfaces: Box<dyn Interfaces>, policy: Policy) -> Self {
        Self {
            open: HashMap::new(),
            finished: HashMap::new(),
            leaving: VecDeque::new(),
            cancelling: HashMap::new(),
            timers: Timers::default(),
            hops: Hops { interfaces, policy, without_tcp: HashMap::new() },
            events: VecDeque::new(),
        }
    }

    pub fn next_event(&mut self) -> Option<(ClientId, P, Event)> {
        self.events.pop_front()
    }

    pub fn here<'a>(&'a self, flow: &'a Flow) -> Here<'a> {
        self.hops.here(flow)
    }

    /// The flow to `server`, if a listener can reach it.
    pub fn flow_to(&mut self, server: Server) -> Option<Flow> {
        self.hops.flow(server)
    }

    /// Sends a request that has no transaction: the ACK for a 2xx.
    pub fn send_once(&self, request: &[u8], flow: &Flow, outbox: &mut Outbox) {
        let branch = Branch { id: ClientId::random(), hop: 0, mark: LoopMark::default() };
        outbox.send(flow, self.hops.stamp(request, &[], branch, flow));
    }

    pub fn start(&mut self, mut order: Order<P>, outbox: &mut Outbox) -> ClientId {
        let id = ClientId::random();
        let flows = match &mut order.next_hop {
            NextHop::Flows(flows) => Some(std::mem::take(flows)),
            NextHop::Destination(to) => match to.literal() {
                Some(server) => Some(self.hops.flows(to, &[server], order.request.len(), outbox.now)),
                None => {
                    outbox.queue.push_back(Transmit::Resolve(id, to.clone()));
                    None
                }
            },
        };
        let open = Open {
            flows: Vec::new(),
            hop: 0,
            sent: Bytes::new(),
            heard: false,
            cancel: Cancel::No,
            interval: T1,
            resend_at: None,
            silent_at: Some(outbox.now + order.patience),
            give_up_at: outbox.now + LIFETIME,
            order,
        };
        self.timers.set(Timer::Request(id), open.deadline());
        self.open.insert(id, Box::new(open));
        if let Some(flows) = flows {
            self.begin(id, flows, outbox);
        }
        id
    }

    /// The answer to a [`Transmit::Resolve`].
    pub fn resolved(&mut self, id: ClientId, servers: &[Server], outbox: &mut Outbox) {
        if let Some(open) = self.open.get(&id)
            && let NextHop::Destination(to) = &open.order.next_hop
        {
            let flows = self.hops.flows(to, servers, open.order.request.len(), outbox.now);
            self.begin(id, flows, outbox);
        }
    }

    fn begin(&mut self, id: ClientId, flows: Vec<Flow>, outbox: &mut Outbox) {
        if let Some(open) = self.open.get_mut(&id) {
            open.flows = flows;
        }
        self.try_hop(id, 0, outbox);
    }

    fn try_hop(&mut self, id: ClientId, hop: usize, outbox: &mut Outbox) {
        let Some(open) = self.open.get_mut(&id) else { return };
        let Some(flow) = open.flows.get(hop).filter(|_| open.cancel == Cancel::No) else {
            return self.fail(id, Status::OVERLOADED);
        };
        if hop > open.hop {
            self.hops.passed_over(&open.flows[open.hop], flow, outbox.now);
        }
        let branch = Branch { id, hop: hop as u8, mark: open.order.mark };
        open.sent = self.hops.stamp(&open.order.request, &open.order.stamps, branch, flow);
        outbox.send(flow, open.sent.clone());
        open.resend_at = (!flow.is_reliable()).then(|| outbox.now + T1);
        (open.hop, open.heard, open.interval) = (hop, false, T1);
        (open.silent_at, open.give_up_at) = (Some(outbox.now + open.order.patience), outbox.now + LIFETIME);
        self.timers.set(Timer::Request(id), open.deadline());
    }

    /// The network could not deliver the request with this branch.
    pub fn undeliverable(&mut self, branch: Branch, outbox: &mut Outbox) {
        if self.open.get(&branch.id).is_some_and(|open| open.hop == usize::from(branch.hop) && !open.heard) {
            self.try_hop(branch.id, usize::from(branch.hop) + 1, outbox);
        }
    }

    /// Stops pressing the request, and cancels an INVITE as soon as that is allowed (RFC 3261 section 9.1).
    /// Says whether the server has responded, so that a final response is to be expected.
    pub fn cancel(&mut self, id: ClientId, outbox: &mut Outbox) -> bool {
        let Some(open) = self.open.get_mut(&id) else { return false };
        let heard = open.heard;
        if open.cancel == Cancel::No {
            (open.cancel, open.resend_at, open.silent_at) = (Cancel::Wanted, None, None);
            self.send_cancel(id, outbox);
        }
        heard
    }

    /// Whether the server that has the request has said anything.
    pub fn has_responded(&self, id: ClientId) -> bool {
        self.open.get(&id).is_some_and(|open| open.heard)
    }

    fn fail(&mut self, id: ClientId, status: Status) {
        self.timers.cancel(Timer::Request(id));
        if let Some(open) = self.open.remove(&id) {
            self.events.push_back((id, open.order.purpose, Event::Failed(status)));
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest().into_iter().chain(self.leaving.front().map(|(at, _)| *at)).min()
    }

    pub fn run_timers(&mut self, outbox: &mut Outbox) {
        while let Some((_, id)) = self.leaving.pop_front_if(|(at, _)| *at <= outbox.now) {
            self.finished.remove(&id);
        }
        while let Some(timer) = self.timers.pop_due(outbox.now) {
            match timer {
                Timer::Request(id) => self.request_due(id, outbox),
                Timer::Cancel(id) => self.cancel_due(id, outbox),
            }
        }
    }

    fn request_due(&mut self, id: ClientId, outbox: &mut Outbox) {
        let (now, Some(open)) = (outbox.now, self.open.get_mut(&id)) else { return };
        if open.give_up_at <= now {
            self.cancel(id, outbox);
            return self.fail(id, Status::TIMEOUT);
        }
        if open.silent_at.take_if(|at| *at <= now).is_some() {
            if open.hop + 1 < open.flows.len() {
                let next = open.hop + 1;
                return self.try_hop(id, next, outbox);
            }
            self.events.push_back((id, open.order.purpose.clone(), Event::Silent));
        }
        if open.resend_at.is_some_and(|at| at <= now) {
            outbox.send(&open.flows[open.hop], open.sent.clone());
            open.interval = if open.is_invite() { open.interval * 2 } else { T2.min(open.interval * 2) };
            open.resend_at = Some(now + open.interval);
        }
        self.timers.set(Timer::Request(id), open.deadline());
    }

    fn cancel_due(&mut self, id: ClientId, outbox: &mut Outbox) {
        match self.cancelling.get_mut(&id).filter(|cancel| cancel.interval < LIFETIME / 2) {
            Some(cancel) => {
                outbox.send(&cancel.flow, cancel.request.clone());
                cancel.interval *= 2;
                self.timers.set(Timer::Cancel(id), outbox.now + cancel.interval);
            }
            None => drop(self.cancelling.remove(&id)),
        }
    }
}
