//! Reading every file into one set of tables, and finding all that is wrong with them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use bluelight_classifier::ServiceUrn;
use geo::{LineString, MultiPolygon};
use jiff::Timestamp;

use super::addresses::{self, District, ELEMENTS};
use super::boundaries::Boundaries;
use super::codes::Offices;
use super::entry::{Entry, Origin, Rejection, foreign_number};
use super::properties::{FIELDS, Field, Values};
use super::{Centre, FileSummary, Tables, geojson, geopackage, ring};
use crate::settings::{Settings, TableFile};
use crate::sheet::{Column, Sheet};
use crate::{AddressCode, CivicAddress, Fault, text};

/// A feature of a boundary file, not yet checked.
pub(super) struct Feature {
    pub place: String,
    /// By [`text::key`] of their names.
    pub values: HashMap<String, String>,
    /// The rings of each polygon.
    pub polygons: Result<Vec<Vec<LineString>>, String>,
}

/// What boundary files hold for a service, until all are read.
#[derive(Default)]
struct Drawn {
    features: Vec<(Arc<Entry>, Arc<MultiPolygon>)>,
    offices: Offices,
    /// Codes of areas that several centres share, which the code alone can't route.
    divided: Vec<AddressCode>,
}

/// The file that is being read.
struct Source<'a> {
    file: &'a TableFile,
    path: Arc<Path>,
    modified: Timestamp,
}

struct Loader<'a> {
    settings: &'a Settings,
    tables: Tables,
    errors: Vec<Fault>,
    drawn: BTreeMap<ServiceUrn, Drawn>,
    /// So that the rows of one centre share it.
    centres: HashSet<Arc<Centre>>,
    entries: usize,
    /// Where the file first had a code that lacked its leading zero.
    first_padded: Option<Fault>,
    /// Where the file first had a number that is not in the dial plan.
    first_foreign: Option<Fault>,
    /// The properties that templates name, and that nothing in the file has had yet.
    unseen: Vec<&'a str>,
}

/// The tables, and the faults for which they must be refused.
pub(super) fn load(settings: &Settings) -> (Tables, Vec<Fault>) {
    let tables = Tables::empty();
    let (errors, drawn, centres, unseen) = Default::default();
    let mut loader = Loader {
        settings,
        tables,
        errors,
        drawn,
        centres,
        entries: 0,
        first_padded: None,
        first_foreign: None,
        unseen,
    };
    for file in &settings.tables {
        let known = loader.errors.len();
        (loader.entries, loader.unseen) = (0, file.properties.optional_names().collect());
        match loader.file(file) {
            Err(fault) => loader.errors.push(fault),
            Ok(_) if loader.entries == 0 && loader.errors.len() == known => {
                let reason = loader
                    .tables
                    .warnings
                    .last()
                    .filter(|last| last.file == file.path && last.place.is_some());
                let reason = reason.map_or("it has no rows or features".into(), |last| {
                    format!("of each feature or row, {}", last.message)
                });
                loader.errors.push(Fault::new(&file.path, format!("it gives no centre: {reason}")));
            }
            Ok(format) => {
                loader.tables.files.push(FileSummary {
                    file: file.path.clone(),
                    format,
                    entries: loader.entries,
                });
                let unseen = |name| format!("a template uses {{{name}}}, which nothing in this file has");
                loader
                    .tables
                    .warnings
                    .extend(loader.unseen.iter().map(|name| Fault::new(&file.path, unseen(name))));
            }
        }
        loader
            .tables
            .warnings
            .extend(loader.first_padded.take().into_iter().chain(loader.first_foreign.take()));
    }
    loader.finish()
}

