//! What is known about each centre. Values are open: one that we don't know is kept, and diverts nothing.

use std::collections::HashMap;
use std::fmt;

use bluelight_formats::escape;
use bluelight_sip::SipUri;
use serde::Serialize;
use serde_json::json;

use crate::Event;
use crate::cause::Kind;
use crate::log::Direction;
use crate::package::{Aspect, Package, Report, UNREACHABLE, element_state_body};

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
        let (out_of_service, reachable, service_names) = (false, true, Vec::new());
        Self {
            service_state,
            element_state,
            queue_state,
            security_posture,
            out_of_service,
            reachable,
            service_names,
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
        let slot = match aspect {
            Aspect::Service => &mut self.service_state,
            Aspect::Element => &mut self.element_state,
            Aspect::Queue => &mut self.queue_state,
            Aspect::SecurityPosture => &mut self.security_posture,
        };
        *slot = escape::sanitized(value).chars().take(64).collect();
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
        let all = self.0.iter().map(|(key, state)| (key.as_str(), state));
        all.filter(move |(key, state)| is_at(key, name) || has_name(state))
    }

    /// Records what a notification or an operator says.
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

impl Event {
    /// Our own element and service have a new state.
    pub fn own_state(domain: &str, state: &str, reason: &str) -> [Self; 2] {
        let own = CentreState {
            element_state: state.into(),
            service_state: state.into(),
            ..CentreState::default()
        };
        [Package::ElementState, Package::ServiceState]
            .map(|package| Self::state_change(package, domain, &own, reason, Direction::Outgoing))
    }

    fn state_change(
        package: Package,
        whose: &str,
        state: &CentreState,
        reason: &str,
        direction: Direction,
    ) -> Self {
        match package {
            Package::ElementState => Self::ElementStateChange {
                notification_contents: element_state_body(whose, state.value(Aspect::Element), reason),
                direction,
                affected_element_id: whose.into(),
            },
            Package::QueueState => {
                let body = json!({"queueState": {"queueUri": whose, "state": state.value(Aspect::Queue)}});
                Self::QueueStateChange {
                    notification_contents: body.to_string(),
                    queue_id: whose.into(),
                    direction,
                }
            }
            Package::ServiceState | Package::EsrpNotify => Self::ServiceStateChange {
                new_state: state.value(Aspect::Service).into(),
                new_security_posture: state.value(Aspect::SecurityPosture).into(),
                affected_service_identifier: whose.into(),
                direction,
            },
        }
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
    use crate::Registries;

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
