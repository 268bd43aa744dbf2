//! Features from GeoJSON (RFC 7946).

use std::collections::HashMap;
use std::path::Path;

use bluelight_formats::{Fault, Faults, text};
use geo::{Coord, LineString};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::format::{Feature, Take};
use crate::location::crs;

/// A collection or a lone feature. Features are parsed one at a time, so that each fault names its own.
#[derive(Deserialize)]
struct Root<'a> {
    #[serde(rename = "type", default)]
    kind: String,
    #[serde(borrow)]
    features: Option<Vec<&'a RawValue>>,
    #[serde(default)]
    crs: Value,
    #[serde(default)]
    properties: Value,
    #[serde(default, rename = "exceededTransferLimit")]
    is_cut_short: Value,
}

/// Gives each feature to `take`, until `faults` are full. Returns a warning if the file says that it is incomplete.
pub(super) fn read(
    path: &Path,
    json: &str,
    faults: &mut Faults,
    take: &mut Take<'_>,
) -> Result<Option<Fault>, Fault> {
    let malformed = |error: serde_json::Error| {
        Fault::new(path, format!("it is not valid GeoJSON: {error}")).at(format!("line {}", error.line()))
    };
    let root: Root<'_> = serde_json::from_str(json).map_err(malformed)?;
    let system = &root.crs["properties"];
    let code = system["code"].as_u64().map(|code| code.to_string());
    let system = system["name"].as_str().or(code.as_deref());
    if let Some(name) = system.filter(|name| !crs::is_geographic(name)) {
        return Err(Fault::new(path, crs::refusal(name)));
    }
    let features = match (root.kind.to_ascii_lowercase().as_str(), root.features) {
        ("featurecollection", Some(features)) => features,
        ("feature", _) => vec![serde_json::from_str(json).map_err(malformed)?],
        _ => {
            let message = "it is not a GeoJSON FeatureCollection with features; `ogr2ogr -f GeoJSON` converts other formats";
            return Err(Fault::new(path, message));
        }
    };
    let (mut line, mut counted) = (1, 0);
    for (index, raw) in features.into_iter().enumerate() {
        let start = raw.get().as_ptr().addr() - json.as_ptr().addr();
        line += json[counted..start].matches('\n').count();
        counted = start;
        let place = format!("line {line}, feature {}", index + 1);
        let feature: Value = serde_json::from_str(raw.get()).map_err(|error| malformed(error).at(&place))?;
        let properties = feature["properties"].as_object().into_iter().flatten();
        let mut values: HashMap<_, _> =
            properties.map(|(name, value)| (text::key(name), as_text(value))).collect();
        values.entry("id".into()).or_insert_with(|| as_text(&feature["id"]));
        faults.extend(take(Feature { place, values, polygons: polygons(&feature["geometry"]) }).err());
        if faults.is_full() {
            break;
        }
    }
    // ArcGIS writes it among the properties or at the top.
    let is_cut_short = root.is_cut_short == true || root.properties["exceededTransferLimit"] == true;
    let message = "it says exceededTransferLimit, so districts are missing: export the whole layer, not one page of a query";
    Ok(is_cut_short.then(|| Fault::new(path, message)))
}

fn as_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.trim().to_owned(),
        Value::Array(items) => items.iter().map(as_text).collect::<Vec<_>>().join(" "),
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        other => other.to_string(),
    }
}

fn polygons(geometry: &Value) -> Result<Vec<Vec<LineString>>, String> {
    let coordinates = &geometry["coordinates"];
    let misshapen =
        "its coordinates are not rings of [longitude, latitude] numbers, nested as its type needs";
    match geometry["type"].as_str() {
        Some(kind) if kind.eq_ignore_ascii_case("Polygon") => Ok(vec![rings(coordinates).ok_or(misshapen)?]),
        Some(kind) if kind.eq_ignore_ascii_case("MultiPolygon") => {
            Ok(each(coordinates, rings).ok_or(misshapen)?)
        }
        // Repairing a polygon leaves stray lines and points beside it.
        Some("GeometryCollection") => {
            let members = geometry["geometries"].as_array().into_iter().flatten();
            let areas = members
                .filter(|member| member["type"].as_str().is_some_and(|kind| kind.ends_with("Polygon")));
            Ok(areas.map(polygons).collect::<Result<Vec<_>, _>>()?.concat())
        }
        Some(kind) => {
            Err(format!("its geometry is a {}, not a Polygon or a MultiPolygon", text::excerpt(kind)))
        }
        None => Ok(Vec::new()),
    }
}

fn rings(polygon: &Value) -> Option<Vec<LineString>> {
    let position = |pair: &Value| Some(Coord { x: pair.get(0)?.as_f64()?, y: pair.get(1)?.as_f64()? });
    each(polygon, |ring| each(ring, position).map(LineString))
}

fn each<T>(array: &Value, read: impl Fn(&Value) -> Option<T>) -> Option<Vec<T>> {
    array.as_array()?.iter().map(read).collect()
}
