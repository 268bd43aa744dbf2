//! Routing by boundaries.

use bluelight_mapping::{Location, Role, Shape, Tables};
use serde_json::json;

use crate::fixture::*;

fn halves() -> String {
    geojson(&[area("west", [10., 9., 11., 10.], json!({})), area("east", [10., 10., 11., 11.], json!({}))])
}

#[tokio::test]
async fn holes_and_parts_of_a_multipolygon_count() {
    let polygons = json!([[ring([0., 0., 9., 9.]), ring([4., 4., 6., 6.])], [ring([20., 20., 21., 21.])]]);
    let mapper = mapper(&[&geojson(&[feature(
        "a",
        json!({"type": "MultiPolygon", "coordinates": polygons}),
        json!({}),
    )])]);
    for (location, expected) in [
        (point(1., 1.), "a"),
        (point(9., 9.), "a"),
        (point(5., 5.), "default"),
        (circle(5., 5., 50_000.), "default"),
        (circle(5., 5., 150_000.), "a"),
        (point(20.5, 20.5), "a"),
        (point(15., 15.), "default"),
    ] {
        assert_eq!(centre(&mapper, &location).await, expected, "{location}");
    }
}

#[tokio::test]
async fn an_area_across_the_antimeridian_works_however_it_is_written() {
    let cut = json!({"type": "MultiPolygon", "coordinates": [[ring([-19., 177., -16., 180.])], [ring([-19., -180., -16., -178.])]]});
    for fiji in [
        area("fiji", [-19., 177., -16., -178.], json!({})),
        area("fiji", [-19., 177., -16., 182.], json!({})),
        feature("fiji", cut, json!({})),
    ] {
        let mapper = mapper(&[&geojson(&[fiji])]);
        for longitude in [178., 180., -180., -179.] {
            assert_eq!(centre(&mapper, &point(-17., longitude)).await, "fiji", "{longitude}");
            assert_eq!(centre(&mapper, &circle(-16., longitude, 9_000.)).await, "fiji", "{longitude}");
        }
        assert_eq!(centre(&mapper, &point(-17., 0.)).await, "default");
    }
    let east = mapper(&[&geojson(&[area("east", [-19., -180., -16., -178.], json!({}))])]);
    assert_eq!(centre(&east, &circle(-17., 179.99, 9_000.)).await, "east");
}

#[tokio::test]
async fn the_smaller_of_two_overlapping_boundaries_wins_in_any_order() {
    let mut features =
        [area("county", [0., 0., 2., 2.], json!({})), area("city", [0.5, 0.5, 1., 1.], json!({}))];
    for _ in 0..2 {
        features.reverse();
        let mapper = mapper(&[&geojson(&features)]);
        assert_eq!(centre(&mapper, &point(0.7, 0.7)).await, "city");
        assert_eq!(centre(&mapper, &circle(0.7, 0.99, 5_000.)).await, "city");
        assert_eq!(centre(&mapper, &circle(0.7, 1.01, 5_000.)).await, "county");
        assert_eq!(mapper.tables().overlaps().len(), 1);
    }
    let twins = mapper(&[&geojson(&[
        area("first", [0., 0., 2., 2.], json!({})),
        area("second", [0., 0., 2., 2.], json!({})),
    ])]);
    assert_eq!(centre(&twins, &point(1., 1.)).await, "first");
    assert_eq!(mapper(&[&halves()]).tables().overlaps(), []);
}

#[tokio::test]
async fn a_shape_goes_by_its_greatest_overlap_and_not_by_its_centre() {
    let mapper = mapper(&[&halves()]);
    let at = |latitude, longitude| point(latitude, longitude).position().unwrap();
    let band = |start_angle| Shape::ArcBand {
        origin: at(10.5, 9.99),
        inner_radius: 5e3,
        outer_radius: 9e3,
        start_angle,
        opening_angle: 60.,
    };
    let needle = |orientation| Shape::Ellipse {
        centre: at(11.05, 10.),
        altitude: None,
        semi_major: 3e4,
        semi_minor: 1e2,
        orientation,
    };
    // A large block in the west with a long thin arm, which draws its centroid into the east.
    let corners = [(10.1, 9.9), (10.6, 9.9), (10.6, 10.), (10.12, 10.), (10.12, 10.9), (10.1, 10.9)]
        .map(|(y, x)| at(y, x));
    let hook = Shape::Polygon { corners: corners.into(), altitude: None };
    assert!(hook.centre().longitude() > 10.);
    for (shape, expected) in [
        (band(60.), "east"),
        (band(240.), "west"),
        (needle(45.), "west"),
        (needle(135.), "east"),
        (needle(90.), "default"),
        (hook, "west"),
    ] {
        let location = Location { shape: Some(shape), ..Location::default() };
        assert_eq!(centre(&mapper, &location).await, expected, "{location:?}");
    }
    assert_eq!(centre(&mapper, &circle(10.5, 10.5, 0.)).await, "east");
    assert_ne!(centre(&mapper, &circle(-80., -170., 2e7)).await, "default");
}

