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
