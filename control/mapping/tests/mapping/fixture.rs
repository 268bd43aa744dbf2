//! Small tables in a temporary folder, and short ways to ask about them.

use std::path::PathBuf;

use bluelight_mapping::settings::TableFile;
use bluelight_mapping::xml::{Document, Element};
use bluelight_mapping::{Decision, Evidence, Located, Location, Mapper, Settings, Shape};
use serde_json::{Value, json};
use tempfile::TempDir;

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    /// Settings with each text as a table, and the default route `sip:default@h`.
    pub fn settings(&self, tables: &[&str]) -> Settings {
        let tables = tables
            .iter()
            .enumerate()
            .map(|(index, text)| TableFile::from(self.write(&format!("t{index}"), text)));
        Settings {
            tables: tables.collect(),
            default_route: "sip:default@h".parse().ok(),
            ..Settings::default()
        }
    }
}

pub fn mapper_with(tables: &[&str], adjust: impl FnOnce(&mut Settings)) -> Mapper {
    let folder = Folder::new();
    let mut settings = folder.settings(tables);
    adjust(&mut settings);
    Mapper::load(settings).unwrap()
}

pub fn mapper(tables: &[&str]) -> Mapper {
    mapper_with(tables, |_| {})
}

/// Why the tables are refused.
pub fn refusal(tables: &[&str]) -> String {
    Mapper::load(Folder::new().settings(tables)).err().unwrap().to_string()
}

/// The ring of a box given as south, west, north and east.
pub fn ring([south, west, north, east]: [f64; 4]) -> Value {
    json!([[west, south], [east, south], [east, north], [west, north], [west, south]])
}

/// A feature for `sip:<name>@h`, with any more properties.
pub fn feature(name: &str, geometry: Value, mut properties: Value) -> Value {
    properties.as_object_mut().unwrap().entry("ServiceURI").or_insert(format!("sip:{name}@h").into());
    json!({"type": "Feature", "properties": properties, "geometry": geometry})
}

pub fn area(name: &str, bounds: [f64; 4], properties: Value) -> Value {
    feature(name, json!({"type": "Polygon", "coordinates": [ring(bounds)]}), properties)
}

pub fn geojson(features: &[Value]) -> String {
    json!({"type": "FeatureCollection", "features": features}).to_string()
}

pub fn point(latitude: f64, longitude: f64) -> Location {
    Location::at(bluelight_mapping::Position::new(latitude, longitude).unwrap())
}

pub fn circle(latitude: f64, longitude: f64, radius: f64) -> Location {
    let shape =
        point(latitude, longitude).position().map(|centre| Shape::Circle { centre, altitude: None, radius });
    Location { shape, ..Location::default() }
}

/// `service` is what follows `urn:service:`.
pub async fn decide(mapper: &Mapper, location: &Location, service: &str) -> Decision {
    mapper.map(Some(location), format!("urn:service:{service}").parse().unwrap()).await
}

/// The user parts of a decision's routes.
pub fn users(decision: &Decision) -> Vec<&str> {
    decision.routes.iter().map(|route| route.uri.key().split('@').next().unwrap()).collect()
}

/// The user part of the first route for `urn:service:sos`.
pub async fn centre(mapper: &Mapper, location: &Location) -> String {
    users(&decide(mapper, location, "sos").await)[0].to_owned()
}

pub async fn locate(mapper: &Mapper, geolocation: &[&str], content_type: &str, body: &[u8]) -> Located {
    mapper
        .locate(&Evidence {
            geolocation,
            content_type: Some(content_type),
            body,
            source: [192, 0, 2, 77].into(),
        })
        .await
}

pub fn gml_point(latitude: f64, longitude: f64) -> String {
    format!(
        r#"<location id="l1" profile="geodetic-2d"><Point xmlns="http://www.opengis.net/gml"><pos>{latitude} {longitude}</pos></Point></location>"#
    )
}

pub fn request(name: &str, attributes: &str, content: &str) -> String {
    format!(r#"<{name} xmlns="urn:ietf:params:xml:ns:lost1" {attributes}>{content}</{name}>"#)
}

pub fn find_service(location: &str, service: &str, attributes: &str) -> String {
    request("findService", attributes, &format!("{location}<service>urn:service:{service}</service>"))
}

pub async fn ask(mapper: &Mapper, request: &str) -> Element {
    Document::parse(&mapper.answer_lost(request.as_bytes()).await).unwrap()
}

pub fn texts<'a>(root: &'a Element, name: &str) -> Vec<&'a str> {
    root.descendants().filter(|element| element.is(name)).map(Element::text).collect()
}

pub fn attributes<'a>(root: &'a Element, name: &str, attribute: &str) -> Vec<&'a str> {
    root.descendants()
        .filter(|element| element.is(name))
        .filter_map(|element| element.attribute(attribute))
        .collect()
}

/// An answer in a few words: its URIs, services or target, then its errors and warnings.
pub fn gist(root: &Element) -> String {
    let containers = root.descendants().filter(|element| element.is("errors") || element.is("warnings"));
    let exceptions = containers
        .flat_map(|container| &container.children)
        .filter(|child| child.attribute("message").is_some());
    let words = [
        texts(root, "uri"),
        texts(root, "serviceList"),
        attributes(root, "redirect", "target"),
        exceptions.map(|child| child.name.as_str()).collect(),
    ];
    words.concat().join(" ")
}
