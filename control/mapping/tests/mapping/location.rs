//! Finding the location of a call.

use bluelight_mapping::{Located, LocationSource};
use serde_json::json;

use crate::fixture::*;

fn pidf(latitude: f64) -> String {
    point(latitude, 1.).to_pidf("pres:caller@example.net")
}

fn multipart(parts: &[(&str, &str)]) -> String {
    let part = |(id, body): &(&str, &str)| {
        format!("--b\r\nContent-Type: application/pidf+xml\r\nContent-ID: <{id}>\r\n\r\n{body}\r\n")
    };
    format!(
        "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n{}--b--\r\n",
        parts.iter().map(part).collect::<String>()
    )
}

pub fn outcome(located: &Located) -> String {
    format!("{} {}", located.source, located.location.clone().unwrap_or_default())
}

#[tokio::test]
async fn the_header_ranks_the_parts_and_a_bad_one_gives_way() {
    let mapper = mapper(&[]);
    let body = multipart(&[("a@h", &pidf(1.)), ("b+@h", &pidf(2.)), ("bad@h", "<presence><garbled")]);
    for (geolocation, expected, is_faulty) in [
        (&["<cid:b%2B@h>, <cid:a@h>"][..], "value point 2,1", true),
        (&["<https://lis.example/x>", "<cid:bad@h>;loc-src=x", "CID:B+@H"], "value point 2,1", true),
        (&["<cid:wrong@h>"], "value point 1,1", true),
        (&[], "value point 1,1", true),
    ] {
        let located = locate(&mapper, geolocation, "multipart/mixed;boundary=b", body.as_bytes()).await;
        assert_eq!(
            (outcome(&located).as_str(), !located.faults.is_empty()),
            (expected, is_faulty),
            "{geolocation:?}"
        );
    }
}

#[tokio::test]
async fn a_location_is_found_in_any_encoding_and_under_any_label() {
    let mapper = mapper(&[]);
    let document =
        pidf(1.).replace("</gml:Point>", "</gml:Point><civicAddress><A3>新宿区</A3></civicAddress>");
    let wide: Vec<u8> = format!("\u{feff}{document}").encode_utf16().flat_map(u16::to_be_bytes).collect();
    let wide_part = [b"--b\r\nContent-Type: application/pidf+xml\r\n\r\n", &wide[..], b"\r\n--b--"].concat();
    let shift_jis = encoding_rs::SHIFT_JIS.encode(&document.replace("UTF-8", "Shift_JIS")).0.into_owned();
    for (content_type, body) in [
        ("application/pidf+xml", wide),
        ("multipart/mixed;boundary=b", wide_part),
        ("application/pidf+xml", shift_jis),
        ("text/plain", document.replace("gml:", "x:").into()),
        (
            "multipart/mixed;boundary=b",
            format!("v=0\r\nContent-Type: application/pidf+xml\r\n\r\n{document}").into(),
        ),
    ] {
        assert_eq!(
            outcome(&locate(&mapper, &[], content_type, &body).await),
            "value point 1,1; A3=新宿区",
            "{content_type}"
        );
    }
}

#[tokio::test]
async fn without_one_the_network_and_then_the_default_stand_in_and_say_so() {
    let place = |network: &str, point: &str| {
        serde_json::from_value(json!({"networks": [network], "point": point})).unwrap()
    };
    let entities = pidf(1.).replace("<presence", "<!DOCTYPE p [<!ENTITY e 'x'>]><presence");
    for (places, expected) in [
        (vec![place("192.0.2.64/26", "3,3"), place("192.0.2.0/24", "4,4")], "network point 3,3"),
        (vec![place("198.51.100.0/24", "3,3")], "default point 9,9"),
    ] {
        let mapper = mapper_with(&[], |settings| {
            (settings.network_locations, settings.default_location) = (places, Some(point(9., 9.)))
        });
        for body in [
            entities.as_str(),
            &"<a>".repeat(50_000),
            &pidf(1.).replace("1 1<", "139 35<"),
            &" ".repeat(1 << 20).replacen(' ', "<", 1),
        ] {
            let located = locate(&mapper, &[], "application/pidf+xml", body.as_bytes()).await;
            assert_eq!((outcome(&located).as_str(), located.faults.len()), (expected, 1));
        }
    }
    assert_eq!(locate(&mapper(&[]), &[], "application/sdp", b"v=0").await.source, LocationSource::None);
}

