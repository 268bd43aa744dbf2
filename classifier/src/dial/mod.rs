//! Which numbers and URIs are emergency calls, here and for roamers.

mod automaton;
mod country;
mod digits;
mod home;
mod trie;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use automaton::Transitions;
pub use country::{Country, UnknownCountry};
pub use digits::{DialString, NotANumber, Number, NumberPattern};

use crate::service_urn::EVERYWHERE;
use crate::sip::{Message, Uri};
use crate::{Class, ServiceUrn};
use digits::{Keys, leading_digits};
use trie::Trie;

/// What a prefix before the number asked for, as Japan's 184 and 186 do.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CallerId {
    /// Hide the caller's number.
    Withheld,
    /// Show it, even if the subscriber normally hides it.
    Presented,
}

/// What an operator adds to the countries' numbers.
#[derive(Clone, Debug, Default)]
pub struct LocalDialling {
    /// More numbers, or another service for a known one. A service outside the emergency and test trees
    /// takes a number out.
    pub numbers: BTreeMap<DialString, ServiceUrn>,
    /// Keys that may come before any emergency number, such as a PBX's 9.
    pub outside_line_prefixes: Vec<DialString>,
    /// What carriers translate emergency numbers into.
    pub routing_numbers: BTreeMap<NumberPattern, ServiceUrn>,
    /// Whether a roamer's call to any country's emergency number counts.
    pub roamers_dial_any_country: bool,
}

/// An emergency or test service that a URI asks for.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Dialled {
    /// The service to route to.
    pub service: ServiceUrn,
    /// The number, unless the URI named the service.
    pub number: Option<Number>,
    /// What a prefix asked for.
    pub caller_id: Option<CallerId>,
    /// The caller's home country, where it decided the service.
    pub roaming_from: Option<Country>,
}

impl Dialled {
    fn service(service: ServiceUrn) -> Self {
        Self { service, number: None, caller_id: None, roaming_from: None }
    }
}

/// One way to dial a number that is an emergency number somewhere.
#[derive(Clone, Debug)]
struct Spelling {
    keys: String,
    number: Number,
    caller_id: Option<CallerId>,
    /// What the number means in the countries served.
    here: Option<ServiceUrn>,
}

/// The numbers of the countries served, the operator's own, and every other country's for roamers.
#[derive(Clone, Debug)]
pub struct DialPlan {
    countries: Vec<Country>,
    spellings: Trie<Spelling>,
    /// The keys in the longest of them. Most ordinary numbers have more.
    longest: usize,
    routing_numbers: Vec<(NumberPattern, ServiceUrn)>,
    roamers_dial_any_country: bool,
}

impl DialPlan {
    /// The plan of a network that serves `countries`.
    pub fn new(countries: &[Country], local: &LocalDialling) -> Self {
        let meanings = meanings(countries, local);
        let mut spellings = BTreeMap::new();
        // Plainer spellings come first and stay, unless they mean nothing here and a later one does.
        let mut spell = |prefix: &str, number: &str, caller_id, here: Option<ServiceUrn>| {
            let keys = [prefix, number].concat();
            if spellings.get(&keys).is_none_or(|old: &Spelling| old.here.is_none() && here.is_some()) {
                let number = number.bytes().collect();
                spellings.insert(keys.clone(), Spelling { keys, number, caller_id, here });
            }
        };
        let lines = local.outside_line_prefixes.iter().map(|prefix| prefix.0.as_str());
        for line in [""].into_iter().chain(lines) {
            meanings.iter().for_each(|(number, here)| spell(line, number, None, *here));
            for (prefix, caller_id) in countries.iter().flat_map(|country| country.caller_id_prefixes()) {
                for (number, here) in meanings.iter().filter(|(_, here)| here.is_some()) {
                    spell(&[line, prefix].concat(), number, Some(caller_id), *here);
                }
            }
        }
        // Phones and gateways that force every number into international form.
        for (number, here) in meanings.iter().filter(|(_, here)| here.is_some()) {
            let own = local.numbers.keys().any(|own| own.0 == *number);
            for country in Country::all() {
                let national = own || country.numbers().any(|(known, _)| known == *number);
                if EVERYWHERE.contains(number) || (national && countries.contains(&country)) {
                    spell(&["+", country.calling_code()].concat(), number, None, *here);
                }
            }
        }
        meanings
            .iter()
            .filter(|(_, here)| here.is_some())
            .for_each(|(number, here)| spell("+", number, None, *here));

        Self {
            countries: countries.to_vec(),
            longest: spellings.keys().map(String::len).max().unwrap_or(0),
            spellings: Trie::new(spellings),
            routing_numbers: local.routing_numbers.clone().into_iter().collect(),
            roamers_dial_any_country: local.roamers_dial_any_country,
        }
    }

