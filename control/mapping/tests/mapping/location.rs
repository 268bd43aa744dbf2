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
