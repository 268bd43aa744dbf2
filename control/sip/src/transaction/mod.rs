//! SIP transactions (RFC 3261 section 17, with the Accepted state of RFC 6026). No I/O and no clock.

mod branch;
mod client;
mod server;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::flow::{Destination, Flow};
pub use branch::ClientId;
pub use branch::{Branch, LoopMark};
pub use client::{ClientTransaction, Clients, Event, NextHop, Order, Path, Policy, RINGING_LIMIT, Stamp};
pub use server::{Arrival, ServerId, Servers};

/// The estimate of a round trip, and the first interval between retransmissions.
pub const T1: Duration = Duration::from_millis(500);

/// The longest interval between retransmissions, except of an INVITE.
pub const T2: Duration = Duration::from_secs(4);

/// 64 × T1: how long a transaction waits for a response, and stays to absorb retransmissions.
pub const LIFETIME: Duration = Duration::from_secs(32);

/// The most finished transactions of each kind that stay to absorb retransmissions. Up to 500 calls a second
/// each stays its whole lifetime; above that the oldest leave early, and memory stops growing.
const LINGERING: usize = 32 * 1024;

/// What the network is asked to do.
#[derive(Debug)]
pub enum Transmit {
    /// Send a message.
    Send {
        /// Where to.
        flow: Flow,
        /// The message.
        bytes: Bytes,
    },
    /// Look a name up, and report the servers for the transaction.
    Resolve(ClientId, Destination),
}

/// The time, and what has been asked of the network since it was last polled.
#[derive(Debug)]
pub struct Outbox {
    /// The time.
    pub now: Instant,
    /// What to do, in order.
    pub queue: VecDeque<Transmit>,
}

impl Outbox {
    /// Asks for a message to be sent.
    pub fn send(&mut self, flow: &Flow, bytes: Bytes) {
        self.queue.push_back(Transmit::Send { flow: flow.clone(), bytes });
    }
}
