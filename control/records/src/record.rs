//! What is kept of a call. These field names are both the stored form and the API's.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::LazyLock;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::cell::Cell;
use bluelight_mapping::{Located, Location, Position, Shape};
use bluelight_sip::{SipUri, Transport};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::Subscriber;

/// The longest text that a record takes from a message.
const MAX_TEXT: usize = 256;

/// The most events in one record; later ones replace the last.
const MAX_EVENTS: usize = 64;

/// `text`, cut to the length that a record keeps.
pub fn clipped(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT)].to_owned()
}

/// Names a call: 32 hexadecimal digits that sort by the time at which it began.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(into = "String", try_from = "String")]
pub struct RecordId(pub u128);

/// Text that is not a [`RecordId`].
#[derive(Debug, thiserror::Error)]
#[error("a call's id is 32 hexadecimal digits")]
pub struct NotARecordId;

impl RecordId {
    /// A new id, which nobody can guess.
    pub fn new(started: Timestamp) -> Self {
        // The generator's next number can be told from its last, so each is hashed with a key from the system.
        static SECRET: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(Self::first_at(started).0 | u128::from(SECRET.hash_one(fastrand::u64(..))))
    }

    /// No call that began at `time` or later has a lower id.
    pub fn first_at(time: Timestamp) -> Self {
        Self((time.as_microsecond().max(0) as u128) << 64)
    }
}

impl fmt::Display for RecordId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits: [u8; 32] =
            std::array::from_fn(|at| b"0123456789abcdef"[(self.0 >> (124 - 4 * at)) as usize % 16]);
        f.write_str(str::from_utf8(&digits).unwrap_or_default())
    }
}

impl FromStr for RecordId {
    type Err = NotARecordId;

    fn from_str(text: &str) -> Result<Self, NotARecordId> {
        u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 32).map(Self).ok_or(NotARecordId)
    }
}

impl From<RecordId> for String {
    fn from(id: RecordId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for RecordId {
    type Error = NotARecordId;

    fn try_from(text: String) -> Result<Self, NotARecordId> {
        text.parse()
    }
}

/// An enum of plain words, spelt the same in JSON, SQL, CSV and metrics.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $word)] $variant,)*
        }

        impl $name {
            /// The word.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text.to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(format!("write one of {}", [$($word),*].join(", "))),
                }
            }
        }
    };
}

words! {
    /// What was asked for.
    Kind {
        /// An emergency INVITE.
        Call "call",
        /// An emergency MESSAGE.
        Message "message",
        /// A test, which the relay answers.
        Test "test",
        /// A centre calling a caller back.
        Callback "callback",
    }
}

words! {
    /// How a call turned out.
    Outcome {
        /// Not answered yet.
        Calling "calling",
        /// Answered. The call goes on until the record has an end.
        Answered "answered",
        /// The caller gave up before an answer.
        Abandoned "abandoned",
        /// Every route refused or stayed silent.
        Failed "failed",
        /// A policy rule answered busy.
        Busy "busy",
        /// The relay stopped, or lost sight of the call, before an answer.
        Interrupted "interrupted",
    }
}

words! {
    /// What happened during a call.
    Happening {
        /// The caller hung up and the connection is kept.
        Held "held",
        /// The centre asked for the caller to be rung.
        RingingBack "ringing-back",
        /// The caller didn't answer that.
        RingBackFailed "ring-back-failed",
        /// The caller is back in the call.
        Reconnected "reconnected",
        /// The caller ended it.
        CallerHungUp "caller-hung-up",
        /// The centre ended it.
        CentreHungUp "centre-hung-up",
        /// No centre took it, so it went on to the server that it was addressed to.
        HandedBack "handed-back",
        /// A timer ended it.
        TimedOut "timed-out",
        /// The relay needed its room, and no longer follows it.
        Forgotten "forgotten",
    }
}

/// One call.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Record {
    /// Its name in the API, and in the `Bluelight-Call` field that the centre gets.
    pub id: RecordId,
    /// What it was.
    pub kind: Kind,
    /// Whether it stayed on the wire, so that the centre is only where it would have gone.
    pub observed: bool,
    /// Its SIP Call-ID.
    pub call_id: String,
    /// Its `emergency-CallId`.
    pub emergency_call_id: String,
    /// Its `emergency-IncidentId`.
    pub incident_id: String,
    /// The service asked for.
    pub service: ServiceUrn,
    /// When it arrived.
    pub started: Timestamp,
    /// When it was answered.
    pub answered: Option<Timestamp>,
    /// When it ended.
    pub ended: Option<Timestamp>,
    /// How it turned out.
    pub outcome: Outcome,
    /// Whether the caller has hung up and the connection is kept.
    pub held: bool,
    /// Where its first message came from.
    pub source: Option<SocketAddr>,
    /// What carried that message.
    pub transport: Transport,
    /// Who called.
    pub caller: Caller,
    /// The location that it was routed by.
    pub location: Option<Whereabouts>,
    /// The latest location that the caller sent during the call.
    pub later_location: Option<Whereabouts>,
    /// The centre that answered, or else the last one tried.
    pub centre: Option<SipUri>,
    /// Each route tried, in order.
    pub routes: Vec<Attempt>,
    /// What else happened.
    pub events: Vec<Event>,
    /// Each time that a withheld identity was given to a centre.
    pub acquisitions: Vec<Acquisition>,
}

