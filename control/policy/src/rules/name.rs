//! What tells one policy from another.

use std::fmt;

use bluelight_classifier::ServiceUrn;
use bluelight_formats::escape;
use bluelight_sip::SipUri;

use super::object::{Object, position};
use crate::{EmergencyUrn, Registries};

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
    pub(super) fn read(object: &mut Object<'_>, registries: &Registries) -> Result<Self, String> {
        let registered = registries.check("Policy Type", object.need("policyType", Object::text)?)?;
        let kind =
            PolicyType::ALL[position("policyType", registered, &PolicyType::ALL.map(PolicyType::as_str))?];
        let qualifier = match (kind, object.text("policyQueueName")?, object.text("policyId")?) {
            (PolicyType::Other, _, None) => {
                return Err("policyId is missing: an OtherRoutePolicy is known by it".into());
            }
            (PolicyType::Other, _, id) => id,
            (PolicyType::NormalNextHop, Some(queue), _) => {
                queue.parse::<SipUri>().map_err(|error| format!("policyQueueName: {error}"))?;
                Some(queue)
            }
            (_, queue, _) => queue,
        };
        Ok(Self { kind, qualifier: qualifier.map(str::to_owned) })
    }

    pub(super) fn key(&self) -> PolicyKey {
        (self.kind, self.qualifier.as_deref().map(comparable))
    }
}

impl fmt::Display for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind.as_str())?;
        self.qualifier.as_ref().map_or(Ok(()), |qualifier| write!(f, " {}", escape::printable(qualifier)))
    }
}

/// A policy's type and its [`comparable`] qualifier.
pub(super) type PolicyKey = (PolicyType, Option<String>);

/// The form in which rules compare text: in lower case, a URI without its parameters, and a URN in one spelling.
pub(super) fn comparable(written: &str) -> String {
    let uri = written.parse::<SipUri>().map(|uri| format!("sip:{}", uri.key())).ok();
    let service = || written.parse::<ServiceUrn>().map(|urn| urn.to_string()).ok();
    let urn = || written.parse::<EmergencyUrn>().map(|urn| urn.to_string()).ok();
    uri.or_else(service).or_else(urn).as_deref().unwrap_or(written).to_ascii_lowercase()
}
