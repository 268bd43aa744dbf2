//! Which map answers for a service, and which stands in where that one has no centre.

use std::collections::BTreeMap;

use bluelight_classifier::{Class, ServiceUrn};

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

/// The name under which a service's map is kept. NENA's names for the general service mean
/// `urn:service:sos`, and a test call maps like the real one (RFC 6881, section 15).
pub fn canonical(service: ServiceUrn) -> ServiceUrn {
    let real = service.path().strip_prefix("test.").and_then(urn);
    match service.path() {
        "sos" | "sos.psap" | "test" | "test.psap" => ServiceUrn::SOS,
        _ => real.map_or(service, canonical),
    }
}

/// The service to route a call by. `responder.psap` finds an agency's PSAP for a transfer, and the
/// registries draft forbids routing an emergency call with it.
pub fn for_call(service: ServiceUrn) -> ServiceUrn {
    let finds_an_agency =
        std::iter::successors(Some(service), ServiceUrn::parent).any(|s| s.path() == "responder.psap");
    if finds_an_agency { ServiceUrn::SOS } else { canonical(service) }
}

/// The services to try, best first: the service, then each one's configured fall-back or else its parent.
/// Every emergency service ends at `urn:service:sos`.
pub(crate) fn chain(service: ServiceUrn, fallbacks: &BTreeMap<ServiceUrn, ServiceUrn>) -> Vec<ServiceUrn> {
    let mut chain = Vec::new();
    let mut next = Some(canonical(service));
    while let Some(service) = next.filter(|service| !chain.contains(service)) {
        chain.push(service);
        let configured =
            fallbacks.get(&service).copied().map(canonical).filter(|other| !chain.contains(other));
        next = configured.or_else(|| broader(service));
    }
    if service.class() != Class::Normal && !chain.contains(&ServiceUrn::SOS) {
        chain.push(ServiceUrn::SOS);
    }
    chain
}

fn broader(service: ServiceUrn) -> Option<ServiceUrn> {
    let responder = service.path().strip_prefix("responder.");
    match RESPONDERS.iter().find(|(name, _)| Some(*name) == responder) {
        Some((_, asked_as)) => urn(&format!("sos.{asked_as}")),
        None => service.parent().map(canonical),
    }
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
    fn configured_fall_backs_come_first_and_cannot_loop() {
        let fallbacks = [("sos.gas", "sos.fire"), ("sos.fire", "sos.gas"), ("sos", "sos.police")];
        assert_eq!(paths("urn:service:sos.gas", &fallbacks), "sos.gas sos.fire sos sos.police");
    }
}
