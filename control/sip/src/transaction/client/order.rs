//! What a client transaction is given, and what it reports.

use std::time::Duration;

use bytes::Bytes;

use super::hops::{Path, Stamp};
use crate::{Destination, Flow, LoopMark, Message, Status};

/// Where a request goes.
#[derive(Debug)]
pub enum NextHop {
    /// To whichever of a URI's servers takes it.
    Destination(Destination),
    /// To one user agent, by the first way that works.
    Peer(Path),
}

/// A request to send, which lacks the relay's Via.
#[derive(Debug)]
pub struct Order<P> {
    /// Its bytes.
    pub request: Bytes,
    /// Where it goes.
    pub next_hop: NextHop,
    /// The fields to add beside the Via.
    pub stamps: Vec<Stamp>,
    /// Goes into the branch.
    pub mark: LoopMark,
    /// How long a server may stay silent before the next is tried.
    pub patience: Duration,
    /// Given back with each event.
    pub purpose: P,
}

/// What became of a request.
#[derive(Debug)]
pub enum Event {
    /// A provisional response, or the final one, and the flow of the request. One of a destination's servers may
    /// still send a 2xx after another's refusal.
    Response(Message, Flow),
    /// The 2xx to an INVITE, again.
    Repeated(Message, Flow),
    /// A 2xx to an INVITE from a second user agent.
    Forked(Message, Flow),
    /// The last server has been silent for the order's patience. The transaction goes on.
    Silent,
    /// No final response will come: [`Status::TIMEOUT`], or [`Status::OVERLOADED`] if no server was reached.
    Failed(Status),
    /// After one server's refusal, the others have ended too.
    Closed,
}
