//! What became of one call.

use std::fmt;
use std::time::Duration;

use bluelight_sip::Status;
use serde::{Serialize, Serializer};

use crate::traffic::{Call, Category, Kind};

/// A row of the results.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub enum CallClass {
    /// Emergency calls, also when they go to the test URN.
    Emergency,
    /// Ordinary calls.
    Normal,
    /// An attacker's emergency calls.
    FakeEmergency,
    /// Registrations, which are kept apart so that the other rows count only calls.
    Registration,
}

impl CallClass {
    /// The name used in output.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Emergency => Category::Emergency.name(),
            Self::Normal => Category::Normal.name(),
            Self::FakeEmergency => Category::FakeEmergency.name(),
            Self::Registration => "registration",
        }
    }
}

impl From<Kind> for CallClass {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Call => Self::Normal,
            Kind::Emergency => Self::Emergency,
            Kind::FakeEmergency => Self::FakeEmergency,
            Kind::Registration => Self::Registration,
        }
    }
}

impl fmt::Display for CallClass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Serialize for CallClass {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// How a call ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Outcome {
    /// It was answered, and either end's BYE was too. Or a registration was accepted.
    Completed,
    /// It got this final response instead of an answer.
    Refused(Status),
    /// It got no final response in time.
    TimedOut,
    /// It was answered, but its BYE was refused or went unanswered.
    Broken,
    /// The caller hung up before the answer, as the scenario says.
    Abandoned,
    /// The run ended first.
    Unfinished,
}

/// One call or registration that has ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Record {
    /// The call. Its `at` counts from the start of the run.
    pub call: Call,
    /// Its row.
    pub class: CallClass,
    /// How it ended.
    pub outcome: Outcome,
    /// From its first request to the 2xx, through any challenges.
    pub setup: Option<Duration>,
    /// The URI of whoever answered.
    pub answered_by: Option<String>,
    /// Whether the server asked for credentials.
    pub was_challenged: bool,
    /// Whether the far end hung up first.
    pub was_hung_up_on: bool,
    /// The audio packets that it sent, and how many came back, if it was to have audio.
    pub audio: Option<(u32, u32)>,
}
