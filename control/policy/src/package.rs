//! The `emergency-*` SIP event packages, and their JSON bodies.

use bluelight_mapping::{SipUri, text};
use serde_json::{Value, json};

use crate::Report;
use crate::state::Aspect;

/// An event package.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Package {
    /// The state of one element.
    ElementState,
    /// The state and security posture of a service.
    ServiceState,
    /// The state of a queue.
    QueueState,
    /// A rule's notice that it has fired.
    EsrpNotify,
}

impl Package {
    /// The packages that tell a centre's state.
    pub const STATES: [Self; 3] = [Self::ElementState, Self::ServiceState, Self::QueueState];

    /// The package that an `Event` header names, also in the older `nena-` spelling.
    pub fn named(header: &str) -> Option<Self> {
        let name = header.split(';').next()?.trim().to_ascii_lowercase().replacen("nena-", "emergency-", 1);
        Self::STATES
            .into_iter()
            .chain([Self::EsrpNotify])
            .find(|package| package.event().eq_ignore_ascii_case(&name))
    }

    /// Its name in the `Event` header.
    pub fn event(self) -> &'static str {
        match self {
            Self::ElementState => "emergency-ElementState",
            Self::ServiceState => "emergency-ServiceState",
            Self::QueueState => "emergency-QueueState",
            Self::EsrpNotify => "emergency-ESRPnotify",
        }
    }

    /// The media type of its bodies.
    pub fn media_type(self) -> &'static str {
        match self {
            Self::ElementState => "application/EmergencyCallData.ElementState+json",
            Self::ServiceState => "application/EmergencyCallData.ServiceState+json",
            Self::QueueState => "application/EmergencyCallData.QueueState+json",
            Self::EsrpNotify => "application/EmergencyCallData.ESRProute+json",
        }
    }

    pub(crate) fn aspects(self) -> &'static [Aspect] {
        match self {
            Self::ElementState => &[Aspect::Element],
            Self::ServiceState => &[Aspect::Service, Aspect::SecurityPosture],
            Self::QueueState => &[Aspect::Queue],
            Self::EsrpNotify => &[],
        }
    }

    /// Reads the body of a NOTIFY. Members may be in any letter case, and the outer object may be left out.
    pub fn read(self, body: &[u8]) -> Result<Report, String> {
        let root: Value = serde_json::from_str(&text::decode(body)?.0)
            .map_err(|error| format!("it is not JSON: {error}"))?;
        let state = |aspect: Aspect, name| {
            let holder = member(&root, aspect.name()).unwrap_or(&root);
            let value = holder.as_str().or_else(|| member(holder, name)?.as_str());
            value
                .filter(|value| self.aspects().contains(&aspect) && !value.trim().is_empty())
                .map(str::to_owned)
        };
        let name = |key| {
            member(member(&root, "service")?, key)?
                .as_str()
                .filter(|name| name.len() < 256)
                .map(str::to_owned)
        };
        let report = Report {
            service_state: state(Aspect::Service, "state"),
            element_state: state(Aspect::Element, "state"),
            queue_state: state(Aspect::Queue, "state"),
            security_posture: state(Aspect::SecurityPosture, "posture"),
            service_names: Vec::new(),
        };
        if report == Report::default() {
            return Err(format!("it holds no state of {}", self.event()));
        }
        Ok(Report { service_names: ["serviceId", "domain"].into_iter().filter_map(name).collect(), ..report })
    }
}

fn member<'a>(object: &'a Value, name: &str) -> Option<&'a Value> {
    object.as_object()?.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// The body of a NOTIFY of `emergency-ElementState`.
pub fn element_state_body(domain: &str, state: &str, reason: &str) -> String {
    json!({"elementState": {"elementDomain": domain, "state": state, "reason": reason}}).to_string()
}

/// The body of a NOTIFY of `emergency-ServiceState` about a routing proxy.
pub fn service_state_body(domain: &str, state: &str, reason: &str) -> String {
    let service = json!({"name": "ESRP", "domain": domain, "serviceId": domain});
    json!({"service": service, "serviceState": {"state": state, "reason": reason}}).to_string()
}

/// What a rule's `NotifyAction` has to say. It holds nothing about the caller.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Notice {
    /// The one subscriber to tell, or `None` for all.
    pub recipient: Option<SipUri>,
    /// A value of the ESRP Notify Event Code registry.
    pub event_code: String,
    /// From 0 to 100.
    pub urgency: u8,
    /// The rule's comment.
    pub comment: String,
    /// The centre that the call mapped to.
    pub queue: Option<SipUri>,
    /// The rule's id.
    pub rule: String,
}

impl Notice {
    /// The body of a NOTIFY of `emergency-ESRPnotify`.
    pub fn body(&self) -> String {
        let Self { event_code, urgency, comment, queue, rule, .. } = self;
        json!({"queueUri": queue, "eventCode": event_code, "urgency": urgency, "comment": comment, "esrpRule": rule}).to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_package_gives_only_its_own_states() {
        let body = br#"{"service":{"name":"PSAP","domain":"psap.example"},"ServiceState":{"state":"Down"},
            "securityPosture":{"posture":"Red"},"queueState":{"queueLength":9,"state":"Full"}}"#;
        let service = Package::named("Emergency-ServiceState;id=1").unwrap().read(body).unwrap();
        assert_eq!(
            (service.service_state.as_deref(), service.security_posture.as_deref()),
            (Some("Down"), Some("Red"))
        );
        assert_eq!((service.queue_state, service.service_names), (None, vec!["psap.example".to_owned()]));
        assert_eq!(Package::QueueState.read(body).unwrap().queue_state.as_deref(), Some("Full"));
        assert!(Package::ElementState.read(body).is_err() && Package::QueueState.read(b"Full").is_err());
        assert_eq!(Package::named("presence"), None);
    }

    #[test]
    fn what_we_publish_reads_back() {
        let element = Package::ElementState.read(element_state_body("h", "Overloaded", "\"").as_bytes());
        assert_eq!(element.unwrap().element_state.as_deref(), Some("Overloaded"));
        let service = Package::ServiceState.read(service_state_body("h", "Normal", "").as_bytes());
        assert_eq!(service.unwrap().service_state.as_deref(), Some("Normal"));
    }
}
