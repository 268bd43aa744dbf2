//! What an emergency services network adds to LoST: identifiers, another time, its own namespace, and both names.

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::settings::Server;
use bluelight_mapping::{Identifiers, Mapper};
use jiff::Timestamp;
use serde_json::json;

use crate::fixture::*;
use crate::web::Web;

/// An area that changes hands in 2990.
fn changing() -> Mapper {
    mapper(&[&geojson(&[
        area("old", [0., 0., 2., 2.], json!({"Expire": "2990-01-01T00:00:00Z"})),
        area("new", [0., 0., 2., 2.], json!({"Effective": "2990-01-01T00:00:00Z"})),
    ])])
}

/// A server with no tables, and the one that it asks.
fn referring_to(far: Mapper) -> (Mapper, Web) {
    let web = Web::start(None);
    web.host(far);
    let near = mapper_with(&[], |settings| {
        settings.lost.servers.extend(Server::at(vec![web.url()]));
        settings.lost.deadline_ms = 60_000;
    });
    (near, web)
}

fn find(extension: &str) -> String {
    let content = format!("{}<service>urn:service:sos</service>{extension}", gml_point(1., 1.));
    request("findService", r#"recursive="true""#, &content)
}

fn as_of(time: &str) -> String {
    find(&format!(r#"<asOf xmlns="urn:ietf:params:xml:ns:lostPlannedChange1">{time}</asOf>"#))
}

#[tokio::test]
async fn as_of_is_answered_for_that_time_and_may_not_be_cached() {
    for (time, centre, echoed) in [
        ("2989-12-31T23:59:59Z", "sip:old@h", Some("2989-12-31T23:59:59Z")),
        ("2990-01-01T09:00:00+09:00", "sip:new@h", Some("2990-01-01T00:00:00Z")),
        ("2990-01-01T08:59:59+09:00", "sip:old@h", Some("2989-12-31T23:59:59Z")),
        ("2991-01-01T00:00:00", "sip:new@h", Some("2991-01-01T00:00:00Z")),
        ("9999-12-30T00:00:00Z", "sip:new@h", Some("9999-12-30T00:00:00Z")),
        ("soon", "sip:old@h", None),
    ] {
        let answer = ask(&changing(), &as_of(time)).await;
        assert_eq!((gist(&answer).as_str(), texts(&answer, "asOf").pop()), (centre, echoed), "{time}");
        assert_eq!(attributes(&answer, "mapping", "expires") == ["NO-CACHE"], echoed.is_some());
    }
}

#[tokio::test]
async fn an_answer_for_another_time_neither_comes_from_the_cache_nor_enters_it() {
    let (near, far) = referring_to(changing());
    assert_eq!(centre(&near, &point(1., 1.)).await, "old");
    assert_eq!(gist(&ask(&near, &as_of("2991-01-01T00:00:00Z")).await), "sip:new@h");
    assert_eq!((centre(&near, &point(1., 1.)).await.as_str(), far.requests().len()), ("old", 2));
}

#[tokio::test]
async fn a_calls_identifiers_go_with_its_query_and_through_recursion() {
    let (middle, far) = referring_to(changing());
    let (near, _middle) = referring_to(middle);
    let ids = Identifiers::new("urn:emergency:uid:callid:a&b:h", "urn:emergency:uid:incidentid:c:h");
    near.map_for(Some(&point(1., 1.)), ServiceUrn::SOS, Timestamp::now(), ids).await;
    let expected = r#"callId="urn:emergency:uid:callid:a&amp;b:h" incidentTrackingId="urn:emergency:uid:incidentid:c:h""#;
    assert!(far.requests()[0].contains(expected), "{:?}", far.requests());
}

#[tokio::test]
async fn identifiers_that_are_no_uris_are_not_passed_on() {
    for id in [String::new(), "a b".to_owned(), "a".repeat(257)] {
        let (near, far) = referring_to(changing());
        let request =
            find(&format!(r#"<emergencyCallIncidentId callId="{id}" incidentTrackingId="urn:i"/>"#));
        assert_eq!(gist(&ask(&near, &request).await), "sip:old@h");
        assert!(!far.requests()[0].contains("callId"));
    }
}

#[tokio::test]
async fn services_are_listed_in_the_namespace_that_was_asked() {
    let services = [
        "service:sos.fire",
        "emergency:service:sos.psap",
        "emergency:service:sos.level_2_esrp",
        "emergency:service:responder.ems",
    ];
    let areas = services.map(|it| area("a", [0., 0., 2., 2.], json!({"ServiceURN": format!("urn:{it}")})));
    let server = mapper(&[&geojson(&areas)]);
    for (below, expected) in [
        ("urn:service:sos", "urn:service:sos.fire"),
        (
            "urn:emergency:service:sos",
            "urn:emergency:service:sos.level_2_esrp urn:emergency:service:sos.psap",
        ),
        ("urn:emergency:service:sos.psap", ""),
        ("urn:emergency:service:responder", "urn:emergency:service:responder.ems"),
    ] {
        for (name, place) in [("listServices", String::new()), ("listServicesByLocation", gml_point(1., 1.))]
        {
            let answer =
                ask(&server, &request(name, "", &format!("{place}<service>{below}</service>"))).await;
            assert_eq!(gist(&answer), expected, "{name} {below}");
        }
    }
}

#[tokio::test]
async fn a_civic_answer_gives_both_community_names_whichever_was_asked() {
    let server =
        mapper(&["country,A1,A3,PCN,RD,HNO,ServiceURI\nUS,MD,Maryland City,Laurel,Main,1-99,sip:a@h\n"]);
    for (name, options) in
        [("<PCN>Laurel</PCN>", ""), ("<A3>Maryland City</A3>", r#"validateLocation="true""#)]
    {
        let address = format!("<country>US</country><A1>MD</A1>{name}<RD>Main</RD><HNO>7</HNO>");
        let location =
            format!(r#"<location id="a" profile="civic"><civicAddress>{address}</civicAddress></location>"#);
        let answer = ask(&server, &find_service(&location, "sos", options)).await;
        let complete =
            answer.child("locationValidation").unwrap_or(&answer).child("completeLocation").unwrap();
        assert_eq!(
            ["A3", "PCN", "HNO"].map(|it| texts(complete, it).concat()),
            ["Maryland City", "Laurel", "7"]
        );
    }
}
