//! What a country asks of emergency calls beyond the standards. The defaults ask nothing.

use std::net::IpAddr;
use std::path::PathBuf;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::{Faults, Located, Location};

use crate::japan::Subscriber;
use crate::records::{Caller, clipped};
use crate::sip::{Address, Message, Name, Uri};

/// A national profile.
pub trait Profile: Send + Sync {
    /// The one way to write a number, so that its spellings compare equal.
    fn canonical(&self, number: String) -> String {
        number
    }

    /// Each way in which a centre may dial a canonical number.
    fn spellings(&self, number: &str) -> Vec<String> {
        vec![number.to_owned()]
    }

    /// The number of the line that has this network address.
    fn line_at(&self, _address: IpAddr) -> Option<String> {
        None
    }

    /// The subscriber with this canonical number.
    fn subscriber(&self, _number: &str) -> Option<Subscriber> {
        None
    }

    /// Whether a centre is shown the number of a caller who normally withholds it.
    fn overrides_privacy(&self) -> bool {
        false
    }

    /// The number that a call-back from this service shows.
    fn service_number(&self, _service: ServiceUrn) -> Option<&'static str> {
        None
    }

    /// Puts what the operator knows of the caller's place before what the call says. Returns the call's claim
    /// if it was overridden.
    fn correct(&self, _caller: &Caller, _located: &mut Located) -> Option<Claim> {
        None
    }

    /// The files that [`reload`](Self::reload) reads.
    fn files(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    /// Reads its tables again. After a fault the old ones stay in force.
    fn reload(&self) -> Result<(), Faults> {
        Ok(())
    }
}

/// Where a call said it was, when the operator knows better.
#[derive(Debug)]
pub struct Claim {
    /// The place.
    pub location: Location,
    /// Whether it is the registered one; `None` if only a map can tell.
    pub agrees: Option<bool>,
}

/// The profile of a country without one.
#[derive(Debug)]
pub struct Standard;

impl Profile for Standard {}

/// The number or user name in a URI, unless it stands for nobody (RFC 3323 section 4.1.1.3).
pub(crate) fn user_in(uri: &str) -> Option<String> {
    let nobody =
        |user: &String| ["anonymous", "unavailable", "unknown"].iter().any(|n| user.eq_ignore_ascii_case(n));
    Uri::parse(uri)?.subscriber().filter(|user| !nobody(user)).map(|user| clipped(&user))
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
