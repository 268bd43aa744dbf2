//! The queues that messages wait in, and what picks one besides the rank.

use std::time::Duration;

use crate::{Rank, Standing};

/// Why an emergency call has no claim to the whole of the limit.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Doubt {
    /// Nothing has shown that its address is real.
    Unknown,
    /// Its caller or sender makes more such calls than anyone could, or the operator has listed it.
    Redialling,
}

/// What the scheduler is told of a message besides its [`Ruling`](crate::Ruling).
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Ticket {
    /// A hash of who is calling. The callers of one sender take turns.
    pub caller: u64,
    /// A hash of the whole datagram, by which a retransmission finds its waiting copy.
    pub content: Option<u64>,
    /// Of an emergency call.
    pub doubt: Option<Doubt>,
    /// Of an emergency call's sender.
    pub standing: Standing,
    /// Whether it begins an emergency call.
    pub dials: bool,
    /// Whether it has just shown that the address of an emergency call is real.
    pub proves: bool,
    /// Whether it is a REGISTER.
    pub registers: bool,
}

/// In the order of service, except that doubtful calls past their share come last.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Lane {
    Emergency,
    Unknown,
    Redialling,
    Callback,
    Priority,
    Established,
    Unproven,
    New,
    Registration,
}

/// A caller repeats an INVITE after 0.5, 1.5 and 3.5 s. One who has been silent for longer has given up.
const URGENT_PATIENCE: Duration = Duration::from_secs(4);
/// Phones that lost the network together repeat their REGISTER together, every four seconds (T2). Unless those wait
/// from one wave to the next, the servers are idle in between.
const REGISTRATION_PATIENCE: Duration = Duration::from_millis(4500);
const ESTABLISHED_PATIENCE: Duration = Duration::from_secs(1);
/// A burst of new calls may wait until just before the first retransmission (T1, 500 ms).
const BURST_PATIENCE: Duration = Duration::from_millis(400);
/// A queue that hasn't emptied in a second is no burst. Waiting in it would only add delay.
const STANDING: Duration = Duration::from_secs(1);
const STANDING_PATIENCE: Duration = Duration::from_millis(50);

impl Lane {
    pub const ALL: [Self; 9] = [
        Self::Emergency,
        Self::Unknown,
        Self::Redialling,
        Self::Callback,
        Self::Priority,
        Self::Established,
        Self::Unproven,
        Self::New,
        Self::Registration,
    ];

    /// Anyone can forge a To tag or a REGISTER, so these share equally what the others leave.
    pub const LAST: [Self; 3] = [Self::Unproven, Self::New, Self::Registration];

    #[inline]
    pub fn of(rank: Rank, ticket: &Ticket) -> Self {
        match (rank, ticket.doubt) {
            (Rank::Emergency, None) => Self::Emergency,
            (Rank::Emergency, Some(Doubt::Unknown)) => Self::Unknown,
            (Rank::Emergency, Some(Doubt::Redialling)) => Self::Redialling,
            (Rank::Callback, _) => Self::Callback,
            (Rank::Priority, _) => Self::Priority,
            (Rank::Established, _) => Self::Established,
            (Rank::Unproven, _) => Self::Unproven,
            (Rank::New, _) if ticket.registers => Self::Registration,
            (Rank::New, _) => Self::New,
        }
    }

    pub fn rank(self) -> Rank {
        match self {
            Self::Emergency | Self::Unknown | Self::Redialling => Rank::Emergency,
            Self::Callback => Rank::Callback,
            Self::Priority => Rank::Priority,
            Self::Established => Rank::Established,
            Self::Unproven => Rank::Unproven,
            Self::New | Self::Registration => Rank::New,
        }
    }

    pub fn is_doubtful(self) -> bool {
        matches!(self, Self::Unknown | Self::Redialling)
    }

    /// The frames that may wait in it.
    pub const fn room(self) -> usize {
        match self {
            Self::Emergency => 8192,
            Self::Unknown | Self::New | Self::Registration => 4096,
            Self::Redialling | Self::Priority | Self::Established => 2048,
            Self::Callback | Self::Unproven => 1024,
        }
    }

    /// How long a message may wait in it, when it has not been empty for `busy`.
    pub fn patience(self, busy: Duration) -> Duration {
        match self.rank() {
            rank if rank.is_urgent() => URGENT_PATIENCE,
            Rank::Established => ESTABLISHED_PATIENCE,
            _ if self == Self::Registration => REGISTRATION_PATIENCE,
            _ if busy > STANDING => STANDING_PATIENCE,
            _ => BURST_PATIENCE,
        }
    }
}
