//! Whether a condition holds for a call.

use std::net::IpAddr;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::{Decision, LocationSource, Tables, service};
use bluelight_sip::{Address, Host, SipUri, Via, parameter, split_list};
use jiff::Timestamp;

use super::condition::{Condition, Subject, Test, Whose};
use super::name::comparable;
use crate::package::Aspect;
use crate::state::is_at;
use crate::{Call, CentreState, States};

/// Everything that a condition can ask about.
#[derive(Clone, Copy)]
pub(crate) struct Facts<'a> {
    pub call: &'a Call,
    pub states: &'a States,
    pub tables: &'a Tables,
    /// The centres that have failed this call, and so are `Unreachable` for it.
    pub failed: &'a [SipUri],
    /// The mappings of the services that rules name.
    pub mappings: &'a [(ServiceUrn, Decision)],
    /// The mapping that gives the Normal-NextHop.
    pub normal: &'a Decision,
}

impl<'a> Facts<'a> {
    pub fn now(&self) -> Timestamp {
        self.call.time.try_into().unwrap_or_default()
    }

    pub fn normal_next_hop(&self) -> Option<&'a SipUri> {
        self.normal.routes.first().map(|route| &route.uri)
    }

    /// All URIs of the Normal-NextHop.
    pub fn normal_uris(&self) -> Vec<&'a SipUri> {
        self.normal_next_hop().map(|uri| self.uris_of(uri)).unwrap_or_default()
    }

    /// A URI, and then the others of its centre.
    pub fn uris_of<'b>(&self, uri: &'b SipUri) -> Vec<&'b SipUri>
    where
        'a: 'b,
    {
        // A centre that another LoST server gave is in no table.
        let decisions = [self.normal].into_iter().chain(self.mappings.iter().map(|(_, decision)| decision));
        let mapped =
            decisions.flat_map(|decision| &decision.routes).find(|route| route.uri.key() == uri.key());
        let centre = mapped.map(|route| &route.centre).or_else(|| self.tables.centre(uri));
        let others = centre.into_iter().flat_map(|centre| &centre.uris);
        [uri].into_iter().chain(others.filter(|other| other.key() != uri.key())).collect()
    }

    fn mapping(&self, service: ServiceUrn) -> Option<&'a Decision> {
        let (_, decision) = self.mappings.iter().find(|(own, _)| *own == service)?;
        (!decision.is_default()).then_some(decision)
    }

    /// Whether the condition holds. A `LostServiceUrnCondition` that finds a centre makes it the Normal-NextHop.
    pub fn test(&mut self, condition: &Condition) -> bool {
        let request = &self.call.request;
        let holds = match &condition.test {
            Test::Period(period) => period.holds(self.now()),
            Test::Text { subject, substring: true, content } => {
                self.texts(subject).iter().any(|text| text.to_lowercase().contains(&content.to_lowercase()))
            }
            Test::Text { subject, content, .. } => {
                let content = comparable(content);
                self.texts(subject).iter().any(|text| comparable(text) == content)
            }
            Test::HeaderMissing(name) => request.headers(name).is_empty(),
            Test::HeaderErroneous(name) => {
                request.headers(name).iter().any(|value| self.is_erroneous(name, value))
            }
            Test::SourceIn(network) => network.contains(self.call.source),
            // The default location says nothing about this caller.
            Test::Within(_) if self.call.location_source == LocationSource::Default => false,
            Test::Within(area) => self.call.location.as_ref().is_some_and(|location| area.holds(location)),
            Test::Maps(asked) => {
                let own =
                    self.mapping(*asked).filter(|decision| service::is_given_by(*asked, decision.service));
                own.map(|decision| self.normal = decision).is_some()
            }
            Test::Offers(offers) => {
                offers.iter().all(|it| self.call.offers(it.media, &it.languages) == it.wanted)
            }
            Test::HasPart(types) => self.call.parts().iter().any(|part| types.contains(&part.media_type)),
            Test::State { aspect, whose, value } => {
                self.values(*aspect, whose).iter().any(|own| own.eq_ignore_ascii_case(value))
            }
        };
        holds != condition.negated
    }

    fn texts(&self, subject: &Subject) -> Vec<String> {
        let request = &self.call.request;
        match subject {
            // The whole value, each item of a list, and the URI of each.
            Subject::Header(name) => {
                let values = request.headers(name).into_iter();
                let items = values.flat_map(|value| [value.trim()].into_iter().chain(split_list(value)));
                let with_uri =
                    |item| [Some(item), str::contains(item, '<').then(|| Address::parse(item).uri)];
                items.flat_map(with_uri).flatten().map(str::to_owned).collect()
            }
            Subject::Source => {
                let via = request.headers("Via").into_iter().flat_map(split_list).next();
                let host = via.map(|via| match Via::parse(via).sent_by().0 {
                    Host::Address(IpAddr::V6(address)) => format!("[{address}]"),
                    Host::Address(address) => address.to_string(),
                    Host::Name(name) => name.to_owned(),
                });
                [self.call.source.to_string()].into_iter().chain(host).collect()
            }
            Subject::RequestUri => vec![request.uri().to_owned()],
            Subject::IncomingQueue => vec![self.call.queue().to_owned()],
            Subject::NormalNextHop => self.normal_uris().into_iter().map(SipUri::to_string).collect(),
            Subject::Verification => {
                let values =
                    ["P-Asserted-Identity", "From"].into_iter().flat_map(|name| request.headers(name));
                // Senders put it in the user part, after the host, or after the URI.
                let identities = values.flat_map(split_list).map(Address::parse);
                let places = identities.flat_map(|it| it.uri.split('@').chain([it.parameters]));
                places.filter_map(|text| parameter(text, "verstat")).map(str::to_owned).take(1).collect()
            }
        }
    }

    fn is_erroneous(&self, name: &str, value: &str) -> bool {
        let unescaped = value.replace("\\\\", "").replace("\\\"", "");
        let unquoted: String = unescaped.split('"').step_by(2).collect();
        let gave_no_location = name.eq_ignore_ascii_case("Geolocation")
            && matches!(
                self.call.location_source,
                LocationSource::Network | LocationSource::Default | LocationSource::None
            );
        value.trim().is_empty()
            || unescaped.matches('"').count() % 2 == 1
            || unquoted.matches('<').count() != unquoted.matches('>').count()
            || gave_no_location
    }

    /// The states of the centres that a condition names. If nothing is known of any, that is the normal state.
    fn values(&self, aspect: Aspect, whose: &Whose) -> Vec<String> {
        let for_this_call = |key: &str, mut state: CentreState| {
            state.reachable &= !self.failed.iter().any(|uri| uri.key() == key);
            state
        };
        let at = |uri: &SipUri| for_this_call(uri.key(), self.states.get(uri));
        // A centre's state holds at all of its URIs, and it is unreachable only if each is.
        let of = |uri: &SipUri| -> Vec<String> {
            let mut states: Vec<_> = self.uris_of(uri).into_iter().map(at).collect();
            if aspect != Aspect::SecurityPosture && states.iter().any(|state| state.reachable) {
                states.retain(|state| state.reachable || state.out_of_service);
            }
            let values = states.iter().map(|state| state.value(aspect).to_owned());
            values.filter(|value| value != aspect.normal()).collect()
        };
        let values: Vec<String> = match whose {
            Whose::NormalNextHop => self.normal_next_hop().map(of).unwrap_or_default(),
            Whose::Uri(uri) => of(uri),
            Whose::Service(service) => {
                let route = self.mapping(*service).and_then(|decision| decision.routes.first());
                route.map(|route| of(&route.uri)).unwrap_or_default()
            }
            Whose::Named(name) => {
                let failed = self.failed.iter().filter(|uri| is_at(uri.key(), name)).map(at);
                let known = self.states.named(name).map(|(key, state)| for_this_call(key, state.clone()));
                known.chain(failed).map(|state| state.value(aspect).to_owned()).collect()
            }
        };
        if values.is_empty() { vec![aspect.normal().to_owned()] } else { values }
    }
}
