//! What tells one policy from another.

use std::fmt;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::{SipUri, text};

use crate::EmergencyUrn;

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) enum PolicyType {
    Origination,
    NormalNextHop,
    Other,
}

impl PolicyType {
    pub const ALL: [Self; 3] = [Self::Origination, Self::NormalNextHop, Self::Other];

    pub fn as_str(self) -> &'static str {
        ["OriginationRoutePolicy", "NormalNexthopRoutePolicy", "OtherRoutePolicy"][self as usize]
    }
}

/// A policy's type, and its queue or, for other policies, its id.
#[derive(Clone, Debug)]
pub(crate) struct PolicyName {
    pub kind: PolicyType,
    pub qualifier: Option<String>,
}

impl PolicyName {
    pub(super) fn key(&self) -> PolicyKey {
        PolicyKey::new(self.kind, self.qualifier.as_deref())
    }
}

impl fmt::Display for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind.as_str())?;
        self.qualifier.as_ref().map_or(Ok(()), |qualifier| write!(f, " {}", text::printable(qualifier)))
    }
}

/// What all spellings of a name share.
#[derive(Debug, Eq, Hash, PartialEq)]
pub(super) struct PolicyKey(PolicyType, Option<String>);

impl PolicyKey {
    pub fn new(kind: PolicyType, qualifier: Option<&str>) -> Self {
        let plain = |written: &str| {
            let uri = written.parse::<SipUri>().map(|uri| format!("sip:{}", uri.key())).ok();
            let urn = || written.parse::<EmergencyUrn>().map(|urn| urn.to_string()).ok();
            let service = || written.parse::<ServiceUrn>().map(|urn| urn.to_string()).ok();
            uri.or_else(urn).or_else(service).unwrap_or_else(|| written.to_owned()).to_ascii_lowercase()
        };
        Self(kind, qualifier.map(plain))
    }
}
