//! What counts, by the request alone.

use std::fs;

use bluelight_classifier::dial::LocalDialling;
use bluelight_classifier::{CallerId, Class, Country, Reason, RuleSettings, Rules, Verdict};
use bluelight_testkit::corpus;
use bluelight_testkit::sip::{ordinary, request, with_header};

use crate::rig::{CALLER, at, settings};

fn judge(rules: &Rules, message: &str) -> Verdict {
    rules.judge(message.as_bytes(), at(CALLER).ip()).unwrap()
}

/// The service's labels, or `-` for an ordinary call.
fn service(rules: &Rules, message: &str) -> String {
    judge(rules, message).service.map_or("-".to_owned(), |service| service.path().to_owned())
}

#[track_caller]
fn check(settings: &RuleSettings, cases: &[(&str, &str)]) {
    let rules = Rules::new(settings);
    for (uri, expected) in cases {
        assert_eq!(service(&rules, &request("INVITE", uri, "c")), *expected, "{uri}");
        assert_eq!(
            service(&rules, &with_header(&ordinary("c"), &format!("To: \"A\" <{uri}>"))),
            *expected,
            "To: {uri}"
        );
    }
}

#[test]
fn every_shared_case_holds() {
    let Some(path) = corpus("../cases/dialled.tsv") else { return };
    let table = fs::read_to_string(path).unwrap();
    let rows: Vec<Vec<&str>> = table
        .lines()
        .filter(|line| !line.starts_with('#'))
        .skip(1)
        .map(|line| line.split('\t').collect())
        .collect();
    assert!(rows.len() > 60);
    for row in rows {
        let [country, trusted, method, uri, header, class, service] = row[..] else { panic!("{row:?}") };
        let rules =
            Rules::new(&settings(country.trim_matches('-'), if trusted == "yes" { "any" } else { "" }));
        let message = request(method, uri, "c");
        let verdict = judge(&rules, &if header == "-" { message } else { with_header(&message, header) });
        assert_eq!(verdict.class.name(), class, "{row:?}");
        assert!(service == "-" || verdict.service == service.parse().ok(), "{row:?}");
    }
}

#[test]
fn services_are_named_in_many_ways() {
    check(
        &settings("", ""),
        &[
            ("urn:service:sos.country-specific.kr.117", "sos.country-specific.kr.117"),
            ("SIPS:urn%3Aservice%3Asos.police@host", "sos.police"),
            ("%75rn:service:sos", "sos"),
            ("urn:NENA:service:responder:police:federal", "responder.police.federal"),
            ("urn:nena:service:test.psap", "test.psap"),
            ("sip:SOS@host", "sos"),
            ("sip:%73os;x=1@host", "sos"),
            ("sip:sos.smith@host", "-"),
            ("sip:s.o.s@host", "-"),
            ("sip:sos.example.net", "-"),
            ("urn:service:sosa.fire", "-"),
            ("urn:emergency:service:agencyLocator", "-"),
            ("urn:urn-7:3gpp-service.sos", "-"),
        ],
    );
}

#[test]
fn numbers_are_written_in_many_ways() {
    check(
        &settings("JP", ""),
        &[
            ("TEL:(1)1.0", "sos.police"),
            ("sip:%2B81-119;npdi@host", "sos.fire"),
            ("sip:118:password@host", "sos.marine"),
            ("sip:110%23@host", "sos.police"),
            ("sip:112", "sos"),
            ("tel:+49112", "sos"),
            ("tel:+112", "sos"),
            ("tel:184-112", "sos"),
            ("tel:+49110", "-"),
            ("tel:184186110", "-"),
            ("sip:110%230@host", "-"),
            ("sip:1.1.0", "-"),
            ("sip:110a@host", "-"),
            ("mailto:112@host", "-"),
        ],
    );
    check(&settings("ZA", ""), &[("tel:10111", "sos.police"), ("sip:10.1.1.1:5060", "-")]);
    check(&settings("NO DE", ""), &[("tel:110", "sos"), ("tel:112", "sos"), ("tel:113", "sos.ambulance")]);
    check(
        &settings("FR CH ES", ""),
        &[("tel:116000", "-"), ("tel:115", "-"), ("tel:143", "-"), ("tel:016", "-")],
    );
}

#[test]
fn japans_prefixes_are_reported() {
    let rules = Rules::new(&settings("JP", ""));
    for (uri, caller_id) in [
        ("tel:184110", Some(CallerId::Withheld)),
        ("tel:186110", Some(CallerId::Presented)),
        ("tel:110", None),
    ] {
        let verdict = judge(&rules, &request("INVITE", uri, "c"));
        assert_eq!((verdict.number.unwrap().as_str(), verdict.caller_id), ("110", caller_id));
    }
    check(&settings("DE", ""), &[("tel:184110", "-")]);
}

#[test]
fn operators_add_numbers_prefixes_and_routing_numbers() {
    let urn = |name: &str| format!("urn:service:{name}").parse().unwrap();
    let dialling = LocalDialling {
        numbers: [("2222", "sos.fire"), ("110", "counseling")]
            .map(|(number, name)| (number.parse().unwrap(), urn(name)))
            .into(),
        outside_line_prefixes: vec!["9".parse().unwrap(), "*67".parse().unwrap()],
        routing_numbers: [("030CCxx".parse().unwrap(), urn("sos.police"))].into(),
        roamers_dial_any_country: false,
    };
    check(
        &RuleSettings { dialling, ..settings("DE", "") },
        &[
            ("tel:2222", "sos.fire"),
            ("tel:9-2222", "sos.fire"),
            ("tel:9911", "sos"),
            ("sip:*67112@host", "sos"),
            ("sip:030cc01@host", "sos.police"),
            ("tel:110", "-"),
            ("tel:99112", "-"),
        ],
    );
    check(&settings("US", ""), &[("tel:9911", "-")]);
}