fn presence(tuples: &[&str]) -> String {
    let tuple =
        |content| format!("<tuple><geopriv><location-info>{content}</location-info></geopriv></tuple>");
    format!("<presence>{}</presence>", tuples.iter().map(tuple).collect::<String>())
}

const NO_FIX: &str = "<Point><pos>0 0</pos></Point>";
const FIX: &str = "<Point><pos>1 2</pos></Point>";
const COUNTRY: &str = "<civicAddress><country>JP</country></civicAddress>";
const FLOOR: &str = "<civicAddress><FLR>2</FLR></civicAddress>";

#[tokio::test]
async fn each_address_is_tried_and_a_translation_can_match_better() {
    let address = |lang, a3| {
        format!("<civicAddress xml:lang='{lang}'><country>JP</country><A3>{a3}</A3></civicAddress>")
    };
    let (english, japanese, home) =
        (address("en", "Shinjuku"), address("ja", "新宿区"), address("en", "Home"));
    let rows = "country,A3,ServiceURI\nJP,新宿区,sip:ward@h\nJP,Home,sip:home@h\n";
    let (plain, with_nation) = (mapper(&[rows]), mapper(&[&format!("{rows}JP,,sip:nation@h")]));
    for (mapper, tuples, expected) in [
        (&plain, &[&*english, &japanese][..], "ward"),
        (&plain, &[&format!("{english}{japanese}")], "ward"),
        (&plain, &[&format!("{NO_FIX}{FLOOR}"), &japanese], "ward"),
        (&with_nation, &[&english, &japanese], "ward"),
        (&with_nation, &[COUNTRY, &home], "home"),
        (&with_nation, &[&english, &home], "nation"),
    ] {
        let located = locate(mapper, &[], "application/pidf+xml", presence(tuples).as_bytes()).await;
        assert_eq!(centre(mapper, &located.location.unwrap()).await, expected, "{tuples:?}");
    }
}

#[tokio::test]
async fn what_names_no_place_does_not_hide_what_does() {
    let on_network = mapper_with(&[], |settings| {
        settings.network_locations =
            serde_json::from_value(json!([{"networks": ["192.0.2.0/24"], "point": "3,3"}])).unwrap();
    });
    let elsewhere = mapper_with(&[], |settings| settings.default_location = Some(point(9., 9.)));
    for (mapper, header, content, expected) in [
        (&on_network, "", COUNTRY, "network point 3,3"),
        (&on_network, "<geo:4,5>", &format!("{NO_FIX}{COUNTRY}"), "value point 4,5; country=JP"),
        (&on_network, "<geo:0,0>", "", "network point 3,3"),
        (&on_network, "geo:0,0, geo:4.5,-5;u=9, cid:a@h", "", "value point 4.5,-5"),
        (&on_network, "", &format!("{NO_FIX}{FIX}"), "value point 1,2"),
        (&elsewhere, "", COUNTRY, "value country=JP"),
        (&elsewhere, "", FLOOR, "default point 9,9"),
    ] {
        let located =
            locate(mapper, &[header], "application/pidf+xml", presence(&[content]).as_bytes()).await;
        assert_eq!(outcome(&located), expected, "{header} {content}");
    }
}

#[tokio::test]
async fn a_wrong_end_tag_loses_only_what_it_ends() {
    for (content, expected) in [
        (format!("<Basic>open</basic>{FIX}"), "value point 1,2"),
        (format!("<note>a</nose>{FIX}"), "value point 1,2"),
        (format!("<note>a<br>b</note></stray>{FIX}"), "value point 1,2"),
        ("<Point><pos>35.6 13</Point>".into(), "none "),
    ] {
        let located =
            locate(&mapper(&[]), &[], "application/pidf+xml", presence(&[&content]).as_bytes()).await;
        assert_eq!((outcome(&located).as_str(), located.faults.len()), (expected, 1), "{content}");
    }
}
