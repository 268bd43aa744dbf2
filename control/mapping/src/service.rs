//! Which map answers for a service, and which stands in where that one has no centre.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use bluelight_classifier::{Class, Country, Rules, ServiceUrn};

use crate::address_code;

const RFC_5031: &str = "urn:service:";

/// The responders of `urn:emergency:service:responder`, and what a caller would ask for to reach them.
const RESPONDERS: [(&str, &str); 6] = [
    ("police", "police"),
    ("fire", "fire"),
    ("ems", "ambulance"),
    ("coast_guard", "marine"),
    ("mountain_rescue", "mountain"),
    ("poison_control", "poison"),
];

fn urn(path: &str) -> Option<ServiceUrn> {
    format!("{RFC_5031}{path}").parse().ok()
}

/// The service that a caller who dials `number` asks for.
pub fn dialled(number: &str, rules: &Rules) -> Option<ServiceUrn> {
    let is_number = !number.is_empty() && number.bytes().all(|byte| byte.is_ascii_digit());
    let request = is_number.then(|| format!("INVITE tel:{number} SIP/2.0\r\n\r\n"))?;
    rules.judge(request.as_bytes(), [0; 4].into())?.service
}

/// The numbers of the country that has address codes, whose tables name services by number.
fn national_numbers() -> impl Iterator<Item = (&'static str, ServiceUrn)> {
    address_code::COUNTRY.parse().into_iter().flat_map(Country::numbers)
}

/// What a number means in the country that has address codes, whichever dial plan is in force.
pub fn of_national_number(number: &str) -> Option<ServiceUrn> {
    national_numbers().find(|(known, _)| *known == number).map(|(_, service)| service)
}

/// The ambulance service, then the number and the service of the fire offices that give it too.
pub(crate) static SHARED_OFFICE: LazyLock<Option<(ServiceUrn, (&str, ServiceUrn))>> =
    LazyLock::new(|| urn("sos.ambulance").zip(national_numbers().find(|(_, it)| it.path() == "sos.fire")));

/// The name under which a service's map is kept. NENA's names for the general service mean
/// `urn:service:sos`, and a test call maps like the real one (RFC 6881, section 15).
pub fn canonical(service: ServiceUrn) -> ServiceUrn {
    let real = service.path().strip_prefix("test.").and_then(urn);
    match service.path() {
        "sos" | "sos.psap" | "test" | "test.psap" => ServiceUrn::SOS,
        _ => real.map_or(service, canonical),
    }
}

/// The services one level below `asked`, or else the top-level ones, in the namespace of `asked`.
pub(crate) fn directly_below(
    known: impl Iterator<Item = ServiceUrn>,
    asked: Option<ServiceUrn>,
) -> BTreeSet<ServiceUrn> {
    let in_other_namespace = asked.filter(|asked| !asked.as_str().starts_with(RFC_5031));
    let below = in_other_namespace.or(asked.map(canonical));
    // The general service is kept as `urn:service:sos`, but there it is called `sos.psap`.
    let general = in_other_namespace.and_then(|asked| format!("{asked}.psap").parse().ok());
    let general = general.filter(|general| canonical(*general) == ServiceUrn::SOS);
    let renamed = known.map(|service| general.filter(|_| service == ServiceUrn::SOS).unwrap_or(service));
    let lineage = renamed.flat_map(|service| std::iter::successors(Some(service), ServiceUrn::parent));
    lineage.filter(|service| service.parent() == below).collect()
}

/// Whether it is `responder.psap`, which finds an agency's PSAP for a transfer. The registries draft forbids
/// routing an emergency call with it.
pub fn finds_an_agency(service: ServiceUrn) -> bool {
    let mut lineage = std::iter::successors(Some(canonical(service)), ServiceUrn::parent);
    lineage.any(|service| service.path() == "responder.psap")
}

/// Checks a service that the configuration or a rule names for routing calls by.
pub fn check_routable(service: ServiceUrn) -> Result<ServiceUrn, String> {
    if finds_an_agency(service) {
        return Err(format!("{service} must not be used to route an emergency call: use urn:service:sos"));
    }
    Ok(service)
}

/// The service to route a call by.
pub fn for_call(service: ServiceUrn) -> ServiceUrn {
    if finds_an_agency(service) { ServiceUrn::SOS } else { canonical(service) }
}

/// Whether a centre of the service `mapped` gives the one that was `asked` for, and doesn't just stand in.
pub fn is_given_by(asked: ServiceUrn, mapped: ServiceUrn) -> bool {
    canonical(asked) == mapped || asked_as(canonical(asked)) == Some(mapped)
}

/// The services to try, best first: the service, then each one's configured fall-back or else its parent.
/// Every emergency service ends at `urn:service:sos`.
pub(crate) fn chain(service: ServiceUrn, fallbacks: &BTreeMap<ServiceUrn, ServiceUrn>) -> Vec<ServiceUrn> {
    let mut chain = Vec::new();
    let mut next = Some(canonical(service));
    while let Some(service) = next.filter(|service| !chain.contains(service)) {
        chain.push(service);
        let configured = fallbacks.get(&service).map(|other| canonical(*other));
        let configured = configured.filter(|other| !chain.contains(other) && !finds_an_agency(*other));
        next = configured.or_else(|| asked_as(service)).or_else(|| service.parent().map(canonical));
    }
    if service.class() != Class::Normal && !chain.contains(&ServiceUrn::SOS) {
        chain.push(ServiceUrn::SOS);
    }
    chain
}

/// A caller's name for a responder.
fn asked_as(service: ServiceUrn) -> Option<ServiceUrn> {
    let responder = service.path().strip_prefix("responder.")?;
    RESPONDERS.iter().find(|(name, _)| *name == responder).and_then(|(_, name)| urn(&format!("sos.{name}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paths(service: &str, fallbacks: &[(&str, &str)]) -> String {
        let fallbacks = fallbacks.iter().map(|(from, to)| (urn(from).unwrap(), urn(to).unwrap())).collect();
        let chain = chain(for_call(service.parse().unwrap()), &fallbacks);
        chain.iter().map(ServiceUrn::path).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_service_falls_back_through_its_parents() {
        assert_eq!(paths("urn:service:test.sos.fire.forest", &[]), "sos.fire.forest sos.fire sos");
        assert_eq!(paths("urn:nena:service:sos.psap", &[]), "sos");
        assert_eq!(
            paths("urn:emergency:service:responder.ems.air", &[]),
            "responder.ems.air responder.ems sos.ambulance sos"
        );
        assert_eq!(paths("urn:emergency:service:responder.psap", &[]), "sos");
        assert_eq!(paths("urn:service:counseling.children", &[]), "counseling.children counseling");
    }

    #[test]
    fn no_fall_back_leads_to_an_agency() {
        let agency = "urn:emergency:service:responder.psap".parse().unwrap();
        let gas = urn("sos.gas").unwrap();
        assert_eq!(chain(gas, &[(gas, agency)].into()), [gas, ServiceUrn::SOS]);
    }

    #[test]
    fn configured_fall_backs_come_first_and_cannot_loop() {
        let fallbacks = [("sos.gas", "sos.fire"), ("sos.fire", "sos.gas"), ("sos", "sos.police")];
        assert_eq!(paths("urn:service:sos.gas", &fallbacks), "sos.gas sos.fire sos sos.police");
    }
}
