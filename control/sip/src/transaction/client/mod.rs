//! Client transactions: they retransmit a request, try each of its destination's servers in turn,
//! acknowledge refusals, and hold a CANCEL back until it may be sent.
//!
//! A server that is slow is not forgotten when the next is tried. Each has a transaction of its own until it gives a
//! final response or times out, and the first 2xx from any of them counts (RFC 3261 section 16.7).

mod hop;
mod hops;
mod order;
mod request;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Instant;

use super::{Branch, ClientId, LIFETIME, LINGERING, LoopMark, Outbox, Transmit};
use crate::Message;
use crate::flow::{Flow, Here, Interfaces, Server};
use crate::timers::Timers;
pub use hop::{Hop as ClientTransaction, RINGING_LIMIT};
use hops::Hops;
pub use hops::{Path, Policy, Stamp};
pub use order::{Event, NextHop, Order};
use request::Request;

/// The client transactions, each with a purpose `P`.
pub struct Clients<P> {
    table: foldhash::HashMap<ClientId, Box<Request<P>>>,
    /// INVITEs that are over, and stay to absorb repeated and late responses.
    lingering: VecDeque<(Instant, ClientId)>,
    /// The requests that depend on a connection, by its peer.
    connected: BTreeSet<(IpAddr, ClientId)>,
    timers: Timers<ClientId>,
    hops: Hops,
    events: VecDeque<(ClientId, P, Event)>,
}

impl<P: Clone> Clients<P> {
    /// An empty table.
    pub fn new(interfaces: Box<dyn Interfaces>, policy: Policy) -> Self {
        Self {
            table: HashMap::default(),
            lingering: VecDeque::new(),
            connected: BTreeSet::new(),
            timers: Timers::default(),
            hops: Hops { interfaces, policy, without_tcp: HashMap::new() },
            events: VecDeque::new(),
        }
    }

    /// The next thing that became of a request.
    pub fn next_event(&mut self) -> Option<(ClientId, P, Event)> {
        self.events.pop_front()
    }

    /// Our own end of a flow.
    pub fn here<'a>(&'a self, flow: &'a Flow) -> Here<'a> {
        self.hops.here(flow)
    }

    /// The flow to `server`, if a listener can reach it.
    pub fn flow_to(&mut self, server: Server) -> Option<Flow> {
        self.hops.flow(server)
    }

    /// The ways to the next hop `uri` of a dialog whose messages have been travelling by `known`.
    pub fn path_to(&mut self, uri: &str, known: &Flow) -> Path {
        self.hops.path(uri, known)
    }

    /// Sends a request that needs no transaction: the ACK for a 2xx, when there is only one way to try.
    pub fn send_once(&self, request: &[u8], flow: &Flow, outbox: &mut Outbox) {
        let branch = Branch { id: ClientId::random(), hop: 0, mark: LoopMark::default() };
        outbox.send(flow, self.hops.stamp(request, &[], branch, flow));
    }

    /// Sends a request.
    pub fn start(&mut self, order: Order<P>, outbox: &mut Outbox) -> ClientId {
        let id = ClientId::random();
        let (request, name) = Request::new(id, order, &mut self.hops, outbox.now);
        outbox.queue.extend(name.map(|name| Transmit::Resolve(id, name)));
        self.table.insert(id, Box::new(request));
        self.settle(id, outbox);
        id
    }

    /// The answer to a [`Transmit::Resolve`].
    pub fn resolved(&mut self, id: ClientId, servers: &[Server], outbox: &mut Outbox) {
        if let Some(request) = self.table.get_mut(&id) {
            request.resolved(servers, &mut self.hops, outbox.now);
            self.settle(id, outbox);
        }
    }

    /// Takes a response, or gives it back if it belongs to no transaction.
    pub fn receive(&mut self, response: Message, outbox: &mut Outbox) -> Option<Message> {
        let found = Branch::of(&response).and_then(|branch| Some((branch, self.table.get_mut(&branch.id)?)));
        let Some((branch, request)) = found else { return Some(response) };
        if let Some(event) = request.receive(branch.hop.into(), response, outbox) {
            self.events.push_back((branch.id, request.purpose().clone(), event));
        }
        self.settle(branch.id, outbox);
        None
    }