#[tokio::test]
async fn an_unknown_sub_service_falls_back_to_its_parent() {
    let mapper = mapper(&[&geojson(&[
        area("any", [0., 0., 9., 9.], json!({"ServiceURN": "urn:emergency:service:sos.psap"})),
        area("fire", [0., 0., 4., 9.], json!({"ServiceURN": "URN:service:SOS.fire"})),
        area("agency", [0., 0., 9., 9.], json!({"ServiceURN": "urn:emergency:service:responder.psap"})),
    ])]);
    for (latitude, asked, user, mapped) in [
        (1., "urn:service:sos.fire", "fire", "sos.fire"),
        (1., "urn:service:sos.fire.forest", "fire", "sos.fire"),
        (1., "urn:service:test.sos.fire", "fire", "sos.fire"),
        (8., "urn:service:sos.fire", "any", "sos"),
        (1., "urn:service:sos.ambulance", "any", "sos"),
        (1., "urn:emergency:service:responder.psap", "any", "sos"),
    ] {
        let decision = mapper.map(Some(&point(latitude, 1.)), asked.parse().unwrap()).await;
        assert_eq!((users(&decision)[0], decision.service.path()), (user, mapped), "{asked}");
    }
}

#[tokio::test]
async fn routes_are_the_centre_then_its_alternates_then_the_default() {
    let properties =
        json!({"ServiceURI": ["sips:a@h", "tel:+15550100", "xmpp:a@h"], "Alternates": "sip:b@h, sips:a@h"});
    let features =
        [area("", [0., 0., 1., 1.], properties), area("b", [2., 2., 3., 3.], json!({"DsplayName": "B"}))];
    let mapper = mapper_with(&[&geojson(&features)], |settings| {
        settings.alternates.insert("sip:a@H".parse().unwrap(), vec!["sip:c@h".parse().unwrap()]);
    });
    let decision = decide(&mapper, &point(0.5, 0.5), "sos").await;
    assert_eq!(users(&decision), ["a", "tel:+15550100", "b", "c", "default"]);
    assert_eq!(
        (decision.routes[2].role, decision.routes[2].centre.name.as_deref()),
        (Role::Alternate, Some("B"))
    );
    assert!(["<sip:b@H:5060;lr>", "sip:c@h", "sip:default@h"].iter().all(|uri| mapper.knows_centre(uri)));
    assert!(!["sip:x@h", "sip:b@h:5070", "sip:b@other"].iter().any(|uri| mapper.knows_centre(uri)));
    assert!(mapper.map(None, "urn:service:sos".parse().unwrap()).await.is_default());
}

#[tokio::test]
async fn only_boundaries_in_force_route() {
    let dated = |name, key: &str, date| area(name, [0., 0., 1., 1.], json!({key: date}));
    let mapper = mapper(&[&geojson(&[
        dated("old", "Expire", "2001-01-01"),
        dated("next", "Effective", "2999-01-01"),
        dated("now", "Effective", "2001-01-01"),
    ])]);
    assert_eq!(centre(&mapper, &point(0.5, 0.5)).await, "now");
}

#[tokio::test]
async fn a_template_makes_a_safe_uri_from_other_properties() {
    let named = |name| area("", [0., 0., 1., 1.], json!({"NAME": name, "kind": 119}));
    let mapper = mapper_with(&[&geojson(&[named(json!(null)), named(json!("St. Mary@x;y"))])], |settings| {
        settings.tables[0].properties =
            serde_json::from_value(json!({"ServiceURI": "sip:{name}@h", "service": "kind"})).unwrap();
    });
    assert_eq!(
        decide(&mapper, &point(0.5, 0.5), "sos.fire").await.routes[0].uri.as_str(),
        "sip:St.%20Mary%40x%3By@h"
    );
    assert!(mapper.tables().warnings()[0].message.contains("no value for name"));
}

