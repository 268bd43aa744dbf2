//! What is known about each centre. Values are open: one that we don't know is kept, and diverts nothing.

use std::collections::HashMap;
use std::fmt;

use bluelight_mapping::{SipUri, text};
use serde::{Deserialize, Serialize};

use crate::cause::Kind;
use crate::log::Direction;
use crate::{Event, Package, Registries};

const UNREACHABLE: &str = "Unreachable";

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
    fn diverting(self) -> &'static [&'static str] {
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
    fn values(&self) -> impl Iterator<Item = (Aspect, &str)> {
        let values = [&self.service_state, &self.element_state, &self.queue_state, &self.security_posture];
        Aspect::ALL
            .into_iter()
            .zip(values)
            .filter_map(|(aspect, value)| Some((aspect, value.as_deref()?.trim())))
    }

    /// Checks an operator's values against the registries.
    pub fn check(&self, registries: &Registries) -> Result<(), String> {
        self.values().try_for_each(|(aspect, value)| registries.check(aspect.name(), value).map(drop))
    }
}

/// Why a centre is passed over.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Obstacle {
    pub(crate) cause: Kind,
    /// Whether it can't take a call at all, so that not even a rule sends it one.
    pub(crate) is_total: bool,
    description: String,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.description)
    }
}

/// The state of one centre.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
pub struct CentreState {
    /// As last reported.
    pub service_state: String,
    /// As last reported.
    pub element_state: String,
    /// As last reported.
    pub queue_state: String,
    /// As last reported.
    pub security_posture: String,
    /// Whether an operator has declared it out of service.
    pub out_of_service: bool,
    /// Whether it answers probes, or isn't probed.
    pub reachable: bool,
    #[serde(skip)]
    service_names: Vec<String>,
}

impl Default for CentreState {
    fn default() -> Self {
        let [service_state, element_state, queue_state, security_posture] =
            Aspect::ALL.map(|aspect| aspect.normal().to_owned());
        Self {
            service_state,
            element_state,
            queue_state,
            security_posture,
            out_of_service: false,
            reachable: true,
            service_names: Vec::new(),
        }
    }
}

impl CentreState {
    /// The value that rules see: a centre that is out of service is `Down`, with its queue `Disabled`.
    pub(crate) fn value(&self, aspect: Aspect) -> &str {
        match aspect {
            Aspect::SecurityPosture => &self.security_posture,
            Aspect::Service | Aspect::Element if self.out_of_service => "Down",
            Aspect::Queue if self.out_of_service => "Disabled",
            _ if !self.reachable => UNREACHABLE,
            Aspect::Service => &self.service_state,
            Aspect::Element => &self.element_state,
            Aspect::Queue => &self.queue_state,
        }
    }

    fn set(&mut self, aspect: Aspect, value: &str) {
        let mut known = aspect.diverting().iter().copied().chain([aspect.normal()]);
        let value = known.find(|known| known.eq_ignore_ascii_case(value)).unwrap_or(value);
        let slots = [
            &mut self.service_state,
            &mut self.element_state,
            &mut self.queue_state,
            &mut self.security_posture,
        ];
        *slots[aspect as usize] = text::printable(value).chars().take(64).collect();
    }

    /// Why calls should go elsewhere, if they should.
    pub fn obstacle(&self) -> Option<Obstacle> {
        let total = |cause, description: &str| {
            Some(Obstacle { cause, is_total: true, description: description.into() })
        };
        if self.out_of_service {
            return total(Kind::OutOfService, "it is out of service");
        }
        if !self.reachable {
            return total(Kind::Unreachable, "it is unreachable");
        }
        let diverting =
            Aspect::ALL.into_iter().filter(|aspect| aspect.diverting().contains(&self.value(*aspect)));
        let is_total = |aspect: &Aspect| {
            matches!(self.value(*aspect), "Down" | "ScheduledMaintenanceDown" | UNREACHABLE)
        };
        diverting.min_by_key(|aspect| !is_total(aspect)).map(|aspect| Obstacle {
            cause: aspect.cause(),
            is_total: is_total(&aspect),
            description: format!("its {} is {}", aspect.name(), self.value(aspect)),
        })
    }
}

