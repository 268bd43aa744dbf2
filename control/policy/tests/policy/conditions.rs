//! Each condition, true and false, and negated.

use std::sync::Arc;

use bluelight_mapping::LocationSource;
use bluelight_policy::{Call, States};
use serde_json::{Value, json};

use crate::fixture::*;

const BODY: &str = "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\nm=audio 9 RTP/AVP 0\r\na=hlang-send:es-MX en\r\n\
    m=video 0 RTP/AVP 31\r\nm=text 9 RTP/AVP 98\r\n--b\r\nContent-Type: application/EmergencyCallData.eCall.MSD\r\n\r\nx\r\n--b--";

fn sample() -> Call {
    let headers = vec![
        ("Via", "SIP/2.0/UDP sbc.carrier.example:5060;branch=z9hG4bK1"),
        ("From", "\"A <b\" <sip:+15550100;verstat=TN-Validation-Passed@h>;tag=1"),
        ("To", "<sip:911@h"),
        ("Route", "<sip:queue@esrp.example;lr>"),
        ("Resource-Priority", "ets.0, esnet.1"),
        ("Content-Type", "multipart/mixed;boundary=b"),
    ];
    Call { request: Arc::new(Invite { headers, body: BODY }), ..call("MD") }
}

fn compare(operator: &str, content: &str) -> Value {
    json!({"operator": operator, "content": content})
}

fn header(field: &str, operator: &str, content: &str) -> Value {
    json!({"field": field, "operator": operator, "content": content})
}

fn area(lo: &str) -> Value {
    json!({"location": {"lo": lo, "label": "an area", "lang": "en"}})
}

fn state(member: &str, whose: &str, value: &str) -> Value {
    json!({member: whose, "condition": "EQ", "value": value})
}

#[tokio::test]
async fn each_condition_tells_its_true_case_from_its_false_one() {
    let circle = |radius| area(&format!("<Circle><pos>39.01 -77</pos><radius>{radius}</radius></Circle>"));
    let civic = |name| area(&format!("<civicAddress><country>US</country><A1>{name}</A1></civicAddress>"));
    let ring = |middle: f64, half: f64| {
        let (south, north, west, east) = (middle - half, middle + half, -77. - half, -77. + half);
        format!(
            "<LinearRing><posList>{south} {west} {south} {east} {north} {east} {north} {west} {south} {west}</posList></LinearRing>"
        )
    };
    let polygon =
        |middle, holes: &str| format!("<Polygon><exterior>{}</exterior>{holes}</Polygon>", ring(middle, 1.));
    let hole = format!("<interior>{}</interior>", ring(39., 0.5));
    let cases = [
        (
            "SipHeader",
            header("resource-priority", "EQ", "ESNET.1"),
            header("Resource-Priority", "EQ", "esnet"),
        ),
        ("SipHeader", header("From", "SS", "+1555"), header("Subject", "SS", "+1555")),
        ("SipHeader", header("Geolocation", "IS", "Missing"), header("From", "IS", "missing")),
        ("SipHeader", header("To", "IS", "erroneous"), header("From", "IS", "erroneous")),
        ("CallSource", compare("EQ", "192.0.2.0/24"), compare("NE", "192.0.2.7")),
        ("CallSource", compare("EQ", "SBC.carrier.example"), compare("SS", "other.example")),
        ("RequestUri", compare("EQ", "URN:service:SOS"), compare("SS", "fire")),
        ("IncomingQueue", compare("EQ", "sip:queue@esrp.example"), compare("EQ", "urn:service:sos")),
        ("NormalNextHop", compare("EQ", "sip:own@own.example:5060"), compare("SS", "spare")),
        (
            "CallingNumberVerificationStatus",
            compare("EQ", "TN-Validation-Passed"),
            compare("EQ", "No-TN-Validation"),
        ),
        ("Location", circle(1200), circle(1000)),
        ("Location", civic("md"), civic("VA")),
        (
            "Location",
            area(&format!("<MultiSurface>{}{}</MultiSurface>", polygon(1., ""), polygon(39., ""))),
            area(&polygon(39., &hole)),
        ),
        ("LostServiceUrn", json!({"urn": "urn:service:sos.fire"}), json!({"urn": "urn:service:sos.marine"})),
        (
            "LostServiceUrn",
            json!({"urn": "urn:emergency:service:responder.fire"}),
            json!({"urn": "urn:service:sos.fire.forest"}),
        ),
        (
            "SdpOffer",
            json!({"audio": true, "rtt": true, "text": true, "im": false}),
            json!({"audio": true, "video": true}),
        ),
        ("SdpOffer", json!({"langAudio": ["fr", "es"]}), json!({"langRtt": ["es"]})),
        (
            "MimeBody",
            json!({"mimeList": ["text/plain", "application/EmergencyCallData.eCall.MSD"]}),
            json!({"mimeList": ["text/plain"]}),
        ),
        (
            "TimePeriod",
            json!({"weekdayList": "MO"}),
            json!({"dateStart": "2030-01-01T00:00:00+09:00", "weekdayList": "MO"}),
        ),
        ("QueueState", state("queue", "Normal-NextHop", "Standby"), state("queue", "sip:spare@h", "Standby")),
        (
            "ServiceState",
            state("service", "OWN.example", "partial"),
            state("service", "other.example", "Partial"),
        ),
        (
            "ServiceState",
            state("service", "urn:service:sos", "Partial"),
            state("service", "urn:service:sos.fire", "Partial"),
        ),
        (
            "ElementState",
            state("element", "sip:unheard-of@h", "Normal"),
            state("element", "sip:own@own.example", "Down"),
        ),
        (
            "SecurityPosture",
            state("service", "sip:own@own.example", "Orange"),
            state("service", "own.example", "Red"),
        ),
    ];
    let states = states(&[(
        "own",
        json!({"queueState": "Standby", "serviceState": "Partial", "securityPosture": "Orange"}),
    )]);
    for (name, true_case, false_case) in cases {
        for (mut condition, negation, holds) in
            [(true_case.clone(), false, true), (true_case, true, false), (false_case, false, false)]
        {
            (condition["conditionType"], condition["negation"]) =
                (format!("{name}Condition").into(), negation.into());
            let policies = policy("Origination", None, &[(condition.clone(), route("held")), as_mapped()]);
            let step = plan(&policies, sample()).await.next(&states, None).unwrap();
            assert_eq!(gist(&step).starts_with("held"), holds, "{condition}");
        }
    }
}

#[tokio::test]
async fn an_area_is_text_already_and_the_default_location_is_in_none() {
    let mut condition =
        area("<?xml version='1.0' encoding='ISO-8859-1'?><civicAddress><A1>Zürich</A1></civicAddress>");
    condition["conditionType"] = "LocationCondition".into();
    let policies = policy("Origination", None, &[(condition, route("held")), as_mapped()]);
    for (location_source, holds) in [(LocationSource::Network, true), (LocationSource::Default, false)] {
        let step =
            plan(&policies, Call { location_source, ..call("Zürich") }).await.next(&States::default(), None);
        assert_eq!(gist(&step.unwrap()).starts_with("held"), holds);
    }
}
