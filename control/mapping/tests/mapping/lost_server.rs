//! The LoST server, answering from its own tables.

use bluelight_mapping::Mapper;
use jiff::Timestamp;
use serde_json::json;

use crate::fixture::*;

fn server() -> Mapper {
    let properties = json!({"ServiceURI": "sip:a@h sip:second@h sips:a@h xmpp:a@h tel:911", "ServiceNum": 911, "DsplayName": "A & <B>", "NGUID": "id-1", "DateUpdate": "2020-01-02"});
    let features = [
        area("", [0., 0., 2., 2.], properties),
        area("city", [0.5, 0.5, 1., 1.], json!({})),
        area("fire", [0., 0., 1., 2.], json!({"ServiceURN": "urn:service:sos.fire.forest"})),
    ];
    mapper_with(&[&geojson(&features), crate::civic::TABLE], |settings| {
        settings.lost.name = "own.example".parse().unwrap();
        settings.lost.contact = "mailto:gis@example.net".parse().ok();
    })
}

#[tokio::test]
async fn a_mapping_has_its_uris_number_source_freshness_and_contact() {
    let answer = ask(&server(), &find_service(&gml_point(1.5, 1.5), "sos", "")).await;
    assert_eq!(gist(&answer), "sip:a@h sips:a@h tel:911 xmpp:a@h");
    assert_eq!(
        ["displayName", "serviceNumber", "errorContact"].map(|name| texts(&answer, name)[0]),
        ["A & <B>", "911", "mailto:gis@example.net"]
    );
    assert_eq!(
        ["source", "sourceId", "lastUpdated"].map(|name| attributes(&answer, "mapping", name)[0]),
        ["own.example", "id-1", "2020-01-02T00:00:00Z"]
    );
    assert!(attributes(&answer, "mapping", "expires")[0].parse::<Timestamp>().unwrap() > Timestamp::now());
    assert_eq!(
        [attributes(&answer, "via", "source"), attributes(&answer, "locationUsed", "id")],
        [["own.example"], ["l1"]]
    );
}

#[tokio::test]
async fn a_substituted_service_and_a_default_mapping_are_flagged() {
    let answer = ask(&server(), &find_service(&gml_point(0.7, 0.7), "sos.gas", "")).await;
    assert_eq!(
        (gist(&answer).as_str(), texts(&answer, "service")),
        ("sip:city@h serviceSubstitution", vec!["urn:service:sos"])
    );
    let outside = find_service(&gml_point(50., 50.), "sos", "");
    let answer = ask(&server(), &outside).await;
    assert_eq!(
        (gist(&answer).as_str(), attributes(&answer, "mapping", "expires")),
        ("sip:default@h defaultMappingReturned", vec!["NO-CACHE"])
    );
    let strict = mapper_with(&[crate::civic::TABLE], |settings| settings.lost.default_mapping = false);
    assert_eq!(gist(&ask(&strict, &outside).await), "notFound");
}