/// The states of all centres, by [`SipUri::key`]. Each change returns the log events that record it.
#[derive(Clone, Debug, Default)]
pub struct States(HashMap<String, CentreState>);

impl States {
    /// The state of a centre; normal if nothing is known.
    pub fn get(&self, centre: &SipUri) -> CentreState {
        self.0.get(centre.key()).cloned().unwrap_or_default()
    }

    pub(crate) fn obstacle(&self, centre: &SipUri) -> Option<Obstacle> {
        self.0.get(centre.key())?.obstacle()
    }

    /// The centres that are at this host, or whose service has reported this name.
    pub(crate) fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (&'a str, &'a CentreState)> {
        let has_name =
            move |state: &CentreState| state.service_names.iter().any(|own| own.eq_ignore_ascii_case(name));
        self.0
            .iter()
            .map(|(key, state)| (key.as_str(), state))
            .filter(move |(key, state)| is_at(key, name) || has_name(state))
    }

    /// Takes in a notification, or an operator's word.
    pub fn report(&mut self, centre: &SipUri, report: &Report) -> Vec<Event> {
        self.change(centre, |state| {
            report.values().for_each(|(aspect, value)| state.set(aspect, value));
            if !report.service_names.is_empty() {
                state.service_names.clone_from(&report.service_names);
            }
        })
    }

    /// Takes in the outcome of a probe.
    pub fn set_reachable(&mut self, centre: &SipUri, reachable: bool) -> Vec<Event> {
        self.change(centre, |state| state.reachable = reachable)
    }

    /// Takes a centre out of service, or puts it back.
    pub fn set_out_of_service(&mut self, centre: &SipUri, out_of_service: bool) -> Vec<Event> {
        self.change(centre, |state| state.out_of_service = out_of_service)
    }

    /// Drops what a subscription said, once it has ended and nothing would ever correct it.
    pub fn forget(&mut self, centre: &SipUri, package: Package) -> Vec<Event> {
        self.change(centre, |state| {
            package.aspects().iter().for_each(|aspect| state.set(*aspect, aspect.normal()))
        })
    }

    fn change(&mut self, centre: &SipUri, apply: impl FnOnce(&mut CentreState)) -> Vec<Event> {
        let state = self.0.entry(centre.key().to_owned()).or_default();
        let before = state.clone();
        apply(state);
        let has_changed = |package: &Package| {
            package.aspects().iter().any(|aspect| before.value(*aspect) != state.value(*aspect))
        };
        let event = |package| Event::state_change(package, centre.as_str(), state, "", Direction::Incoming);
        Package::STATES.into_iter().filter(has_changed).map(event).collect()
    }
}

/// Whether the URI with this key is at the host, on any port.
pub(crate) fn is_at(key: &str, host: &str) -> bool {
    let server = key.rsplit('@').next().unwrap_or_default();
    server.eq_ignore_ascii_case(host)
        || server.rsplit_once(':').is_some_and(|(own, _)| own.eq_ignore_ascii_case(host))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_values_that_divert_are_registered() {
        let registries = Registries::default();
        for aspect in Aspect::ALL {
            for value in aspect.diverting().iter().chain([&aspect.normal()]) {
                assert_eq!(registries.check(aspect.name(), value), Ok(*value));
            }
        }
    }

    #[test]
    fn an_unknown_value_is_carried_and_only_changes_are_logged() {
        let (mut states, centre) = (States::default(), "sip:a@h;lr".parse().unwrap());
        let queue = |value: &str| Report { queue_state: Some(value.into()), ..Report::default() };
        assert_eq!(states.report(&centre, &queue("FULL")).len(), 1);
        assert!(states.report(&centre, &queue("Full")).is_empty());
        assert_eq!(
            states.obstacle(&"sip:a@H".parse().unwrap()).unwrap().to_string(),
            "its queueState is Full"
        );
        states.report(&centre, &queue("Draining"));
        assert_eq!((states.get(&centre).queue_state.as_str(), states.obstacle(&centre)), ("Draining", None));
        assert!(queue("Draining").check(&Registries::default()).is_err());
        states.forget(&centre, Package::QueueState);
        assert_eq!(states.get(&centre), CentreState::default());
    }
}
