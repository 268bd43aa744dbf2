//! The `emergency-*` SIP event packages, the states that they report, and their JSON bodies.

use bluelight_formats::encoding;
use bluelight_sip::SipUri;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Registries;
use crate::cause::Kind;

pub(crate) const UNREACHABLE: &str = "Unreachable";

/// One of the four kinds of state.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Aspect {
    Service,
    Element,
    Queue,
    SecurityPosture,
}

impl Aspect {
    pub const ALL: [Self; 4] = [Self::Service, Self::Element, Self::Queue, Self::SecurityPosture];

    /// The name of its registry.
    pub fn name(self) -> &'static str {
        ["serviceState", "elementState", "queueState", "securityPosture"][self as usize]
    }

    pub fn cause(self) -> Kind {
        [Kind::ServiceState, Kind::ElementState, Kind::QueueState, Kind::SecurityPosture][self as usize]
    }

    /// What is assumed until a centre says otherwise.
    pub fn normal(self) -> &'static str {
        ["Normal", "Normal", "Active", "Green"][self as usize]
    }

    /// The values that send a call to an alternate when no rule says what to do.
    pub fn diverting(self) -> &'static [&'static str] {
        match self {
            Self::Service => {
                &["Unstaffed", "ScheduledMaintenanceDown", "Overloaded", "GoingDown", "Down", UNREACHABLE]
            }
            Self::Element => {
                &["ScheduledMaintenance", "ServiceDisruption", "Overloaded", "GoingDown", "Down", UNREACHABLE]
            }
            Self::Queue => &["Inactive", "Disabled", "Full", "ResourceExhausted", UNREACHABLE],
            Self::SecurityPosture => &["Red"],
        }
    }
}

/// What a centre or an operator says. What it leaves out stays as it was.
#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Report {
    /// A value of the `serviceState` registry.
    #[serde(alias = "serviceState")]
    pub service_state: Option<String>,
    /// A value of the `elementState` registry.
    #[serde(alias = "elementState")]
    pub element_state: Option<String>,
    /// A value of the `queueState` registry.
    #[serde(alias = "queueState")]
    pub queue_state: Option<String>,
    /// A value of the `securityPosture` registry.
    #[serde(alias = "securityPosture")]
    pub security_posture: Option<String>,
    /// What the service calls itself, by which rules may name it.
    #[serde(skip)]
    pub service_names: Vec<String>,
}

impl Report {
    pub(crate) fn values(&self) -> impl Iterator<Item = (Aspect, &str)> {
        let values = [&self.service_state, &self.element_state, &self.queue_state, &self.security_posture];
        std::iter::zip(Aspect::ALL, values).filter_map(|(aspect, it)| Some((aspect, it.as_deref()?.trim())))
    }

    /// Checks an operator's values against the registries.
    pub fn check(&self, registries: &Registries) -> Result<(), String> {
        self.values().try_for_each(|(aspect, value)| registries.check(aspect.name(), value).map(drop))
    }
}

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
        let mut all = Self::STATES.into_iter().chain([Self::EsrpNotify]);
        all.find(|package| package.event().eq_ignore_ascii_case(&name))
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
        let root: Value = serde_json::from_str(&encoding::decode(body)?.0)
            .map_err(|error| format!("it is not JSON: {error}"))?;
        let state = |aspect: Aspect, name| {
            let holder = member(&root, aspect.name()).unwrap_or(&root);
            let value = holder.as_str().or_else(|| member(holder, name)?.as_str())?;
            (self.aspects().contains(&aspect) && !value.trim().is_empty()).then(|| value.to_owned())
        };
        let name = |key| {
            let name = member(member(&root, "service")?, key)?.as_str()?;
            (name.len() < 256).then(|| name.to_owned())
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

/// The body of a NOTIFY of `emergency-ElementState`. Some subscribers look for its members within `elementState`,
/// and others at the top.
pub fn element_state_body(domain: &str, state: &str, reason: &str) -> String {
    let nested = json!({"elementDomain": domain, "state": state, "reason": reason});
    json!({"elementState": nested, "elementId": domain, "state": state, "reason": reason}).to_string()
}

/// The body of a NOTIFY of `emergency-QueueState`, likewise in both forms.
pub fn queue_state_body(uri: &str, state: &str, length: usize, max_length: usize) -> String {
    let mut body =
        json!({"queueUri": uri, "queueLength": length, "queueMaxLength": max_length, "state": state});
    body["queueState"] = body.clone();
    body.to_string()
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