#[tokio::test]
async fn a_boundary_leaves_out_what_another_centre_wins_by_value_and_by_reference() {
    let by_value =
        ask(&server(), &find_service(&gml_point(1.5, 1.5), "sos", r#"serviceBoundary="value""#)).await;
    assert_eq!(texts(&by_value, "interior").len(), 1);
    assert!(texts(&by_value, "pos").contains(&"0.5 1"));
    // The key comes from another instance, as it would from a replica.
    let reference = ask(&server(), &find_service(&gml_point(1.5, 1.5), "sos", "")).await;
    let key = attributes(&reference, "serviceBoundaryReference", "key")[0];
    let fetch = request("getServiceBoundary", &format!(r#"key="{key}""#), "");
    assert_eq!(texts(&ask(&server(), &fetch).await, "pos"), texts(&by_value, "pos"));
    let without_city = mapper(&[&geojson(&[area("a", [0., 0., 2., 2.], json!({}))])]);
    assert_eq!(gist(&ask(&without_city, &fetch).await), "notFound");
}

#[tokio::test]
async fn validation_says_which_elements_were_used_and_a_bad_one_still_maps() {
    for (elements, expected) in [
        (
            "<A3>Laurel</A3><RD>Main St</RD><HNO>7</HNO><FLR>2</FLR>",
            ["sip:seven@h", "country A1 A3 RD HNO", "", "FLR"],
        ),
        ("<A3>Laurel</A3><RD>Main St</RD><HNO>500</HNO>", ["sip:laurel@h", "country A1 A3 RD", "HNO", ""]),
        ("<A3>Unlisted</A3>", ["sip:state@h", "country A1", "", "A3"]),
    ] {
        let location = format!(
            r#"<location id="c" profile="civic"><civicAddress><country>US</country><A1>MD</A1>{elements}</civicAddress></location>"#
        );
        let answer = ask(&server(), &find_service(&location, "sos", r#"validateLocation="true""#)).await;
        assert_eq!(
            ["uri", "valid", "invalid", "unchecked"].map(|name| texts(&answer, name).concat()),
            expected
        );
    }
}

#[tokio::test]
async fn services_are_listed_one_level_at_a_time() {
    let below = |service| format!("<service>urn:service:{service}</service>");
    for (name, content, expected) in [
        ("listServices", String::new(), "urn:service:sos"),
        ("listServices", below("sos"), "urn:service:sos.fire"),
        ("listServices", below("sos.fire"), "urn:service:sos.fire.forest"),
        ("listServicesByLocation", gml_point(0.2, 1.) + &below("sos"), "urn:service:sos.fire"),
        ("listServicesByLocation", gml_point(1.5, 1.) + &below("sos"), ""),
        ("listServicesByLocation", gml_point(1.5, 1.), "urn:service:sos"),
    ] {
        let answer = ask(&server(), &request(name, "", &content)).await;
        assert_eq!(
            (answer.name.strip_suffix("Response"), gist(&answer).as_str()),
            (Some(name), expected),
            "{content}"
        );
    }
}

#[tokio::test]
async fn each_bad_request_gets_its_error_and_extensions_are_ignored() {
    let good = find_service(&gml_point(0.7, 0.7), "sos", "");
    let via = |name: &str| {
        good.replace("</findService>", &format!(r#"<path><via source="{name}"/></path></findService>"#))
    };
    for (request, expected) in [
        (good.replace("</findService>", r#"<x:y xmlns:x="urn:example"/></findService>"#), "sip:city@h"),
        (good.replace("0.7 0.7", "0.7 0.7 120"), "sip:city@h"),
        (String::new(), "badRequest"),
        (good.replace("</findService>", ""), "badRequest"),
        (good.replace("lost1", "lost2"), "badRequest"),
        (format!("<!DOCTYPE a>{good}"), "badRequest"),
        (format!("{good}{}", " ".repeat(256 << 10)), "badRequest"),
        (find_service("", "sos", ""), "badRequest"),
        (via("no dot"), "badRequest"),
        (via("OWN.example"), "loop"),
        (good.replace("geodetic-2d", "astral"), "locationProfileUnrecognized"),
        (good.replace("0.7 0.7", "91 181"), "locationInvalid"),
        (good.replace("<Point", r#"<Point srsName="urn:ogc:def:crs:EPSG::3857""#), "locationInvalid"),
        (good.replace(":sos", ":counseling"), "serviceNotImplemented"),
    ] {
        assert_eq!(gist(&ask(&server(), &request).await), expected, "{:.300}", request);
    }
}

fn fire_office() -> serde_json::Value {
    area("fire", [0., 0., 2., 2.], json!({"ServiceURN": "119", "ServiceNum": "119"}))
}

#[tokio::test]
async fn a_boundary_leaves_out_the_areas_of_the_services_that_were_tried_first() {
    let inner =
        |service| area("inner", [0.5, 0.5, 1., 1.], json!({"ServiceURN": format!("urn:service:{service}")}));
    for (outer, service) in
        [(fire_office(), "sos.ambulance"), (area("any", [0., 0., 2., 2.], json!({})), "sos.gas")]
    {
        let server = mapper(&[&geojson(&[outer, inner(service)])]);
        let by_value =
            ask(&server, &find_service(&gml_point(1.5, 1.5), service, r#"serviceBoundary="value""#)).await;
        assert!(texts(&by_value, "interior").len() == 1 && texts(&by_value, "pos").contains(&"0.5 1"));
        let by_reference = ask(&server, &find_service(&gml_point(1.5, 1.5), service, "")).await;
        assert_eq!(attributes(&by_reference, "serviceBoundaryReference", "key"), [""; 0]);
    }
}

#[tokio::test]
async fn a_119_office_is_listed_for_ambulances_too() {
    let (server, sos) = (mapper(&[&geojson(&[fire_office()])]), "<service>urn:service:sos</service>");
    for (name, content) in
        [("listServices", sos.to_owned()), ("listServicesByLocation", gml_point(1., 1.) + sos)]
    {
        let answer = ask(&server, &request(name, "", &content)).await;
        assert_eq!(gist(&answer), "urn:service:sos.ambulance urn:service:sos.fire");
    }
}

async fn about_address(rows: &[&str], elements: &str, service: &str) -> bluelight_mapping::xml::Element {
    let server = mapper(&[&crate::civic::table("A1,A3,RD,ServiceURN", rows)]);
    let location = format!("<location id='c'><civicAddress><A1>MD</A1>{elements}</civicAddress></location>");
    ask(&server, &find_service(&location, service, r#"validateLocation="true""#)).await
}

#[tokio::test]
async fn a_civic_boundary_is_sent_only_if_every_address_in_it_maps_alike() {
    for (other, boundaries) in [
        ("MD,,I-95,,highway", 0),
        ("MD,Laurel,Main,,street", 0),
        ("MD,Laurel,Main,urn:service:sos.fire,fire", 0),
        ("MD,,I-95,,laurel", 1),
        ("MD,Bowie,Main,,street", 1),
        ("MD,,,,state", 1),
    ] {
        let answer = about_address(&["MD,Laurel,,,laurel", other], "<A3>Laurel</A3>", "sos.fire").await;
        assert_eq!(
            (texts(&answer, "uri")[0], texts(&answer, "serviceBoundary").len()),
            ("sip:laurel@h", boundaries),
            "{other}"
        );
    }
}

#[tokio::test]
async fn an_element_that_the_matching_row_leaves_blank_is_not_invalid() {
    for (elements, expected) in [
        ("<A3>Bowie</A3><RD>I-95</RD>", ["", "A3"]),
        ("<A3>Laurel</A3><RD>Main</RD>", ["", "RD"]),
        ("<A3>Bowie</A3>", ["A3", ""]),
    ] {
        let answer = about_address(&["MD,Laurel,,,laurel", "MD,,I-95,,highway"], elements, "sos").await;
        assert_eq!(
            ["invalid", "unchecked"].map(|name| texts(&answer, name).concat()),
            expected,
            "{elements}"
        );
    }
}
