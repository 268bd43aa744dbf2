//! What is known of a call that has a class, and how long a call is remembered.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// 64 × T1: how long retransmissions can go on (RFC 3261 section 17).
pub(super) const LINGER: u32 = 32;

/// A caller may wait long in a centre's queue.
pub(super) const RINGING: u32 = 15 * 60;

/// An answered call may send nothing until its BYE.
pub(super) const TALKING: u32 = 12 * 60 * 60;

/// Names a call that has a class.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub struct CallKey {
    pub(super) call_id: u64,
    /// The address that made the call.
    pub caller: IpAddr,
}

/// How far a call has come.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// Not answered yet.
    Calling,
    /// Answered.
    Talking,
    /// Over, but for retransmissions.
    Ended,
}

/// Who routes a call.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Custody {
    /// Nobody has said.
    Open,
    /// The servers that it was addressed to.
    Wire,
    /// The control process.
    Control,
}

/// A call that has a class, as a message leaves it.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Call {
    /// Its name.
    pub key: CallKey,
    /// How far it has come.
    pub phase: Phase,
    /// Who routes it.
    pub custody: Custody,
    /// The second at which it is forgotten, unless it speaks again.
    pub expiry: u32,
}