#[test]
fn roamers_follow_the_dialled_number_method() {
    let from_germany = "P-Asserted-Identity: \"A, B\" <sip:a@example.net>, <tel:+49-30-12345678>";
    let from_japan = "From: <sip:440101234567890@ims.mnc010.mcc440.3gppnetwork.org>;tag=1";
    for (here, any_country, identity, number, expected) in [
        ("JP", false, from_germany, "110", "sos.police"),
        ("JP", false, from_germany, "119", "sos.fire"),
        ("NO", false, from_germany, "110", "sos"),
        ("US", false, from_japan, "118", "sos"),
        ("IT", false, from_japan, "118", "sos"),
        ("US", false, from_japan, "999", "-"),
        ("US", true, from_japan, "999", "sos"),
        ("JP", true, from_japan, "999", "-"),
        ("US", true, "From: <sip:a@example.net>", "999", "-"),
        ("JP", false, "From: <tel:+12025550143>", "933", "-"),
        ("CA", true, "From: <tel:+14165550143>", "311", "-"),
    ] {
        let mut settings = settings(here, "");
        settings.dialling.roamers_dial_any_country = any_country;
        let message = with_header(&request("INVITE", &format!("tel:{number}"), "c"), identity);
        assert_eq!(service(&Rules::new(&settings), &message), expected, "{number} in {here}, {identity}");
    }
    let both = with_header(&with_header(&request("INVITE", "tel:118", "c"), from_japan), from_germany);
    assert_eq!(service(&Rules::new(&settings("US", "")), &both), "-");
}

#[test]
fn header_claims_count_only_from_trusted_sources() {
    let settings =
        |trusted| RuleSettings { priority_namespaces: vec!["mcpttq".to_owned()], ..settings("", trusted) };
    let (trusting, wary) = (Rules::new(&settings("192.0.2.0/24")), Rules::new(&settings("192.0.3.0/24")));
    for (header, class) in [
        ("PRIORITY :\r\n Emergency", Class::Emergency),
        ("Resource-Priority: ets.0\r\nResource-Priority: ESNET.0", Class::Emergency),
        ("Resource-Priority: esnet.0\r\nPriority: psap-callback", Class::Callback),
        (
            "Call-Info: <urn:emergency:uid:callid:1:a>;purpose=emergency-CallId\r\nPriority: psap-callback",
            Class::Callback,
        ),
        ("Resource-Priority: dsn.flash,\r\n\tmcpttq.3", Class::Priority),
        ("P-Asserted-Identity: <sip:a@h>\r\nP-Asserted-Identity: <tel:+1;cpc=priority>", Class::Priority),
        ("From: <sip:+1;CPC=emergency@h>;tag=1", Class::Emergency),
        ("Call-Info: <http://h/a,b>;purpose=icon, <urn:x>;purpose=\"emergency-source\"", Class::Emergency),
        ("Call-Info: <cid:a@h>;purpose=EmergencyCallData.cap", Class::Normal),
        ("Call-Info: <http://h/;purpose=emergency-CallId>;purpose=icon", Class::Normal),
        ("From: \";cpc=emergency\" <sip:a@h>;tag=1", Class::Normal),
        ("Resource-Priority: esnetx.1, xets.0", Class::Normal),
    ] {
        let message = with_header(&ordinary("c"), header);
        assert_eq!(judge(&trusting, &message).class, class, "{header}");
        let reason = if class == Class::Normal { Reason::NoEvidence } else { Reason::UntrustedClaim };
        assert_eq!(judge(&wary, &message), Verdict { reason, ..Verdict::NORMAL }, "{header}");
    }
    let test = with_header(&request("INVITE", "urn:service:test.sos", "c"), "Resource-Priority: esnet.1");
    assert_eq!(judge(&trusting, &test).class, Class::Test);
}

#[test]
fn only_a_contact_uri_makes_an_emergency_registration() {
    for (method, contact, class) in [
        ("REGISTER", "m: <sip:a@h>, \"B\" <sip:b@h;transport=tcp;SOS>;expires=9", Class::Emergency),
        ("REGISTER", "Contact: <sip:a@h>;sos", Class::Normal),
        ("REGISTER", "Contact: sip:a@h;sos", Class::Normal),
        ("OPTIONS", "Contact: <sip:a@h;sos>", Class::Normal),
    ] {
        assert_eq!(
            judge(&Rules::default(), &with_header(&request(method, "sip:h", "c"), contact)).class,
            class,
            "{contact}"
        );
    }
}

#[test]
fn the_table_has_every_number_with_a_service_in_the_android_list() {
    let Some(path) = corpus("numbers/eccdata.txt") else { return };
    let quoted = |text: &str| text.split('"').nth(1).unwrap().to_owned();
    let mut checked = 0;
    for block in fs::read_to_string(path).unwrap().split("iso_code:").skip(1) {
        let country: Country = quoted(block).parse().unwrap();
        for entry in block.split("phone_number:").skip(1).filter(|entry| !entry.contains("TYPE_UNSPECIFIED"))
        {
            assert!(country.numbers().any(|(number, _)| number == quoted(entry)), "{country} {entry}");
            checked += 1;
        }
    }
    assert!(checked > 400);
}
