//! Damaged input never panics, and never leaves a call without a route.

use bluelight_mapping::xml::Document;
use bluelight_mapping::{Location, Shape, Tables};
use serde_json::json;

use crate::fixture::*;

const SPLINTERS: [&str; 16] =
    ["<", ">", "\"", "&", "\n--b", "\0", "é", "-", "1e308", "0", "9", "180", "90", ",", "]", " "];

/// Seeded, so that a failure repeats.
struct Damage(u64);

impl Damage {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % bound
    }

    fn to(&mut self, sound: &str) -> Vec<u8> {
        let mut bytes = sound.as_bytes().to_vec();
        for _ in 0..=self.below(3) {
            let start = self.below(bytes.len());
            let end = (start + self.below(4)).min(bytes.len());
            bytes.splice(start..end, SPLINTERS[self.below(SPLINTERS.len())].bytes());
        }
        bytes
    }
}

fn boundaries() -> String {
    geojson(&[
        area("a", [0., 0., 2., 2.], json!({"Expire": "2999-01-01"})),
        area("b", [1., 179., 3., -179.], json!({})),
        area("c", [1., 1., 90., 9.], json!({})),
    ])
}

#[tokio::test]
async fn damaged_locations_and_queries_are_always_answered() {
    let (mapper, mut damage) = (mapper(&[&boundaries(), crate::civic::TABLE]), Damage(1));
    let places = [
        "<Polygon><LinearRing><posList>1 1 3 179 2 -179 1 1</posList></LinearRing></Polygon>",
        "<ArcBand><pos>2 2</pos><innerRadius>0</innerRadius><outerRadius>90000</outerRadius><startAngle>9</startAngle><openingAngle>360</openingAngle></ArcBand>",
        "<civicAddress><A1>MD</A1><A3>Laurel</A3><RD>Main St</RD><HNO>9</HNO><ADDCODE>13104070001</ADDCODE></civicAddress>",
    ];
    for place in places.iter().cycle().take(1_500) {
        let body = damage
            .to(&format!("--b\r\nContent-ID: <a>\r\n\r\n<location-info>{place}</location-info>\r\n--b--"));
        let header = String::from_utf8_lossy(&damage.to("<cid:a>, <geo:1,2>")).into_owned();
        let located = locate(&mapper, &[&header], "multipart/mixed;boundary=b", &body).await;
        assert_eq!(
            users(&decide(&mapper, &located.location.unwrap_or_default(), "sos").await).last(),
            Some(&"default")
        );
        let query = damage.to(&find_service(
            &format!(r#"<location id="x">{place}</location>"#),
            "sos",
            r#"validateLocation="true""#,
        ));
        Document::parse(&mapper.answer_lost(&query).await).unwrap();
    }
}

#[tokio::test]
async fn extreme_shapes_are_always_routed() {
    let (mapper, mut dice) = (mapper(&[&boundaries()]), Damage(2));
    for _ in 0..300 {
        let mut at = || {
            point(
                [-90., -1e-300, 1., 2., 89.999_999, 90.][dice.below(6)],
                [-180., -179., 0., 1., 2., 180.][dice.below(6)],
            )
            .position()
            .unwrap()
        };
        let (centre, corners) = (at(), vec![at(), at(), at(), at(), at()]);
        let [a, b, angle] = [(); 3].map(|()| [0., 1e-9, 0.2, 90., 360., 1e5, 2e7][dice.below(7)]);
        for shape in [
            Shape::Polygon { corners, altitude: None },
            Shape::Ellipse { centre, altitude: None, semi_major: a, semi_minor: b, orientation: angle },
            Shape::ArcBand {
                origin: centre,
                inner_radius: a,
                outer_radius: b,
                start_angle: b,
                opening_angle: angle,
            },
        ] {
            assert!(shape.radius().is_finite(), "{shape:?}");
            assert!(
                !decide(&mapper, &Location { shape: Some(shape), ..Location::default() }, "sos")
                    .await
                    .routes
                    .is_empty()
            );
        }
    }
}

#[test]
fn damaged_tables_load_or_name_a_fault() {
    let (folder, mut damage) = (Folder::new(), Damage(3));
    let settings = folder.settings(&[""]);
    for sound in [
        &boundaries(),
        crate::civic::TABLE,
        "AddressCode,ServiceURI,Successor\n13104070001,sip:a@h,\n13216,,13104\n",
    ]
    .iter()
    .cycle()
    .take(900)
    {
        folder.write("t0", damage.to(sound));
        let (tables, errors) = Tables::inspect(&settings);
        assert!(!errors.is_empty() || tables.files()[0].entries > 0);
        assert!(
            errors
                .iter()
                .chain(&tables.overlaps())
                .all(|fault| !fault.to_string().contains(char::is_control))
        );
    }
}
