//! What a load test sends: recorded or generated frames, and when each is due.

mod arrivals;
mod call;
mod generator;
mod player;
mod random;
mod recording;
mod scenario;
pub(crate) mod sip_text;

use std::fmt;
use std::time::Duration;

pub use arrivals::Arrivals;
use bluelight_classifier::Class;
pub use call::{Call, Dialog};
pub(crate) use call::{DOMAIN, session_description, uri_of};
pub use generator::{Framing, Generator};
pub(crate) use generator::{PACKET_TIME, silence};
pub(crate) use player::Schedule;
pub use player::{Pace, Plan, Player};
pub(crate) use random::Random;
pub(crate) use recording::lap_stamp;
pub use recording::{AddressMap, Recorder, Recording, Rewrite, Variation};
pub(crate) use scenario::Dialled;
pub use scenario::{Kind, LabKeys, Scenario};
use serde::{Serialize, Serializer};

/// A row of the report: a class of SIP message, or what else the frame is.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub enum Category {
    /// Signalling of a real emergency call.
    Emergency,
    /// The audio, video or text of a real emergency call.
    EmergencyMedia,
    /// Signalling of a call-back.
    Callback,
    /// Signalling of a priority call.
    Priority,
    /// Signalling of a test call.
    Test,
    /// All other signalling.
    Normal,
    /// An attacker's emergency call, which no device can tell from a real one by its content.
    FakeEmergency,
    /// Everything that isn't SIP, ordinary calls' media among it.
    #[default]
    Other,
}

impl Category {
    /// Every category, in the order of a report. A category's position is its value as a number.
    pub const ALL: [Self; 8] = [
        Self::Emergency,
        Self::EmergencyMedia,
        Self::Callback,
        Self::Priority,
        Self::Test,
        Self::Normal,
        Self::FakeEmergency,
        Self::Other,
    ];

    /// The name used in output.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Emergency => Class::Emergency.name(),
            Self::EmergencyMedia => "emergency-media",
            Self::Callback => Class::Callback.name(),
            Self::Priority => Class::Priority.name(),
            Self::Test => Class::Test.name(),
            Self::Normal => Class::Normal.name(),
            Self::FakeEmergency => "fake-emergency",
            Self::Other => "other",
        }
    }

    /// Whether losing such a frame harms a real emergency call.
    pub const fn is_emergency(self) -> bool {
        matches!(self, Self::Emergency | Self::EmergencyMedia)
    }
}

impl From<Class> for Category {
    fn from(class: Class) -> Self {
        match class {
            Class::Emergency => Self::Emergency,
            Class::Callback => Self::Callback,
            Class::Priority => Self::Priority,
            Class::Test => Self::Test,
            Class::Normal => Self::Normal,
        }
    }
}

impl fmt::Display for Category {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Serialize for Category {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// An Ethernet frame to send. Sources fill one that the caller keeps, so that none is allocated.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Frame {
    /// When it is due, from the start.
    pub at: Duration,
    /// What it is.
    pub category: Category,
    /// The frame, without its check sequence.
    pub bytes: Vec<u8>,
}

/// What a frame is to a call that has a class. A device learns the class from the call's first request, so no
/// real answer can come before that has crossed the device.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Role {
    /// The number of the call whose first request the frame completes. Each lap has other numbers.
    pub opens: Option<u64>,
    /// The number of the call of which it carries a later message.
    pub follows: Option<u64>,
}

/// Frames in order of time, which can be played again and again.
pub trait Source: Send {
    /// Begins the next lap, or the first.
    fn start_lap(&mut self);

    /// Fills in the lap's next frame, or says that the lap is over.
    fn next(&mut self, frame: &mut Frame) -> bool;

    /// The time from the start of one lap to the start of the next.
    fn period(&self) -> Duration;

    /// The role of the frame that [`next`](Self::next) gave last.
    fn role(&self) -> Role {
        Role::default()
    }

    /// Whether its frames are in memory already, so that nothing is gained by fetching them ahead of time.
    fn is_prepared(&self) -> bool {
        false
    }

    /// All the frames of the next lap.
    fn lap(&mut self) -> Vec<Frame> {
        let mut frame = Frame::default();
        self.start_lap();
        std::iter::from_fn(|| self.next(&mut frame).then(|| frame.clone())).collect()
    }
}
