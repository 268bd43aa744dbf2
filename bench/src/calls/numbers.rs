//! What callers may dial. A test call must never reach a real centre, and this is the one place that sees to it.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{anyhow, ensure};
use bluelight_classifier::{Class, Country, RuleSettings, Rules, ServiceUrn};
use bluelight_sip::Uri;

use crate::traffic::{Call, DOMAIN, Dialled, Kind, uri_of};

/// RFC 6881 section 15: it is routed as `urn:service:sos` is, and reaches no call taker.
const TEST_URN: &str = "urn:service:test.sos";

/// Whether emergency calls keep the scenario's numbers, and whom ordinary calls ring.
#[derive(Clone, Debug)]
pub struct Numbers {
    /// Why real numbers may be dialled, if they may.
    permission: Option<&'static str>,
    callee: Option<String>,
}

impl Numbers {
    /// For the lab's namespaces, which have no route out.
    pub const IN_THE_LAB: Self = Self { permission: Some("the lab has no way out"), callee: None };

    /// For a user who has asked for real numbers.
    pub const ALLOWED: Self = Self { permission: Some("--allow-real-numbers is given"), callee: None };

    /// For frames that leave by an interface, whatever address they bear.
    pub const TEST_ONLY: Self = Self { permission: None, callee: None };

    /// For a socket to `target`. Only loopback counts: no other address shows what lies behind it.
    pub fn towards(target: IpAddr) -> Self {
        let permission = target.to_canonical().is_loopback().then_some("the target is on loopback");
        Self { permission, callee: None }
    }

    /// Has ordinary calls ring this number or URI. Unless real numbers may be dialled, it must be an emergency
    /// neither by `rules` nor in any country.
    pub fn with_callee(self, callee: &str, rules: &Rules) -> anyhow::Result<Self> {
        let callee = Dialled::try_from(callee.to_owned()).map_err(|fault| anyhow!(fault))?.0;
        if self.permission.is_none() {
            let everywhere =
                Rules::new(&RuleSettings { countries: Country::all().collect(), ..Default::default() });
            let is_harmless = |rules: &Rules| {
                readings(&uri_of(&callee, DOMAIN)).iter().all(|uri| {
                    let request = format!("INVITE {uri} SIP/2.0\r\n\r\n");
                    let verdict = rules.judge(request.as_bytes(), Ipv4Addr::UNSPECIFIED.into());
                    verdict.is_some_and(|verdict| verdict.class != Class::Emergency)
                })
            };
            ensure!(
                is_harmless(rules) && is_harmless(&everywhere),
                "--callee {callee} is an emergency number in some country, perhaps after a prefix, and could reach a real centre: choose another"
            );
        }
        Ok(Self { callee: Some(callee), ..self })
    }

    /// Whether emergency calls keep the scenario's numbers.
    pub fn are_real(&self) -> bool {
        self.permission.is_some()
    }

    /// What emergency calls dial and why, for the user.
    pub fn notice(&self) -> String {
        match self.permission {
            Some(reason) => format!("Emergency calls dial real emergency numbers and URNs, since {reason}."),
            None => format!(
                "Emergency calls go to the test URN, {TEST_URN}, since the target is beyond loopback and the lab. \
                 --allow-real-numbers would dial the scenario's own."
            ),
        }
    }

    /// The Request-URI and the To of a call's INVITE.
    pub(super) fn uri(&self, call: &Call, domain: &str) -> String {
        let dialled = match (call.kind(), &self.callee) {
            (Kind::Call, Some(callee)) => callee.into(),
            (Kind::Call, None) => call.dialled(),
            _ if self.are_real() => call.dialled(),
            _ => test_urn(&call.dialled()),
        };
        uri_of(&dialled, domain)
    }
}

/// A URI, and what is left of it once a switch has taken off a code such as `*31#`, or the digit for an outside line.
fn readings(uri: &str) -> Vec<String> {
    let number = Uri::parse(uri).and_then(|uri| uri.subscriber()).unwrap_or_default();
    let after_code = match number.rsplit_once('#') {
        Some((_, rest)) => rest,
        None => number.strip_prefix('*').and_then(|rest| rest.get(2..)).unwrap_or(&number),
    };
    let numbers = [Some(after_code), after_code.strip_prefix(['0', '8', '9'])].into_iter().flatten();
    let is_number = |rest: &&str| !rest.is_empty() && rest.bytes().all(|byte| byte.is_ascii_digit());
    numbers.filter(is_number).map(|rest| uri_of(rest, DOMAIN)).chain([uri.to_owned()]).collect()
}

/// The test URN of the same service, where what was dialled names one.
fn test_urn(dialled: &str) -> Cow<'static, str> {
    let urn = ServiceUrn::parse(dialled.as_bytes());
    match urn.as_ref().and_then(|urn| urn.path().trim_start_matches("test.").strip_prefix("sos.")) {
        Some(service) => format!("{TEST_URN}.{service}").into(),
        None => TEST_URN.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_was_dialled_becomes_a_test_urn() {
        for (dialled, service) in [
            ("112", ""),
            ("tel:911", ""),
            ("sip:sos@psap.example.net", ""),
            ("URN:Service:SOS.fire", ".fire"),
            ("urn:service:test.sos.police", ".police"),
            ("urn:service:sos.fire@psap.example.net", ".fire"),
            ("urn:emergency:service:responder.police", ""),
        ] {
            assert_eq!(test_urn(dialled), format!("{TEST_URN}{service}"));
        }
    }

    #[test]
    fn only_loopback_gets_real_numbers_unasked() {
        let are_real = |address: &str| Numbers::towards(address.parse().unwrap()).are_real();
        assert!(["127.0.0.1", "127.8.9.1", "::1", "::ffff:127.0.0.1"].into_iter().all(are_real));
        assert!(
            !["10.0.0.1", "192.0.2.2", "198.18.0.1", "169.254.0.1", "fe80::1", "::"]
                .into_iter()
                .any(are_real)
        );
    }

    #[test]
    fn ordinary_calls_cannot_be_aimed_at_an_emergency_number() {
        let aim = |callee| Numbers::TEST_ONLY.with_callee(callee, &Rules::default());
        for callee in
            ["112", "999", "119", "tel:9-1-1", "sip:%31%31%30@example.net", "urn:service:sos.fire", "a>b"]
        {
            assert!(aim(callee).is_err(), "{callee}");
        }
        for after_a_prefix in
            ["9911", "0112", "sip:8999@example.net", "*31#112", "#31#112", "*67911", "*679911"]
        {
            assert!(aim(after_a_prefix).is_err(), "{after_a_prefix}");
        }
        for callee in ["+12025550100", "sip:echo@example.net", "2112", "*43", "0312340119"] {
            assert!(aim(callee).is_ok(), "{callee}");
        }
    }
}
