//! Random places on real boundaries, against GEOS.

use std::process::Command;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::{Location, Mapper, Position, Settings, Shape};
use bluelight_testkit::{corpus, has_program};
use serde_json::Value;

use crate::command::Examples;

/// Both the GeoJSON and GDAL's GeoPackage of it must give GEOS's answer for every place.
async fn agrees_with_geos(name: &str) {
    // Debian's interpreter, which is the one that has Debian's Shapely and Fiona.
    let Some(source) = corpus(name).filter(|_| has_program("/usr/bin/python3")) else { return };
    let folder = Examples::new();
    let mut collection: Value = serde_json::from_slice(&std::fs::read(&source).unwrap()).unwrap();
    for (index, feature) in collection["features"].as_array_mut().unwrap().iter_mut().enumerate() {
        feature["properties"]["ServiceURI"] = format!("sip:{index}@h").into();
    }
    folder.write("areas.geojson", collection.to_string());
    let oracle = Command::new("/usr/bin/python3")
        .args(["-c", include_str!("oracle.py")])
        .args([source, folder.path("areas.gpkg")])
        .output()
        .unwrap();
    assert!(oracle.status.success(), "{}", String::from_utf8_lossy(&oracle.stderr));
    let answers = String::from_utf8(oracle.stdout).unwrap();
    let outside = answers.lines().filter(|line| line.ends_with(" -1")).count();
    assert!(answers.lines().count() > 3_300 && (50..1_500).contains(&outside), "{outside}");

    for file in ["areas.geojson", "areas.gpkg"] {
        let mapper = Mapper::load(Settings {
            tables: vec![folder.path(file).into()],
            default_route: "sip:-1@h".parse().ok(),
            ..Settings::default()
        })
        .unwrap();
        for line in answers.lines() {
            let numbers: Vec<f64> = line.split(' ').map(|number| number.parse().unwrap()).collect();
            let centre = Position::new(numbers[0], numbers[1]).unwrap();
            let shape = if numbers[2] > 0.0 {
                Shape::Circle { centre, altitude: None, radius: numbers[2] }
            } else {
                Shape::point(centre)
            };
            let decision = mapper
                .map(Some(&Location { shape: Some(shape), ..Location::default() }), ServiceUrn::SOS)
                .await;
            assert_eq!(decision.routes[0].uri.as_str(), format!("sip:{}@h", numbers[3]), "{file}: {line}");
        }
    }
}

#[tokio::test]
async fn tokyo_agrees_with_geos() {
    agrees_with_geos("geo/jp-tokyo-municipalities.geojson").await;
}

#[tokio::test]
async fn japan_agrees_with_geos() {
    agrees_with_geos("geo/jp-all-municipalities-coarse.geojson").await;
}

#[tokio::test]
async fn the_us_counties_agree_with_geos() {
    agrees_with_geos("geo/us-counties-fips.geojson").await;
}