    /// The countries served.
    pub fn countries(&self) -> &[Country] {
        &self.countries
    }

    /// Every string of keys that is an emergency call whoever dials it.
    pub fn emergency_spellings(&self) -> impl Iterator<Item = &str> {
        let emergency =
            |spelling: &&Spelling| spelling.here.is_some_and(|here| here.class() == Class::Emergency);
        self.spellings.values().filter(emergency).map(|spelling| spelling.keys.as_str())
    }

    /// The emergency or test service that `uri`, which is part of `message`, asks for.
    #[inline(always)]
    pub fn read(&self, uri: Uri, message: &Message) -> Option<Dialled> {
        let target = uri.after_scheme();
        let may_be_named = matches!(target.first()? | 0x20, b'u' | b's' | b'%');
        let spelling =
            if leading_digits(target) > self.longest { None } else { self.spellings.get(Keys::new(target)) };
        if !may_be_named && spelling.is_none() && self.routing_numbers.is_empty() {
            return None;
        }
        self.read_closely(uri, spelling, message)
    }

    #[inline(never)]
    fn read_closely(&self, uri: Uri, spelling: Option<&Spelling>, message: &Message) -> Option<Dialled> {
        if let Some(service) = named_service(uri) {
            return Some(Dialled::service(service));
        }
        let keys = Keys::new(uri.after_scheme());
        // `sip:10.1.1.1` is a host, but `sip:911` can only be a number that lacks one.
        if uri.user().is_none() && uri.host().contains(&b'.') {
            return None;
        }
        let dialled = spelling.and_then(|spelling| self.roam(spelling, message)).or_else(|| {
            let (_, service) =
                self.routing_numbers.iter().find(|(pattern, _)| pattern.matches(keys.clone()))?;
            Some(Dialled { number: Some(keys.collect()), ..Dialled::service(*service) })
        });
        dialled.filter(|dialled| dialled.service.class() != Class::Normal)
    }

    /// The dialled number method of 3GPP: a number whose meaning is in doubt goes to the general centre.
    fn roam(&self, spelling: &Spelling, message: &Message) -> Option<Dialled> {
        let number = spelling.number.as_str();
        let home =
            home::home_country(message).filter(|&home| !self.countries.iter().any(|here| here.may_be(home)));
        let at_home =
            home.and_then(|home| meaning(home, number)).filter(|home| home.class() == Class::Emergency);
        let (service, roaming_from) = match (spelling.here, at_home) {
            (Some(here), Some(at_home)) if here != at_home => (ServiceUrn::SOS, home),
            (Some(here), _) => (here, None),
            (None, Some(_)) => (ServiceUrn::SOS, home),
            (None, None) if self.roamers_dial_any_country && home.is_some() => (ServiceUrn::SOS, home),
            (None, None) => return None,
        };
        Some(Dialled { service, number: Some(spelling.number), caller_id: spelling.caller_id, roaming_from })
    }
}

/// A service URN, also one wrapped in a SIP URI, or the user `sos`.
fn named_service(uri: Uri) -> Option<ServiceUrn> {
    let user = || uri.user().filter(|user| Keys::new(user).eq(*b"sos") && !user.contains(&b'.'));
    let service = ServiceUrn::parse(uri.after_scheme()).or_else(|| user().map(|_| ServiceUrn::SOS))?;
    (service.class() != Class::Normal).then_some(service)
}

fn meaning(country: Country, number: &str) -> Option<ServiceUrn> {
    let own = country.numbers().find_map(|(known, service)| (known == number).then_some(service));
    own.or_else(|| EVERYWHERE.contains(&number).then_some(ServiceUrn::SOS))
}

/// Every emergency number in the world, and what it means in `countries`.
fn meanings<'a>(countries: &[Country], local: &'a LocalDialling) -> BTreeMap<&'a str, Option<ServiceUrn>> {
    let world =
        Country::all().flat_map(Country::numbers).filter(|(_, service)| service.class() == Class::Emergency);
    let mut meanings: BTreeMap<&str, _> = world.map(|(number, _)| (number, None)).collect();
    for (number, service) in countries.iter().flat_map(|country| country.numbers()) {
        let here = meanings.entry(number).or_default();
        let agreed = here.is_none_or(|other| other == service);
        *here = Some(if agreed { service } else { ServiceUrn::SOS });
    }
    for number in EVERYWHERE {
        let disputed = countries.iter().any(|&country| meaning(country, number) == Some(ServiceUrn::SOS));
        let here = meanings.entry(number).or_default();
        *here = here.filter(|_| !disputed).or(Some(ServiceUrn::SOS));
    }
    meanings.extend(local.numbers.iter().map(|(number, service)| (number.0.as_str(), Some(*service))));
    meanings
}
