//! The routing tables: for each service a map of boundaries, civic addresses and address codes.
//!
//! A set of tables never changes. A reload builds another and swaps it in.

mod addresses;
mod boundaries;
mod cells;
mod codes;
mod extent;
mod format;
mod geojson;
mod geopackage;
mod load;
mod lookup;
mod survey;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use bluelight_classifier::ServiceUrn;
use bluelight_formats::Fault;
use bluelight_sip::SipUri;
use geo::{MultiPolygon, Polygon};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::json;

use crate::entry::{Entry, Origin};

pub use crate::entry::Centre;
pub use crate::properties::Properties;
pub use cells::is_cell_table;
pub(crate) use lookup::{Found, Match};

/// Everything known about one service.
#[derive(Debug, Default)]
struct Map {
    /// The first feature or row that has it.
    origin: Option<Origin>,
    boundaries: boundaries::Boundaries,
    addresses: addresses::Addresses,
    offices: codes::Offices,
    /// What callers dial for its centres.
    numbers: HashSet<String>,
}

/// A map, as one of those that are tried in turn.
#[derive(Clone, Copy)]
struct Layer<'a> {
    map: &'a Map,
    /// The service that it is tried for, and the one whose map it is.
    service: ServiceUrn,
    owner: ServiceUrn,
    /// If they differ, only the centres that answer this number count.
    number: Option<&'static str>,
}

impl Layer<'_> {
    fn admits(&self, entry: &Entry) -> bool {
        self.number.is_none_or(|number| entry.centre.number.as_deref() == Some(number))
    }
}

/// What was read from one file.
#[derive(Clone, Debug, Serialize)]
pub struct FileSummary {
    /// The file.
    pub file: PathBuf,
    /// `GeoJSON`, `GeoPackage` or `CSV`.
    pub format: &'static str,
    /// The features or rows in use.
    pub entries: usize,
}

/// One consistent reading of all the files.
#[derive(Debug, Default)]
pub struct Tables {
    maps: BTreeMap<ServiceUrn, Map>,
    successors: codes::Successors,
    pub(crate) cells: cells::Cells,
    /// In the order of the files, and by the key of each of their URIs.
    centres: Vec<Arc<Centre>>,
    by_uri: HashMap<String, Arc<Centre>>,
    /// The configuration's alternates, by the key of a centre's URI.
    alternates: HashMap<String, Vec<SipUri>>,
    /// The LoST servers that have areas of their own, in lower case.
    pub(crate) delegates: HashSet<String>,
    /// The service and rank of each boundary, by its key.
    keys: OnceLock<HashMap<String, (ServiceUrn, usize)>>,
    files: Vec<FileSummary>,
    warnings: Vec<Fault>,
    loaded_at: Timestamp,
}

impl Tables {
    fn enrol(&mut self, centre: &Arc<Centre>) {
        if centre.uris.first().is_some_and(|uri| !self.by_uri.contains_key(uri.key())) {
            self.centres.push(Arc::clone(centre));
        }
        for uri in &centre.uris {
            self.by_uri.entry(uri.key().to_owned()).or_insert_with(|| Arc::clone(centre));
        }
    }

    /// When the files were read.
    pub fn loaded_at(&self) -> SystemTime {
        self.loaded_at.into()
    }

    /// What each file gave.
    pub fn files(&self) -> &[FileSummary] {
        &self.files
    }

    /// The flaws that were tolerated, apart from [overlaps](Self::overlaps).
    pub fn warnings(&self) -> &[Fault] {
        &self.warnings
    }

    /// A warning for each overlap between different centres of one service. It takes about as long as loading.
    pub fn overlaps(&self) -> Vec<Fault> {
        let mut seen = HashSet::new();
        let overlaps = self.maps.values().flat_map(|map| map.boundaries.overlaps());
        overlaps.filter(|fault| seen.insert(fault.to_string())).collect()
    }

    /// Whether there is a cell table.
    pub fn has_cells(&self) -> bool {
        !self.cells.is_empty()
    }

