//! What a call's first request says: what was dialled, and by whom.

use std::net::IpAddr;

use bluelight_classifier::sip::names_nobody;
use bluelight_classifier::{CallerId, Class, Reason, Rules, ServiceUrn};
use bluelight_records::{Caller, Kind, Outcome, Record, RecordId, Timestamp, clipped};
use bluelight_sip::{Address, Flow, Message, Name, Uri};

use crate::profile::Profile;

/// What a caller asked for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dialled {
    pub service: ServiceUrn,
    pub is_test: bool,
    /// Whether they dialled a prefix to withhold their identity.
    pub withholds: bool,
}

impl Dialled {
    pub fn service(service: ServiceUrn) -> Self {
        Self { service, is_test: false, withholds: false }
    }

    /// What a border's request is taken for when nothing in it names a service. A call-back goes the other way.
    pub fn by_border(request: &Message) -> Option<Self> {
        (!is_call_back(request)).then(|| Self::service(ServiceUrn::SOS))
    }

    /// With the evidence for it. `None` unless the request is an emergency, or a test of one.
    pub fn of(request: &Message, source: IpAddr, rules: &Rules) -> Option<(Self, Reason)> {
        let verdict = rules.judge(request.bytes(), source)?;
        let (is_test, general) = match verdict.class {
            Class::Emergency => (false, ServiceUrn::SOS),
            Class::Test => (true, ServiceUrn::TEST_SOS),
            _ => return None,
        };
        // Once an earlier proxy has put the URN in the Request-URI, only To says what was dialled.
        let caller_id = verdict.caller_id.or_else(|| {
            let to = Some(request.address(Name::To).uri).filter(|to| *to != request.uri())?;
            rules.judge(format!("INVITE {to} SIP/2.0\r\n\r\n").as_bytes(), [0; 4].into())?.caller_id
        });
        let withholds = caller_id == Some(CallerId::Withheld);
        Some((Self { service: verdict.service.unwrap_or(general), is_test, withholds }, verdict.reason))
    }
}

/// Whether a request says that it is a centre's call to a caller (RFC 7090).
pub(crate) fn is_call_back(request: &Message) -> bool {
    request.list(Name::Priority).any(|priority| priority.eq_ignore_ascii_case("psap-callback"))
}

/// The record of a call that has just arrived. It has no identifiers yet.
pub(crate) fn new_record(
    request: &Message,
    flow: &Flow,
    trusted: bool,
    dialled: Dialled,
    profile: &dyn Profile,
    now: Timestamp,
) -> Record {
    let kind = match dialled.is_test {
        true => Kind::Test,
        false if request.is("INVITE") => Kind::Call,
        false => Kind::Message,
    };
    Record {
        id: RecordId::new(now),
        kind,
        observed: false,
        call_id: clipped(request.call_id()),
        emergency_call_id: String::new(),
        incident_id: String::new(),
        service: dialled.service,
        started: now,
        answered: None,
        ended: None,
        outcome: Outcome::Calling,
        held: false,
        source: Some(flow.peer),
        transport: flow.transport,
        caller: Caller { withheld: dialled.withholds, ..identify(profile, request, flow.peer.ip(), trusted) },
        location: None,
        later_location: None,
        centre: None,
        routes: Vec::new(),
        events: Vec::new(),
        acquisitions: Vec::new(),
    }
}

/// The number or user name in a URI, unless it stands for nobody.
pub(crate) fn user_in(uri: &str) -> Option<String> {
    Uri::parse(uri)?.subscriber().filter(|user| !names_nobody(user.as_bytes())).map(|user| clipped(&user))
}

/// Works out who sent a request. A trusted source's word counts first, then the line's network address, and
/// last the caller's own claim.
pub(crate) fn identify(profile: &dyn Profile, request: &Message, source: IpAddr, trusted: bool) -> Caller {
    let from = request.address(Name::From);
    let users = |name| {
        let users: Vec<_> =
            request.list(name).filter_map(|value| user_in(Address::parse(value).uri)).collect();
        let is_number = |user: &&String| user.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+');
        users.iter().find(is_number).or(users.first()).cloned()
    };
    let asserted = || users(Name::AssertedIdentity);
    let vouched = trusted.then(|| asserted().or_else(|| user_in(from.uri))).flatten();
    let known = vouched.or_else(|| profile.line_at(source));
    let verified = known.is_some();
    let claimed = || user_in(from.uri).or_else(asserted).or_else(|| users(Name::PreferredIdentity));
    let number = known.or_else(claimed).map(|number| profile.canonical(number));
    Caller {
        subscriber: number.as_deref().filter(|_| verified).and_then(|number| profile.subscriber(number)),
        number,
        uri: clipped(from.uri),
        name: from.name().map(|name| clipped(&name)),
        verified,
        withheld: false,
    }
}
