//! Features from a GeoPackage (OGC 12-128): SQLite, with geometry as well-known binary.

use std::collections::HashMap;
use std::path::Path;

use bluelight_formats::{Fault, Faults, text};
use geo::{Coord, LineString};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};

use super::format::{Feature, Take};
use crate::location::crs;

/// Layers of points and lines, such as addresses and roads, share the file and are passed over.
const LAYERS: &str = "SELECT table_name, column_name, \
    iif(srs_id > 0, coalesce(organization || ':' || organization_coordsys_id, '' || srs_id), NULL) \
    FROM gpkg_geometry_columns LEFT JOIN gpkg_spatial_ref_sys USING (srs_id) \
    WHERE upper(geometry_type_name) NOT LIKE '%POINT' AND upper(geometry_type_name) NOT LIKE '%LINESTRING' \
    ORDER BY table_name";

struct Layer {
    table: String,
    column: String,
    /// `None` for "undefined geographic", where the coordinates themselves are checked.
    system: Option<String>,
}

/// Gives each feature of the polygon layers, or of the one that is `wanted`, to `take`, until `faults` are full.
pub(super) fn read(
    path: &Path,
    wanted: Option<&str>,
    faults: &mut Faults,
    take: &mut Take<'_>,
) -> Result<(), Fault> {
    let unreadable = |error| Fault::new(path, format!("it is not a readable GeoPackage: {error}"));
    let database = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(unreadable)?;
    let mut layers = layers(&database).map_err(unreadable)?;
    let names = layers.iter().map(|layer| layer.table.as_str()).collect::<Vec<_>>().join(", ");
    layers.retain(|layer| wanted.is_none_or(|name| layer.table.eq_ignore_ascii_case(name)));
    if let (Some(name), []) = (wanted, &layers[..]) {
        return Err(Fault::new(path, format!("it has no polygon layer {name:?}; it has: {names}")));
    }
    for layer in layers {
        if let Some(system) = layer.system.as_ref().filter(|system| !crs::is_geographic(system)) {
            return Err(Fault::new(path, crs::refusal(system)).at(format!("layer {}", layer.table)));
        }
        features(&database, &layer, faults, take).map_err(unreadable)?;
    }
    Ok(())
}

fn layers(database: &Connection) -> rusqlite::Result<Vec<Layer>> {
    let mut query = database.prepare(LAYERS)?;
    query
        .query_map([], |row| Ok(Layer { table: row.get(0)?, column: row.get(1)?, system: row.get(2)? }))?
        .collect()
}

fn features(
    database: &Connection,
    layer: &Layer,
    faults: &mut Faults,
    take: &mut Take<'_>,
) -> rusqlite::Result<()> {
    let mut query = database.prepare(&format!("SELECT * FROM \"{}\"", layer.table.replace('"', "\"\"")))?;
    let keys: Vec<String> = query.column_names().into_iter().map(text::key).collect();
    let geometry = query.column_index(&layer.column)?;
    let mut rows = query.query([])?;
    let mut count = 0;
    while !faults.is_full()
        && let Some(row) = rows.next()?
    {
        count += 1;
        let mut values = HashMap::new();
        for (index, key) in keys.iter().enumerate() {
            let value = match row.get_ref(index)? {
                ValueRef::Integer(number) => number.to_string(),
                ValueRef::Real(number) => number.to_string(),
                ValueRef::Text(bytes) => String::from_utf8_lossy(bytes).trim().to_owned(),
                ValueRef::Null | ValueRef::Blob(_) => String::new(),
            };
            values.insert(key.clone(), value);
        }
        let polygons = match row.get_ref(geometry)? {
            ValueRef::Blob(blob) => polygons(blob).ok_or_else(|| {
                "its geometry is damaged or is no Polygon or MultiPolygon; `ogr2ogr -nlt MULTIPOLYGON` converts curves".into()
            }),
            _ => Ok(Vec::new()),
        };
        let number = values.get("fid").cloned().unwrap_or_else(|| count.to_string());
        let place = format!("layer {}, feature {number}", layer.table);
        faults.extend(take(Feature { place, values, polygons }).err());
    }
    Ok(())
}

/// Section 2.1.3: "GP", a version, flags, the reference system, an optional envelope, then the geometry.
fn polygons(blob: &[u8]) -> Option<Vec<Vec<LineString>>> {
    let [b'G', b'P', _, flags, _, _, _, _, rest @ ..] = blob else { return None };
    let envelope = *[0, 32, 48, 48, 64].get(usize::from((flags >> 1) & 7))?;
    let mut binary = WellKnownBinary { rest: rest.get(envelope..)?, little_endian: true };
    let mut polygons = Vec::new();
    binary.geometry(&mut polygons, 0)?;
    Some(polygons)
}

struct WellKnownBinary<'a> {
    rest: &'a [u8],
    little_endian: bool,
}

impl WellKnownBinary<'_> {
    /// The next bytes, most significant first.
    fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.rest.split_first_chunk()?;
        self.rest = rest;
        let mut bytes = *bytes;
        if self.little_endian {
            bytes.reverse();
        }
        Some(bytes)
    }

    fn count(&mut self) -> Option<u32> {
        self.bytes().map(u32::from_be_bytes)
    }

    fn geometry(&mut self, polygons: &mut Vec<Vec<LineString>>, depth: u8) -> Option<()> {
        self.little_endian = self.bytes()? == [1];
        let code = self.count()?;
        // Height and measure are thousands in ISO's codes, and high bits in PostGIS's.
        let (flagged, code) = ((code >> 30).count_ones(), code & 0x3fff_ffff);
        let extra = flagged + [0, 1, 1, 2].get(code as usize / 1000)?;
        match code % 1000 {
            3 => polygons.push((0..self.count()?).map(|_| self.ring(extra)).collect::<Option<_>>()?),
            // Repairing a polygon leaves stray points and lines beside it, in a collection.
            1 if depth > 0 => self.rest = self.rest.get(8 * (2 + extra) as usize..)?,
            2 if depth > 0 => drop(self.ring(extra)?),
            4 | 5 if depth == 0 => return None,
            4..=7 if depth < 2 => (0..self.count()?).try_for_each(|_| self.geometry(polygons, depth + 1))?,
            _ => return None,
        }
        Some(())
    }

    fn ring(&mut self, extra: u32) -> Option<LineString> {
        let positions = (0..self.count()?).map(|_| {
            let position =
                Coord { x: f64::from_be_bytes(self.bytes()?), y: f64::from_be_bytes(self.bytes()?) };
            self.rest = self.rest.get(8 * extra as usize..)?;
            Some(position)
        });
        positions.collect()
    }
}