#[test]
fn each_fault_names_its_feature() {
    let with_ring = |ring| feature("a", json!({"type": "Polygon", "coordinates": [ring]}), json!({}));
    let faulty = [
        (area("a", [139., 35., 140., 36.], json!({})), "swapped"),
        (area("a", [4e6, 15e6, 5e6, 16e6], json!({})), "projected"),
        (with_ring(json!([[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]])), "self-intersects"),
        (with_ring(json!([[0, 0], [1, 1], [1, 0], [2, 0]])), "not closed"),
        (with_ring(json!([[0, "0"]])), "numbers"),
        (feature("a", json!({"type": "Point", "coordinates": [0, 0]}), json!({})), "\"Point\""),
        (feature("a", json!(null), json!({})), "no geometry"),
        (area("a b", [0., 0., 1., 1.], json!({})), "ServiceURI"),
        (area("a", [0., 0., 1., 1.], json!({"ServiceURI": null})), "no ServiceURI"),
        (area("a", [0., 0., 1., 1.], json!({"ServiceURI": "https://h/"})), "no sip:"),
        (area("a", [0., 0., 1., 1.], json!({"ServiceURN": "police"})), "ServiceURN"),
        (area("a", [0., 0., 1., 1.], json!({"ServiceNum": "nine"})), "ServiceNum"),
        (area("a", [0., 0., 1., 1.], json!({"LostServer": "x.example"})), "lost.servers"),
    ];
    let folder = Folder::new();
    let (_, errors) =
        Tables::inspect(&folder.settings(&[&geojson(&faulty.clone().map(|(feature, _)| feature))]));
    assert_eq!(errors.len(), faulty.len());
    for (index, (error, (_, cause))) in errors.iter().zip(faulty).enumerate() {
        assert!(
            error.message.contains(cause) && error.to_string().contains(&format!("feature {}", index + 1)),
            "{error}"
        );
    }
}

#[test]
fn a_file_of_the_wrong_kind_is_named_for_what_it_is() {
    let projected = r#"{"type":"FeatureCollection","crs":{"properties":{"name":"urn:ogc:def:crs:EPSG::3857"}},"features":[]}"#;
    for (text, cause) in [
        (projected, "EPSG::3857"),
        ("{\n\"type\": \"FeatureCollection\",\n\"features\": [", "line 3"),
        (r#"{"type":"Topology"}"#, "FeatureCollection"),
        (&geojson(&[]), "no rows or features"),
        ("<kml/>", "XML"),
        ("", "empty"),
        ("hello", "not GeoJSON"),
    ] {
        assert!(refusal(&[text]).contains(cause), "{}", refusal(&[text]));
    }
}

#[tokio::test]
async fn a_sliver_loses_to_the_centre_that_has_the_rest_but_not_to_the_default_route() {
    let fire = area("fire", [10., 10., 11., 11.], json!({"ServiceURN": "urn:service:sos.fire"}));
    let both = mapper(&[&halves(), &geojson(std::slice::from_ref(&fire))]);
    let coast = mapper(&[&geojson(&[fire, area("east", [10., 10., 11., 11.], json!({}))])]);
    for (mapper, longitude, expected) in
        [(&both, 9.992, "west"), (&both, 10.002, "fire"), (&coast, 9.992, "fire")]
    {
        assert_eq!(users(&decide(mapper, &circle(10.5, longitude, 1_000.), "sos.fire").await)[0], expected);
    }
    let with_address = Location { civic: "A1=MD".parse().ok(), ..circle(10.5, 8.992, 1_000.) };
    assert_eq!(centre(&mapper(&[&halves(), "A1,ServiceURI\nMD,sip:state@h"]), &with_address).await, "state");
}

#[tokio::test]
async fn a_centre_that_is_drawn_as_many_cells_has_their_sum() {
    let cell = |n: u32| {
        let (south, west) = (f64::from(n / 40) / 1e3, f64::from(n % 40) / 1e3);
        area("city", [south, west, south + 1e-3, west + 1e-3], json!({"ServiceURN": "urn:service:sos.fire"}))
    };
    for county in ["urn:service:sos.fire", "urn:service:sos"] {
        let county = area("county", [-1., -1., 1., 1.], json!({"ServiceURN": county}));
        let mapper = mapper(&[&geojson(&(0..1_600).map(cell).chain([county]).collect::<Vec<_>>())]);
        for (longitude, expected) in [(0.03, "city"), (0.038, "city"), (0.042, "county")] {
            let decision = decide(&mapper, &circle(0.02, longitude, 1_500.), "sos.fire").await;
            assert_eq!(users(&decision)[0], expected, "{longitude}");
        }
    }
}

#[test]
fn a_misspelt_name_does_not_quietly_make_a_centre_the_general_one() {
    let folder = Folder::new();
    let inspect = |property: &str| {
        let properties = json!({"KIND": "poison", "ServiceURM": "urn:service:sos.poison"});
        let mut settings = folder.settings(&[&geojson(&[area("a", [0., 0., 1., 1.], properties)])]);
        settings.tables[0].properties = property.parse().unwrap();
        let (tables, errors) = Tables::inspect(&settings);
        (format!("{errors:?}"), format!("{:?}", tables.warnings()))
    };
    assert!(inspect("service=urn:service:sos.{KINDS}").0.contains("no value for KINDS"));
    assert_eq!(inspect("service=urn:service:sos.{KIND}"), ("[]".into(), "[]".into()));
    let (_, warnings) = inspect("expire={UNTIL}");
    assert!(warnings.contains("{UNTIL}") && warnings.contains("takes all calls"), "{warnings}");
}