    /// A warning if the cell table puts cells where no map has a centre. It takes a look-up for each cell.
    pub fn uncovered_cells(&self) -> Option<Fault> {
        let now = Timestamp::now();
        let has_places = |map: &Map| !map.boundaries.ranked.is_empty() || !map.offices.is_empty();
        // A cell table that is checked by itself has nothing to be compared with.
        let maps: Vec<&Map> = self.maps.values().filter(|map| has_places(map)).collect();
        self.cells.uncovered(|position, code| {
            let is_drawn =
                |map: &&Map| position.is_some_and(|it| map.boundaries.holding(it.coord(), now).is_some());
            let has_office = |map: &&Map| {
                code.is_some_and(|it| map.offices.find(it, &self.successors, now, |_, _| {}).is_some())
            };
            maps.is_empty() || maps.iter().any(|map| is_drawn(map) || has_office(map))
        })
    }

    /// The services that have a map.
    pub fn services(&self) -> impl Iterator<Item = ServiceUrn> {
        self.maps.keys().copied()
    }

    /// A fault at the first feature or row that has the service.
    pub fn fault_of(&self, service: ServiceUrn, message: &str) -> Option<Fault> {
        Some(self.maps.get(&service)?.origin.as_ref()?.fault(message))
    }

    /// Every centre once, with alternates and the default route last.
    pub fn centres(&self) -> Vec<Arc<Centre>> {
        self.centres.clone()
    }

    /// The centre that has this URI, whatever its parameters.
    pub fn centre(&self, uri: &SipUri) -> Option<&Arc<Centre>> {
        self.by_uri.get(uri.key())
    }

    /// The alternates of a centre: those of its table, then those of the configuration.
    pub fn alternates<'a>(&'a self, centre: &'a Centre) -> impl Iterator<Item = &'a SipUri> {
        let configured = centre.uris.iter().filter_map(|uri| self.alternates.get(uri.key()));
        centre.alternates.iter().chain(configured.flatten())
    }

    /// The region behind the key of a `serviceBoundaryReference`.
    pub(crate) fn region(&self, key: &str, now: Timestamp) -> Option<Arc<MultiPolygon>> {
        let keys = self.keys.get_or_init(|| {
            let mut keys = HashMap::new();
            for (service, map) in &self.maps {
                let ranked = map.boundaries.ranked.iter().enumerate();
                keys.extend(ranked.map(|(rank, boundary)| (boundary.key.clone(), (*service, rank))));
            }
            keys
        });
        let (service, rank) = keys.get(key)?;
        let boundaries = &self.maps.get(service)?.boundaries;
        Some(boundaries.region(boundaries.ranked.get(*rank)?, now))
    }

    /// The boundaries in force as GeoJSON with NENA's property names, each after those that it wins over.
    /// Longitudes run past 180 where an area crosses the antimeridian.
    pub fn geojson(&self) -> String {
        let round = |degrees: f64| (degrees * 1e6).round() / 1e6;
        let rings = |polygon: &Polygon| -> Vec<Vec<[f64; 2]>> {
            let rings = [polygon.exterior()].into_iter().chain(polygon.interiors());
            rings.map(|ring| ring.coords().map(|at| [round(at.x), round(at.y)]).collect()).collect()
        };
        let (mut features, now) = (Vec::new(), Timestamp::now());
        for (service, map) in &self.maps {
            for boundary in map.boundaries.ranked.iter().rev().filter(|it| it.entry.in_force(now)) {
                let centre = &boundary.entry.centre;
                let properties = json!({"ServiceURN": service, "ServiceURI": centre.uris.first(), "ServiceNum": centre.number, "DsplayName": centre.name});
                let geometry = json!({"type": "MultiPolygon", "coordinates": boundary.area.iter().map(rings).collect::<Vec<_>>()});
                let feature = json!({"type": "Feature", "properties": properties, "geometry": geometry});
                features.push(feature.to_string());
            }
        }
        format!(r#"{{"type":"FeatureCollection","features":[{}]}}"#, features.join(",\n"))
    }
}
