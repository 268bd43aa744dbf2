//! The question that the relay asks about each call, and the answer that it follows.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bluelight_mapping::SipUri;
pub use bluelight_policy::Diversion;

use crate::records::{Record, RecordId, Whereabouts};
use crate::sip::{Message, Status};

/// A call that needs a location, or a location and a route.
#[derive(Debug)]
pub struct Enquiry {
    /// Its record so far.
    pub record: Record,
    /// The request.
    pub request: Arc<Message>,
    /// Who sent it.
    pub source: SocketAddr,
}

impl Enquiry {
    /// The call.
    pub fn id(&self) -> RecordId {
        self.record.id
    }
}

/// Where a call is from and where it should go.
pub struct Plan {
    /// The location that was used.
    pub location: Option<Whereabouts>,
    /// The number that callers dial for the service there.
    pub service_number: Option<String>,
    /// The centres to try.
    pub itinerary: Box<dyn Itinerary>,
}

/// Gives one centre at a time, since what is tried next depends on what failed.
pub trait Itinerary: Send {
    /// The first step, or the one after a failure. `None` when nothing is left.
    fn next(&mut self, after: Option<Failure>) -> Option<Step>;
}

impl<I: Iterator<Item = Target> + Send> Itinerary for I {
    fn next(&mut self, _: Option<Failure>) -> Option<Step> {
        Iterator::next(self).map(Step::Try)
    }
}

/// What to do next with a call.
#[derive(Debug)]
pub enum Step {
    /// Offer it to a centre.
    Try(Target),
    /// Answer busy.
    Busy,
}

/// A centre to try.
#[derive(Clone, Debug)]
pub struct Target {
    /// Its URI.
    pub uri: SipUri,
    /// Its name.
    pub name: Option<String>,
    /// Why it, for the record.
    pub why: String,
    /// Whether it is the default route.
    pub is_default: bool,
    /// How long it may ring, if not the usual time.
    pub ring_limit: Option<Duration>,
    /// The centres passed over since the last target, or that target itself.
    pub diversions: Vec<Diversion>,
}

/// Why a centre didn't take a call.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Failure {
    /// It said so.
    Refused(Status),
    /// It didn't respond.
    Silent,
    /// It rang for too long.
    Unanswered,
    /// Its name has no address, or the network refused.
    Unreachable,
}

impl Failure {
    /// The word for the record.
    pub fn describe(self) -> String {
        match self {
            Self::Refused(status) => status.to_string(),
            Self::Silent => "silent".to_owned(),
            Self::Unanswered => "unanswered".to_owned(),
            Self::Unreachable => "unreachable".to_owned(),
        }
    }
}
