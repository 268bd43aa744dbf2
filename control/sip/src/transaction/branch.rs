//! The branch in the relay's Via, which names a transaction and reveals a loop.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use crate::Message;

const PREFIX: &str = "z9hG4bK-bl-";

/// Seeded by the system, so that nobody can foretell a branch and forge its response.
static SECRET: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Names a client transaction.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct ClientId(u64);

impl ClientId {
    pub(super) const MIN: Self = Self(0);
    pub(super) const MAX: Self = Self(u64::MAX);

    pub(super) fn random() -> Self {
        Self(SECRET.hash_one(fastrand::u128(..)))
    }
}

/// The service and the centre that a request was sent to. A request that comes back for the same has looped; one
/// that comes back for another service or another centre is a spiral, and is routed again (RFC 3261 section 16.3,
/// step 4).
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct LoopMark(u32);

impl LoopMark {
    /// `centre` is the key of its URI.
    pub fn new(service: &str, centre: &str) -> Self {
        Self(SECRET.hash_one((service, centre)) as u32)
    }

    /// Whether this process has already forwarded `request` with this mark.
    pub fn is_on(self, request: &Message) -> bool {
        request.vias().filter_map(|via| Branch::parse(via.branch())).any(|branch| branch.mark == self)
    }
}

/// The branch of a Via that the relay wrote.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Branch {
    pub(super) id: ClientId,
    /// Which of the destination's servers was tried: each gets a branch of its own (RFC 3263 section 4.3).
    pub(super) hop: u8,
    pub(super) mark: LoopMark,
}

impl Branch {
    /// The branch of the top Via, if a relay wrote it.
    pub fn of(message: &Message) -> Option<Self> {
        Self::parse(message.vias().next()?.branch())
    }

    fn parse(text: &str) -> Option<Self> {
        let (_, digits) =
            text.split_at_checked(PREFIX.len()).filter(|(start, _)| start.eq_ignore_ascii_case(PREFIX))?;
        let bits = u128::from_str_radix(digits, 16).ok()?;
        Some(Self { id: ClientId((bits >> 40) as u64), hop: (bits >> 32) as u8, mark: LoopMark(bits as u32) })
    }
}

impl fmt::Display for Branch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{:016x}{:02x}{:08x}", self.id.0, self.hop, self.mark.0)
    }
}
