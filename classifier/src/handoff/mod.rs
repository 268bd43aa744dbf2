//! The messages between the fast path and the control process.
//!
//! The control process listens on a Unix `SOCK_SEQPACKET` socket, and each fast-path worker connects to
//! it. One packet holds one message: `BL`, the [`VERSION`], a kind, then fields in network byte order.
//! A receiver skips kinds that it doesn't know, so adding a kind needs no new version. [`OutcomeReport`] and
//! [`HeavySender`] are such kinds: [`ToControl::decode`] doesn't know them, and they have decoders of their own.
//!
//! The fast path diverts only while it hears [`FromControl::Heartbeat`], and it keeps each diverted
//! message until the answer comes. Without [`FromControl::Taken`], the message goes on to where it was
//! addressed, so a dead, frozen or backlogged control process loses no call.

mod codec;
mod outcome;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use crate::wire::return_path::ReturnPath;
use crate::{Class, Network, Transport};
pub use codec::TAP_NOTICE;
pub use outcome::{Outcome, OutcomeReport};

/// The version of the format.
pub const VERSION: u8 = 1;

/// No packet is longer: the largest SIP message and the fields around it.
pub const MAX_PACKET: usize = crate::limits::MESSAGE_BYTES + 256;

/// How often the control process sends a heartbeat on each connection.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(50);

/// The URI parameter in the control process's Record-Route. The fast path diverts any request whose
/// Route has it, so that a dialog outlives the state of both processes.
pub const ROUTE_PARAMETER: &str = "bluelight";

/// A whole SIP message with the addresses that it has, or is to have, on the wire.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Envelope<'a> {
    /// The sender.
    pub source: SocketAddr,
    /// The addressee.
    pub destination: SocketAddr,
    /// Always UDP, except in [`ToControl::Observed`].
    pub transport: Transport,
    /// The class of the message's call.
    pub class: Class,
    /// The way back to the caller.
    pub path: ReturnPath,
    /// The SIP message.
    pub message: &'a [u8],
}

/// From the fast path to the control process.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum ToControl<'a> {
    /// A message from a caller, taken off the wire. Answer with `Taken` or `Declined`.
    Diverted {
        /// Names the message in the answer; unique on its connection.
        id: u32,
        /// By `CLOCK_MONOTONIC`. Later than this, decline it: the fast path is about to send it on.
        deadline: Duration,
        /// The message.
        envelope: Envelope<'a>,
    },
    /// A copy of a message of an emergency call that stays on the wire, in either direction.
    Observed(Envelope<'a>),
    /// Sent every second, and at once when shedding starts.
    Load {
        /// Whether this worker has shed ordinary traffic within the last second.
        shedding: bool,
    },
    /// Sent four times a second, for the status page.
    Report(Report),
}

/// What one worker has done since it started. Each list is of messages towards the servers, by
/// [`Class::index`].
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Report {
    /// The limit in messages a second, which all workers share; zero for none.
    pub limit: u32,
    /// How many workers there are, each with its own connection.
    pub workers: u32,
    /// Sent on to the servers.
    pub forwarded: [u64; Class::ALL.len()],
    /// Taken by the control process.
    pub diverted: [u64; Class::ALL.len()],
    /// Dropped or rejected.
    pub shed: [u64; Class::ALL.len()],
}

/// One of the addresses that send the most SIP to the servers. The list goes to the control process once a second.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct HeavySender {
    /// Inside any tunnels.
    pub address: IpAddr,
    /// An estimate over the last few seconds, with what was shed.
    pub messages_per_second: u32,
}

/// From the control process to the fast path. Any connection will do, except for an answer.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum FromControl<'a> {
    /// The relay is serving.
    Heartbeat,
    /// The diverted message with this id is the control process's now.
    Taken(u32),
    /// The diverted message with this id should go where it was addressed, as should the rest of its call.
    Declined(u32),
    /// Send this to a caller. The caller's later messages in the call are diverted.
    Send(Envelope<'a>),
    /// A request that was taken, and that no centre wants. It goes on to where it was addressed, as does the
    /// rest of its call.
    HandBack(Envelope<'a>),
    /// A centre's calls to this caller have the class `callback` for a while.
    CallbackWindow {
        /// The caller's number or user name, as in the user part of a URI.
        caller: &'a [u8],
        /// Where the centre's calls come from.
        centre: Network,
        /// How long the window stays open; zero closes it.
        remaining: Duration,
    },
}

/// A packet that is not a message.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum DecodeError {
    /// The peer speaks another version.
    #[error("the peer speaks hand-off version {0} and this process version {VERSION}: upgrade both")]
    Version(u8),
    /// A kind added by a later release. Skip the packet.
    #[error("unknown hand-off message kind {0}")]
    UnknownKind(u8),
    /// Anything else.
    #[error("malformed hand-off message")]
    Malformed,
}
