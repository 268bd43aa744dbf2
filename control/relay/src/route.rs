//! The question that the relay asks about each call, and the answer that it follows.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::{Rules, ServiceUrn};
pub use bluelight_policy::Diversion;
use bluelight_records::{Attempt, Record, RecordId, Timestamp, Whereabouts};
use bluelight_sip::{Flow, Message, SipUri, Status, Transport};

use crate::new_call::{Dialled, new_record};
use crate::profile::Profile;

/// A call that needs a location, or a location and a route.
#[derive(Debug)]
pub struct RouteRequest {
    /// Its record so far.
    pub record: Record,
    /// The request.
    pub request: Arc<Message>,
    /// Who sent it.
    pub source: SocketAddr,
}

impl RouteRequest {
    /// The call.
    pub fn id(&self) -> RecordId {
        self.record.id
    }

    /// What the relay would ask if `request` came from `source` at `time`. The relay would refuse a request that is
    /// no emergency; here it is taken for one, and the flag is false.
    pub fn supposing(
        request: Message,
        source: SocketAddr,
        trusted: bool,
        rules: &Rules,
        profile: &dyn Profile,
        time: Timestamp,
    ) -> (Self, bool) {
        let found = Dialled::of(&request, source.ip(), rules);
        let service = request.uri().parse().unwrap_or(ServiceUrn::SOS);
        let dialled = found.map_or(Dialled::service(service), |(dialled, _)| dialled);
        let record =
            new_record(&request, &Flow::new(Transport::Udp, source, source), trusted, dialled, profile, time);
        (Self { record, request: Arc::new(request), source }, found.is_some())
    }
}

/// Where a call is from and where it should go.
pub struct Route {
    /// The location that was used.
    pub location: Option<Whereabouts>,
    /// The number that callers dial for the service there.
    pub service_number: Option<String>,
    /// The centres to try.
    pub targets: Box<dyn TargetSet>,
}

/// A [`Route`], as version 0.1.0 named it and its fields.
#[expect(missing_docs)]
pub struct Plan {
    pub location: Option<Whereabouts>,
    pub service_number: Option<String>,
    pub itinerary: Box<dyn TargetSet>,
}

impl From<Plan> for Route {
    fn from(Plan { location, service_number, itinerary }: Plan) -> Self {
        Self { location, service_number, targets: itinerary }
    }
}

/// The target set of RFC 3261 section 16.5. It gives one centre at a time, since what is tried next depends on
/// what failed.
pub trait TargetSet: Send {
    /// The first step, or the one after a failure. `None` when nothing is left.
    fn next(&mut self, after: Option<Failure>) -> Option<Step>;
}

impl<I: Iterator<Item = Target> + Send> TargetSet for I {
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

impl Target {
    /// Adds it to the routes that a call has tried.
    pub(crate) fn note_in(&self, record: &mut Record, at: Timestamp) {
        let (centre, name, why) = (self.uri.clone(), self.name.clone(), self.why.clone());
        record.centre = Some(centre.clone());
        record.routes.push(Attempt { centre, name, why, default: self.is_default, at, result: None });
    }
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
