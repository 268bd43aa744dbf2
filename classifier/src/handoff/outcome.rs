//! How a call's set-up ended.

use std::net::SocketAddr;
use std::time::Duration;

use serde::Serialize;

use crate::Class;

/// How a call's set-up ended, as its caller saw it.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// It got a 2xx.
    Answered,
    /// It got another final response, and was not tried again.
    Refused,
    /// It got no final response in time.
    Unanswered,
    /// Its caller hung up first.
    Abandoned,
}

impl Outcome {
    /// Every outcome, in the order of declaration.
    pub const ALL: [Self; 4] = [Self::Answered, Self::Refused, Self::Unanswered, Self::Abandoned];

    /// The name used in output and metrics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Answered => "answered",
            Self::Refused => "refused",
            Self::Unanswered => "unanswered",
            Self::Abandoned => "abandoned",
        }
    }
}

/// One call, and how its set-up ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct OutcomeReport<'a> {
    /// The class of its first INVITE.
    pub class: Class,
    /// How it ended.
    pub outcome: Outcome,
    /// The last final response, if one came.
    pub status: Option<u16>,
    /// Whether the limit let none of its INVITEs through. Over TCP this is never known.
    pub was_shed: bool,
    /// The caller.
    pub source: SocketAddr,
    /// The last server that it tried.
    pub destination: SocketAddr,
    /// The time since its first INVITE.
    pub age: Duration,
    /// The time from its first INVITE to ringing, or to the answer if it never rang.
    pub setup_delay: Option<Duration>,
    /// The first 128 bytes of its Call-ID.
    pub call_id: &'a [u8],
    /// The first 96 bytes of [`Message::caller`](crate::sip::Message::caller); empty for nobody.
    pub caller: &'a [u8],
}