impl Loader<'_> {
    /// Returns the name of the file's format.
    fn file(&mut self, file: &TableFile) -> Result<&'static str, Fault> {
        let path = &file.path;
        let metadata = std::fs::metadata(path).ok();
        let modified =
            metadata.as_ref().and_then(|metadata| metadata.modified().ok()).unwrap_or_else(SystemTime::now);
        let source =
            Source { file, path: path.as_path().into(), modified: modified.try_into().unwrap_or_default() };
        // A pipe can be read only once, and SQLite can't read one.
        let mut magic = [0; geopackage::MAGIC.len()];
        let is_file = metadata.is_some_and(|metadata| metadata.is_file());
        if is_file
            && std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
            && magic == geopackage::MAGIC
        {
            geopackage::read(path, file.layer.as_deref(), |feature| self.feature(&source, feature))?;
            return Ok("GeoPackage");
        }
        let bytes = text::read_bytes(path, text::MAX_FILE)?;
        let (content, encoding) = text::decode(&bytes).map_err(|message| Fault::new(path, message))?;
        self.tables.warnings.extend(text::doubt(path, encoding));
        let is_named_json = path
            .extension()
            .is_some_and(|extension| extension.to_string_lossy().to_lowercase().ends_with("json"));
        match content.trim_start().chars().next() {
            Some('<') => Err(Fault::new(path, "it is XML: convert it to GeoJSON, with `ogr2ogr -f GeoJSON`")),
            first if is_named_json || first == Some('{') => {
                let json = content.trim_end_matches(['\0', '\u{1a}']);
                geojson::read(path, json, |feature| self.feature(&source, feature)).map(|()| "GeoJSON")
            }
            _ => self.sheet(&source, &bytes).map(|()| "CSV"),
        }
    }

    fn feature(&mut self, source: &Source<'_>, feature: Feature) {
        let Feature { mut place, values, polygons } = feature;
        let stray_service = values.iter().filter(|(_, value)| value.starts_with("urn:service:sos.")).min();
        let values: Values<'_> = &|key| values.get(key).map(String::as_str);
        let value = |field| source.file.properties.value(field, values).unwrap_or_default();
        if let Some(label) = [Field::Name, Field::Id, Field::AddressCode, Field::Uri]
            .map(value)
            .iter()
            .find(|label| !label.is_empty())
        {
            place = format!("{place} ({})", label.chars().take(80).collect::<String>());
        }
        let origin = Origin { file: Arc::clone(&source.path), place };
        if let Some((name, urn)) = stray_service.filter(|_| value(Field::Service).is_empty()) {
            let message = format!(
                "it has no ServiceURN and takes all calls, though its {name} is {}",
                text::excerpt(urn)
            );
            self.tables.warnings.push(origin.fault(message));
        }
        let geometry = polygons.and_then(|polygons| match polygons.iter().all(Vec::is_empty) {
            true => Err("it has no geometry: give it a polygon, or remove it".into()),
            false => ring::validate(polygons),
        });
        let geometry = geometry.map_err(|message| self.errors.push(origin.fault(message))).ok();
        let code = self.code(&origin, &value(Field::AddressCode));
        let (Some(entry), Some((area, flaw))) = (self.entry(source, origin, values), geometry) else {
            return;
        };
        self.tables.warnings.extend(flaw.map(|flaw| entry.origin.fault(flaw)));
        let area = Arc::new(area);
        for service in &entry.services {
            let drawn = self.drawn.entry(*service).or_default();
            drawn.features.push((Arc::clone(&entry), Arc::clone(&area)));
            if let Some((code, other)) =
                code.and_then(|code| Some((code, drawn.offices.insert(code, &entry)?)))
            {
                drawn.divided.push(code);
                let message = format!(
                    "{} has the address code {code} too, so only a CSV table can route that code",
                    other.origin
                );
                self.tables.warnings.push(entry.origin.fault(message));
            }
        }
    }

    fn sheet(&mut self, source: &Source<'_>, bytes: &[u8]) -> Result<(), Fault> {
        let elements = ELEMENTS.iter().map(|(name, aliases)| Column::optional(name, aliases));
        let columns: Vec<Column> =
            elements.chain(FIELDS.iter().map(|(_, name, aliases)| Column::optional(name, aliases))).collect();
        let mut sheet = Sheet::parse(&source.path, bytes, &columns)?;

        let positions: HashMap<String, usize> =
            sheet.header().iter().enumerate().map(|(at, name)| (text::key(name), at)).collect();
        self.check_header(source, &sheet)?;
        let columns = addresses::element_columns(sheet.header());
        loop {
            match sheet.next_row() {
                Ok(None) => return Ok(()),
                Err(fault) => self.errors.push(fault),
                Ok(Some(row)) => {
                    let origin =
                        Origin { file: Arc::clone(&source.path), place: format!("line {}", row.line()) };
                    self.row(source, origin, addresses::of_row(&row, &columns), &|key| {
                        positions.get(key).map(|at| row.cell(*at))
                    });
                }
            }
        }
    }

    /// A column that is not understood is ignored, which widens every row: say so.
    fn check_header(&mut self, source: &Source<'_>, sheet: &Sheet) -> Result<(), Fault> {
        let elements =
            || ELEMENTS.iter().flat_map(|(name, aliases)| [name].into_iter().chain(*aliases)).copied();
        let is_used = |key: &str| {
            key.is_empty()
                || source.file.properties.uses(key)
                || elements().any(|name| text::key(name) == key)
        };
        for name in sheet.header().iter().filter(|name| !is_used(&text::key(name))) {
            let known = elements().chain(FIELDS.iter().flat_map(|(_, _, names)| names.iter().copied()));
            let hint = text::nearest(name, known)
                .map(|near| format!("; did you mean {near:?}?"))
                .unwrap_or_default();
            self.tables.warnings.push(Fault::new(
                &source.path,
                format!("the column {} is ignored{hint}", text::excerpt(name)),
            ));
        }
        if sheet.header().iter().any(|name| !name.is_empty() && is_used(&text::key(name))) {
            return Ok(());
        }
        Err(Fault::new(
            &source.path,
            "it is not GeoJSON, a GeoPackage, or CSV with a header that has ServiceURI",
        ))
    }

    fn row(
        &mut self,
        source: &Source<'_>,
        origin: Origin,
        address: Result<CivicAddress, String>,
        values: Values<'_>,
    ) {
        let value = |field| source.file.properties.value(field, values).unwrap_or_default();
        let (written, successor) = (value(Field::AddressCode), value(Field::Successor));
        let code = self.code(&origin, &written);
        if !successor.is_empty() && !written.is_empty() {
            if let Some((old, new)) = code.zip(self.code(&origin, &successor)) {
                self.entries += 1;
                self.errors.extend(self.tables.successors.insert(old, new, origin).err());
            }
            return;
        }
        // Beside a code, the names of the prefecture and the city only label the row.
        let address = match address {
            Err(message) if written.is_empty() => return self.errors.push(origin.fault(message)),
            address => address.unwrap_or_default(),
        };
        if written.is_empty() && address == CivicAddress::default() {
            return self.errors.push(origin.fault(
                "it names no place: give it an AddressCode, or civic elements such as country and A1",
            ));
        }
        let Some(entry) = self.entry(source, origin, values) else { return };
        let district = written.is_empty().then(|| Arc::new(District { entry: Arc::clone(&entry), address }));
        for service in &entry.services {
            let map = self.tables.maps.entry(*service).or_default();
            let earlier = match (code, &district) {
                (Some(code), _) => map.offices.insert(code, &entry),
                (_, Some(district)) => map.addresses.insert(district),
                _ => None,
            };
            let conflict = |other: Arc<Entry>| {
                format!("{} gives another centre for the same place and {service}: keep one", other.origin)
            };
            self.errors.extend(earlier.map(|other| entry.origin.fault(conflict(other))));
        }
    }

    fn code(&mut self, origin: &Origin, written: &str) -> Option<AddressCode> {
        let parsed = (!written.is_empty()).then(|| written.parse::<AddressCode>())?;
        let code = parsed.map_err(|error| self.errors.push(origin.fault(error.to_string()))).ok()?;
        if code.as_str().starts_with('0') && !text::narrow(written).starts_with('0') {
            let message =
                format!("{written} lacks its leading zero and is read as {code}, as are any more like it");
            self.first_padded.get_or_insert_with(|| origin.fault(message));
        }
        Some(code)
    }

    fn entry(&mut self, source: &Source<'_>, origin: Origin, values: Values<'_>) -> Option<Arc<Entry>> {
        self.unseen.retain(|name| values(&text::key(name)).is_none());
        if self.first_foreign.is_none()
            && let Some(number) = foreign_number(&source.file.properties, values)
        {
            let message =
                format!("{number} is not in the dial plan, and is read as Japan's: write its service URN");
            self.first_foreign = Some(origin.fault(message));
        }
        let entry = Entry::read(origin.clone(), &source.file.properties, values, source.modified);
        let mut entry = entry
            .map_err(|rejection| match rejection {
                Rejection::Fault(message) => self.errors.push(origin.fault(message)),
                Rejection::Skipped(message) => self.tables.warnings.push(origin.fault(message)),
            })
            .ok()?;
        if let Some(name) = entry
            .server
            .as_ref()
            .filter(|name| !self.settings.lost.servers.iter().any(|known| known.name.is(name.as_str())))
        {
            self.errors.push(
                origin.fault(format!("its LostServer {name} is not among the configuration's lost.servers")),
            );
        }
        if let Some(end) = entry.expire.filter(|end| *end <= Timestamp::now()) {
            self.tables.warnings.push(origin.fault(format!("it expired at {end} and routes nothing")));
        }
        match self.centres.get(&entry.centre) {
            Some(known) => entry.centre = Arc::clone(known),
            None => {
                self.centres.insert(Arc::clone(&entry.centre));
                self.tables.enrol(&entry.centre);
            }
        }
        self.tables.delegates.extend(entry.server.as_ref().map(|name| name.as_str().to_ascii_lowercase()));
        for service in &entry.services {
            let map = self.tables.maps.entry(*service).or_default();
            map.origin.get_or_insert_with(|| origin.clone());
            map.numbers.extend(entry.centre.number.clone());
        }
        self.entries += 1;
        Some(Arc::new(entry))
    }

    fn finish(mut self) -> (Tables, Vec<Fault>) {
        let tables = &mut self.tables;
        for (service, mut drawn) in self.drawn {
            let map = tables.maps.entry(service).or_default();
            drawn.divided.into_iter().for_each(|code| drawn.offices.remove(code));
            map.offices.complete_from(drawn.offices);
            map.boundaries = Boundaries::new(drawn.features);
        }
        let crossings = tables.maps.values().flat_map(|map| map.addresses.crossings());
        let crossings = crossings.map(|(first, second)| {
            second.origin.fault(format!(
                "{} gives another centre for some of these house numbers: part the ranges, or write one house's number as #37-52",
                first.origin
            ))
        });
        let mut seen = HashSet::new();
        self.errors.extend(crossings.filter(|fault| seen.insert(fault.to_string())));
        self.errors.extend(tables.successors.loops());
        let is_served = |code: AddressCode| {
            tables
                .maps
                .values()
                .any(|map| map.offices.find(code, &tables.successors, Timestamp::now(), |_, _| {}).is_some())
        };
        let orphans = tables.successors.iter().filter(|(new, _)| !is_served(*new));
        let orphans: Vec<Fault> = orphans
            .map(|(new, origin)| origin.fault(format!("no office covers the successor {new}")))
            .collect();
        tables.warnings.extend(orphans);
        tables.complete(self.settings);
        (self.tables, self.errors)
    }
}