impl Record {
    /// Adds an event.
    pub fn note(&mut self, at: Timestamp, what: Happening) {
        self.events.truncate(MAX_EVENTS - 1);
        self.events.push(Event { at, what });
    }

    /// Ends it. A call that has no outcome yet was interrupted.
    pub fn close(&mut self, now: Timestamp) {
        self.held = false;
        self.ended.get_or_insert(now);
        if self.outcome == Outcome::Calling {
            self.outcome = Outcome::Interrupted;
        }
    }

    /// Gives the latest route its result.
    pub fn set_result(&mut self, result: impl ToString) {
        if let Some(attempt) = self.routes.last_mut() {
            attempt.result = Some(result.to_string());
        }
    }

    /// The record as its centre may see it: without anything that leads to a caller who withheld their number.
    pub fn for_centre(mut self) -> Self {
        if self.caller.withheld {
            self.caller = Caller { withheld: true, ..Caller::default() };
            (self.call_id, self.source) = (String::new(), None);
            (self.location, self.later_location) = (None, None);
            self.routes.iter_mut().for_each(|attempt| attempt.why.clear());
        }
        self
    }
}

/// Who made a call.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Caller {
    /// Their number or user name.
    pub number: Option<String>,
    /// The URI in From.
    pub uri: String,
    /// The display name in From.
    pub name: Option<String>,
    /// Whether the number came from a trusted source or from the line's network address.
    pub verified: bool,
    /// Whether they dialled a prefix to withhold their identity.
    pub withheld: bool,
    /// Their entry in the subscriber table.
    pub subscriber: Option<Subscriber>,
}

/// Where a caller was.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Whereabouts {
    /// How that is known: `value`, `reference`, `subscriber`, `cell`, `network`, `default` or `none`.
    pub source: String,
    /// In degrees north.
    pub latitude: Option<f64>,
    /// In degrees east.
    pub longitude: Option<f64>,
    /// The uncertainty, in metres.
    pub radius: Option<f64>,
    /// In metres.
    pub altitude: Option<f64>,
    /// An address code.
    pub address_code: Option<String>,
    /// A civic address, by the element names of RFC 5139. If the source is `cell`, `LOC` names the cell.
    pub civic: BTreeMap<String, String>,
    /// What the caller claimed, when that isn't the line's registered address.
    pub mismatch: Option<String>,
    /// What was wrong with the locations in the call.
    pub faults: Vec<String>,
}

impl Whereabouts {
    /// Says that it is known from this cell.
    pub fn set_cell(&mut self, cell: &Cell) {
        self.source = "cell".into();
        self.civic.insert("LOC".into(), cell.to_string());
    }

    /// The cell or access point that it is known from.
    pub fn cell(&self) -> Option<&str> {
        self.civic.get("LOC").map(String::as_str).filter(|_| self.source == "cell")
    }

    /// As PIDF-LO (RFC 4119), with a shape reduced to its centre. A cell keeps its range, since the caller is
    /// not at the mast.
    pub fn to_pidf(&self, entity: &str) -> String {
        let position =
            self.latitude.zip(self.longitude).and_then(|(north, east)| Position::new(north, east).ok());
        let shape = position.map(|centre| match self.radius {
            Some(radius) if radius > 0.0 && self.cell().is_some() => {
                Shape::Circle { centre, altitude: None, radius }
            }
            _ => Shape::point(centre),
        });
        let method = match self.source.as_str() {
            "default" => Some("Default".to_owned()),
            "cell" => Some("Cell".to_owned()),
            _ => None,
        };
        let location = Location {
            shape,
            civic: Some(self.civic.clone())
                .filter(|civic| !civic.is_empty())
                .and_then(|civic| civic.try_into().ok()),
            address_code: self.address_code.as_ref().and_then(|code| code.parse().ok()),
            method,
            ..Location::default()
        };
        location.to_pidf(entity)
    }
}

impl From<&Located> for Whereabouts {
    fn from(located: &Located) -> Self {
        let location = located.location.as_ref();
        let (position, shape) =
            (location.and_then(|l| l.position()), location.and_then(|l| l.shape.as_ref()));
        let civic =
            location.and_then(|location| location.civic.as_ref()).into_iter().flat_map(|civic| civic.iter());
        Self {
            source: located.source.as_str().to_owned(),
            latitude: position.map(|position| position.latitude()),
            longitude: position.map(|position| position.longitude()),
            radius: shape.map(|shape| shape.radius()),
            altitude: shape.and_then(|shape| shape.altitude()),
            address_code: location.and_then(|location| location.address_code).map(|code| code.to_string()),
            civic: civic.take(40).map(|(name, value)| (clipped(name), clipped(value))).collect(),
            mismatch: None,
            faults: located.faults.iter().take(8).map(|fault| clipped(fault)).collect(),
        }
    }
}

/// One route that was tried.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Attempt {
    /// Where to.
    pub centre: SipUri,
    /// The centre's name.
    pub name: Option<String>,
    /// Why there.
    pub why: String,
    /// Whether it was the default route.
    pub default: bool,
    /// When.
    pub at: Timestamp,
    /// A status code, `silent`, `unanswered`, `unreachable` or `cancelled`; null while it is being tried.
    pub result: Option<String>,
}

/// A withheld identity was given out.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Acquisition {
    /// When.
    pub at: Timestamp,
    /// The name of the credentials that asked.
    pub by: String,
    /// The address that they asked from.
    pub source: IpAddr,
}

/// Something that happened during a call.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Event {
    /// When.
    pub at: Timestamp,
    /// What.
    pub what: Happening,
}