    /// The network could not deliver the request with this branch.
    pub fn undeliverable(&mut self, branch: Branch, outbox: &mut Outbox) {
        if let Some(request) = self.table.get_mut(&branch.id) {
            request.undeliverable(branch.hop.into());
            self.settle(branch.id, outbox);
        }
    }

    /// A connection has ended, and may have taken requests or their responses with it.
    pub fn disconnected(&mut self, flow: &Flow, was_reset: bool, outbox: &mut Outbox) {
        let peer = flow.peer.ip();
        let range = self.connected.range((peer, ClientId::MIN)..=(peer, ClientId::MAX));
        for id in range.map(|(_, id)| *id).collect::<Vec<_>>() {
            if let Some(request) = self.table.get_mut(&id) {
                request.disconnected(flow, was_reset, outbox);
                self.settle(id, outbox);
            }
        }
    }

    /// Stops retransmitting a request, while still waiting for its responses.
    pub fn pause(&mut self, id: ClientId) {
        if let Some(request) = self.table.get_mut(&id) {
            request.pause();
        }
    }

    /// Undoes [`pause`](Self::pause).
    pub fn resume(&mut self, id: ClientId, outbox: &mut Outbox) {
        if let Some(request) = self.table.get_mut(&id) {
            request.resume(outbox);
            self.settle(id, outbox);
        }
    }

    /// Stops pressing the request, and cancels an INVITE as soon as that is allowed (RFC 3261 section 9.1).
    pub fn cancel(&mut self, id: ClientId, outbox: &mut Outbox) {
        if let Some(request) = self.table.get_mut(&id) {
            request.cancel();
            self.settle(id, outbox);
        }
    }

    /// Whether a server has sent a provisional response, and owes the final one.
    pub fn has_responded(&self, id: ClientId) -> bool {
        self.table.get(&id).is_some_and(|request| request.has_responded())
    }

    /// Whether the request has had no 2xx, and a server may yet send one.
    pub fn may_succeed(&self, id: ClientId) -> bool {
        self.table.get(&id).is_some_and(|request| request.may_succeed())
    }

    /// When [`run_timers`](Self::run_timers) next has work.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest().into_iter().chain(self.lingering.front().map(|(at, _)| *at)).min()
    }

    /// Retransmits, and gives up, as is due.
    pub fn run_timers(&mut self, outbox: &mut Outbox) {
        while let Some((_, id)) = self.lingering.pop_front_if(|(at, _)| *at <= outbox.now) {
            self.table.remove(&id);
        }
        while let Some(id) = self.timers.pop_due(outbox.now) {
            if let Some(request) = self.table.get_mut(&id) {
                request.run_timers(outbox);
                self.settle(id, outbox);
            }
        }
    }

    /// Does what follows from any change to a request.
    fn settle(&mut self, id: ClientId, outbox: &mut Outbox) {
        let Some(request) = self.table.get_mut(&id).filter(|request| !request.is_over()) else { return };
        if let Some(event) = request.proceed(&mut self.hops, outbox) {
            self.events.push_back((id, request.purpose().clone(), event));
        }
        let connections = request.connections().map(|peer| (peer, id));
        if let Some(deadline) = request.deadline() {
            self.connected.extend(connections);
            return self.timers.set(id, deadline);
        }
        for connection in connections {
            self.connected.remove(&connection);
        }
        self.timers.cancel(id);
        if !request.is_invite() {
            self.table.remove(&id);
            return;
        }
        // Each call has half as many of these as of server transactions.
        if self.lingering.len() >= LINGERING / 2
            && let Some((_, oldest)) = self.lingering.pop_front()
        {
            self.table.remove(&oldest);
        }
        self.lingering.push_back((outbox.now + LIFETIME, id));
    }
}
