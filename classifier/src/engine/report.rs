//! What goes into the engine, and what it reports.

use std::net::IpAddr;

use serde::Serialize;

use super::Call;
use crate::sip::Message;
use crate::wire::{LinkType, Tcp};
use crate::{Class, Flow, Origin, Verdict};

/// The caller's name for a frame. A later frame of the same flow must have a greater one.
pub type FrameId = u64;

/// Where a frame came in.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Side {
    /// From the callers.
    Access,
    /// From the operator's servers.
    Core,
    /// From a capture, where SIP is looked for on every port.
    Unknown,
}

/// A frame to read.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// Comes back in the reports.
    pub id: FrameId,
    /// Where it came in.
    pub side: Side,
    /// How it begins.
    pub link: LinkType,
    /// As much of it as there is.
    pub bytes: &'a [u8],
}

/// A message's place in the order of service, first to last.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Rank {
    /// The class `emergency`.
    Emergency,
    /// The class `callback`.
    Callback,
    /// The class `priority`.
    Priority,
    /// Part of an ordinary call that the servers have answered or made.
    Established,
    /// Says that it is part of a call, but of none that we know. Anyone can say so, and so these share
    /// what is left equally with `New`.
    Unproven,
    /// An ordinary request that starts something, and all ordinary TCP.
    New,
}

impl Rank {
    /// Every rank, first to last.
    pub const ALL: [Self; 6] =
        [Self::Emergency, Self::Callback, Self::Priority, Self::Established, Self::Unproven, Self::New];

    /// The rank of an urgent class, and `New` for the others.
    pub const fn of(class: Class) -> Self {
        match class {
            Class::Emergency => Self::Emergency,
            Class::Callback => Self::Callback,
            Class::Priority => Self::Priority,
            Class::Test | Class::Normal => Self::New,
        }
    }

    /// Whether it goes before ordinary traffic.
    pub fn is_urgent(self) -> bool {
        self < Self::Established
    }

    /// The name used in metrics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Emergency => "emergency",
            Self::Callback => "callback",
            Self::Priority => "priority",
            Self::Established => "established",
            Self::Unproven => "unproven",
            Self::New => "new",
        }
    }
}

/// A SIP message and its verdict.
#[derive(Clone, Copy, Debug)]
pub struct Seen<'a> {
    /// The message.
    pub message: &'a Message<'a>,
    /// Its class, and why.
    pub verdict: &'a Verdict,
    /// Its place in the order of service.
    pub rank: Rank,
    /// Its call, unless that is an ordinary one.
    pub call: Option<Call>,
    /// Between whom it went.
    pub flow: &'a Flow,
    /// As in [`Ruling`].
    pub payer: IpAddr,
    /// Where it came in.
    pub side: Side,
    /// The frame that completed it.
    pub frame: FrameId,
    /// The lowest id among the frames that carried it.
    pub first_frame: FrameId,
    /// False if part of it was lost, cut off or past a limit.
    pub whole: bool,
    /// All that came before IP, for a datagram that came through no tunnel.
    pub link_header: Option<&'a [u8]>,
}

/// What to do with the frames of one IP datagram.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Ruling {
    /// The class to mark them with.
    pub class: Class,
    /// Their place in the order of service.
    pub rank: Rank,
    /// How many messages they count for against the limit.
    pub cost: u32,
    /// The address to charge: their source, unless that is inside a stranger's tunnel.
    pub payer: IpAddr,
    /// Where they came in.
    pub side: Side,
    /// For frames that must stay in order: their TCP connection, or on a wire their ESP association, with the two
    /// halves of its SPI for ports.
    pub stream: Option<Flow>,
}

/// Receives the engine's reports.
pub trait Observer {
    /// A SIP message. One in a datagram comes just before the ruling on its frames.
    fn message(&mut self, _seen: &Seen) {}

    /// In place of [`message`](Self::message), for one out of SCTP, WebSocket or a copy such as HEP's.
    fn unwrapped(&mut self, seen: &Seen, _origin: &Origin) {
        self.message(seen);
    }

    /// A message in WebSocket or HEP that can't be read, because it is compressed.
    fn compressed(&mut self) {}

    /// A TCP segment on a SIP port. It comes before any messages in it.
    fn segment(&mut self, _flow: &Flow, _tcp: &Tcp, _side: Side) {}

    /// Every frame that goes in comes out exactly once, here. A fragment waits for the rest of its datagram.
    /// With no ruling, the frames are not SIP and should pass unchanged.
    fn frames(&mut self, _frames: &[FrameId], _side: Side, _ruling: Option<&Ruling>) {}
}

/// What an engine has met.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
pub struct Counters {
    /// Frames read.
    pub frames: u64,
    /// SIP messages, by [`Class::index`].
    pub messages: [u64; Class::ALL.len()],
    /// Messages whose header claims were ignored, because their source is not trusted.
    pub untrusted_claims: u64,
    /// Messages that were judged on a part.
    pub partial_messages: u64,
    /// Packets of TLS or DTLS.
    pub tls_packets: u64,
    /// Those of them on a SIP port or on 5061.
    pub sip_tls_packets: u64,
    /// Packets of IPsec ESP that can't be read.
    pub ipsec_packets: u64,
    /// Packets of SCTP on a wire, where it is not read.
    pub sctp_packets: u64,
    /// Datagrams whose fragments never all came.
    pub incomplete_datagrams: u64,
    /// Gaps in TCP streams of SIP.
    pub stream_gaps: u64,
    /// Messages past [`MESSAGE_BYTES`](crate::limits::MESSAGE_BYTES).
    pub oversized_messages: u64,
    /// Packets past the limits on tunnels and extension headers.
    pub too_deep: u64,
    /// Datagrams given up for room, or for having too many fragments.
    pub evicted_datagrams: u64,
    /// TCP streams of SIP given up for room.
    pub evicted_streams: u64,
    /// Urgent calls forgotten for room.
    pub evicted_calls: u64,
}
