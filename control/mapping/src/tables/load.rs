//! Reading every file into one set of tables, and finding all that is wrong with them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use bluelight_classifier::ServiceUrn;
use bluelight_formats::sheet::{Column, Sheet};
use bluelight_formats::{Fault, Faults, TextFile, text};
use bluelight_sip::SipUri;
use geo::MultiPolygon;
use jiff::Timestamp;

use super::addresses::{self, District, ELEMENTS};
use super::boundaries::Boundaries;
use super::codes::Offices;
use super::format::{self, Feature};
use super::{FileSummary, Tables, geojson, geopackage};
use crate::cell::CellCentre;
use crate::entry::{self, Centre, Entry, Origin};
use crate::location::ring;
use crate::properties::{FIELDS, Field, Gap, Values};
use crate::settings::{Settings, TableFile};
use crate::{AddressCode, CivicAddress};

impl Tables {
    /// Reads every file. One fault refuses them all.
    pub fn load(settings: &Settings) -> Result<Self, Faults> {
        let (tables, errors) = Self::inspect(settings);
        Faults(errors).or(tables)
    }

    /// What can be read, and the faults for which [`load`](Self::load) would refuse it.
    pub fn inspect(settings: &Settings) -> (Self, Vec<Fault>) {
        let (mut draft, mut errors) = (Draft::default(), Faults::default());
        for file in &settings.tables {
            if !errors.is_full() {
                FileReader::new(settings, file, &mut draft).read(&mut errors);
            }
        }
        (draft.finish(settings, &mut errors), errors.0)
    }
}

/// The tables, until all files are read.
#[derive(Default)]
struct Draft {
    tables: Tables,
    drawn: BTreeMap<ServiceUrn, Drawn>,
    /// So that the rows of one centre share it.
    centres: HashSet<Arc<Centre>>,
    /// The alternates that the files name, which may have no area of their own.
    alternates: Vec<SipUri>,
}

/// What boundary files hold for a service.
#[derive(Default)]
struct Drawn {
    features: Vec<(Arc<Entry>, Arc<MultiPolygon>)>,
    offices: Offices,
    /// Codes of areas that several centres share, which the code alone can't route.
    divided: HashSet<AddressCode>,
}

impl Draft {
    fn finish(self, settings: &Settings, errors: &mut Faults) -> Tables {
        let mut tables = Tables { loaded_at: Timestamp::now(), ..self.tables };
        for (service, drawn) in self.drawn {
            let map = tables.maps.entry(service).or_default();
            map.offices.complete_from(drawn.offices, &drawn.divided);
            map.boundaries = Boundaries::new(drawn.features);
        }
        let mut seen = HashSet::new();
        let crossings = tables.maps.values().flat_map(|map| map.addresses.crossings());
        errors.extend(crossings.filter(|fault| seen.insert(fault.to_string())));
        errors.extend(tables.successors.loops());
        tables.cells.finish(errors);
        for (new, origin) in tables.successors.iter() {
            let mut offices = tables.maps.values().map(|map| &map.offices);
            if offices.all(|it| it.find(new, &tables.successors, tables.loaded_at, |_, _| {}).is_none()) {
                tables.warnings.push(origin.fault(format!("no office covers the successor {new}")));
            }
        }

        let configured = settings.alternates.iter();
        tables.alternates = configured.map(|(uri, others)| (uri.key().to_owned(), others.clone())).collect();
        let mut configured: Vec<SipUri> = settings.alternates.values().flatten().cloned().collect();
        configured.sort_by(|a, b| a.key().cmp(b.key()));
        for uri in self.alternates.into_iter().chain(configured).chain(settings.default_route.clone()) {
            tables.enrol(&Arc::new(Centre::at(uri)));
        }
        tables
    }
}

/// Reads one file into the draft.
struct FileReader<'a> {
    settings: &'a Settings,
    file: &'a TableFile,
    draft: &'a mut Draft,
    path: Arc<Path>,
    modified: Timestamp,
    entries: usize,
    /// The warnings that are given once for a file: of a code without its leading zero, and of a number that
    /// is not in the dial plan.
    first_padded: Option<Fault>,
    first_foreign: Option<Fault>,
    /// The properties that templates name, and that nothing in the file has had yet.
    unseen: Vec<&'a str>,
}

impl<'a> FileReader<'a> {
    fn new(settings: &'a Settings, file: &'a TableFile, draft: &'a mut Draft) -> Self {
        let modified = file.path.metadata().and_then(|metadata| metadata.modified()).ok();
        let modified = modified.and_then(|time| time.try_into().ok()).unwrap_or_else(Timestamp::now);
        let (path, unseen) = (file.path.as_path().into(), file.properties.optional_names().collect());
        let (entries, first_padded, first_foreign) = (0, None, None);
        Self { settings, file, draft, path, modified, entries, first_padded, first_foreign, unseen }
    }

    fn read(mut self, errors: &mut Faults) {
        let earlier_errors = errors.0.len();
        let outcome = self.content(errors);
        let (path, tables) = (&self.file.path, &mut self.draft.tables);
        match outcome {
            Err(fault) => errors.push(fault),
            Ok(_) if self.entries == 0 && errors.0.len() == earlier_errors => {
                let reason = match tables.warnings.last().filter(|it| it.file == *path && it.place.is_some())
                {
                    Some(last) => format!("of each feature or row, {}", last.message),
                    None => "it has no rows or features".into(),
                };
                errors.push(Fault::new(path, format!("it gives no centre: {reason}")));
            }
            Ok(format) => {
                tables.files.push(FileSummary { file: path.clone(), format, entries: self.entries });
                let unseen = |name| format!("a template uses {{{name}}}, which nothing in this file has");
                tables.warnings.extend(self.unseen.iter().map(|name| Fault::new(path, unseen(name))));
            }
        }
        tables.warnings.extend(self.first_padded.into_iter().chain(self.first_foreign));
    }

    fn warn(&mut self, warnings: impl IntoIterator<Item = Fault>) {
        self.draft.tables.warnings.extend(warnings);
    }

    /// Returns the name of the file's format.
    fn content(&mut self, errors: &mut Faults) -> Result<&'static str, Fault> {
        let TableFile { path, layer, .. } = self.file;
        if self.file.properties.are_of_cells {
            return self.cells(errors).map(|()| "CSV");
        }
        if format::is_geopackage(path)? {
            geopackage::read(path, layer.as_deref(), errors, &mut |feature| self.feature(feature))?;
            return Ok("GeoPackage");
        }
        let file = TextFile::open(path)?;
        let is_named_json = path.to_string_lossy().to_lowercase().ends_with("json");
        match file.start().trim_start().chars().next() {
            Some('<') => Err(format::unconverted(path, "XML", &path.to_string_lossy())),
            first if is_named_json || first == Some('{') => {
                self.warn(file.doubt());
                let cut_short =
                    geojson::read(path, &file.into_string()?, errors, &mut |it| self.feature(it))?;
                self.warn(cut_short);
                Ok("GeoJSON")
            }
            _ => self.sheet(file, errors).map(|()| "CSV"),
        }
    }

    fn cells(&mut self, errors: &mut Faults) -> Result<(), Fault> {
        let mut cells = std::mem::take(&mut self.draft.tables.cells);
        let outcome = cells.read(&Arc::clone(&self.path), errors, |origin, values| {
            let (entry, services) = self.entry(origin, values)?.ok_or("it has no ServiceURI")?;
            Ok(CellCentre { entry, services })
        });
        self.draft.tables.cells = cells;
        let (rows, warnings) = outcome?;
        self.entries = rows;
        self.warn(warnings);
        Ok(())
    }

    fn feature(&mut self, Feature { mut place, values, polygons }: Feature) -> Result<(), Fault> {
        let stray_service = values.iter().filter(|(_, value)| value.starts_with("urn:service:sos.")).min();
        let values: Values<'_> = &|key| values.get(key).map(String::as_str);
        let value = |field| self.file.properties.get(field, values);
        let labels = [Field::Name, Field::Id, Field::AddressCode, Field::Uri].map(value);
        if let Some(label) = labels.iter().find(|label| !label.is_empty()) {
            place = format!("{place} ({})", label.chars().take(80).collect::<String>());
        }
        let (origin, code) = (Origin::new(&self.path, &place), value(Field::AddressCode));
        if let Some((name, urn)) = stray_service.filter(|_| value(Field::Service).is_empty()) {
            let urn = text::excerpt(urn);
            let message = format!("it has no ServiceURN and takes all calls, though its {name} is {urn}");
            self.warn([origin.fault(message)]);
        }
        let fault = |message: String| origin.fault(message);
        let polygons = polygons.map_err(fault)?;
        if polygons.iter().all(Vec::is_empty) {
            return Err(origin.fault("it has no geometry: give it a polygon, or remove it"));
        }
        let (area, flaw) = ring::validate(polygons).map_err(fault)?;
        let code = self.code(&origin, &code).map_err(fault)?;
        let Some((entry, services)) = self.entry(&origin, values).map_err(fault)? else { return Ok(()) };
        let (entry, area) = (Arc::new(entry), Arc::new(area));
        self.warn(flaw.map(fault));
        for service in services {
            let drawn = self.draft.drawn.entry(service).or_default();
            drawn.features.push((Arc::clone(&entry), Arc::clone(&area)));
            if let Some(code) = code
                && let Some(other) = drawn.offices.insert(code, &entry)
            {
                drawn.divided.insert(code.area());
                let shared = format!("{} has the address code {code} too", other.origin);
                self.warn([fault(format!("{shared}, so only a CSV table can route that code"))]);
            }
        }
        Ok(())
    }

    fn sheet(&mut self, file: TextFile, errors: &mut Faults) -> Result<(), Fault> {
        let elements = ELEMENTS.iter().map(|(name, aliases)| Column::optional(name, aliases));
        let fields = FIELDS.iter().map(|(_, _, names)| Column::optional(names[0], names));
        let mut sheet = Sheet::new(file, &elements.chain(fields).collect::<Vec<_>>())?;
        let is_read = |name: &str| addresses::element_of(name).is_some() || self.file.properties.uses(name);
        if !sheet.header().iter().any(|name| is_read(name)) {
            let message = "it is not GeoJSON, a GeoPackage, or CSV with a header that has ServiceURI";
            return Err(Fault::new(&self.path, message));
        }
        sheet.also_reads(is_read);
        self.warn(sheet.warnings());
        let header = || sheet.header().iter().enumerate();
        let positions: HashMap<String, usize> = header().map(|(at, name)| (text::key(name), at)).collect();
        let columns: Vec<_> =
            header().filter_map(|(at, it)| Some((at, addresses::element_of(it)?))).collect();
        sheet.read_rows(errors, |row| {
            let origin = Origin::new(&self.path, &format!("line {}", row.line()));
            let address = addresses::of_cells(columns.iter().map(|(at, element)| (*element, row.cell(*at))));
            self.row(origin, address, &|key| positions.get(key).map(|at| row.cell(*at)))
        });
        Ok(())
    }

    fn row(
        &mut self,
        origin: Origin,
        address: Result<CivicAddress, String>,
        values: Values<'_>,
    ) -> Result<(), String> {
        let code = self.code(&origin, &self.file.properties.get(Field::AddressCode, values))?;
        if let Some(old) = code
            && let Some(new) = self.code(&origin, &self.file.properties.get(Field::Successor, values))?
        {
            self.entries += 1;
            return self.draft.tables.successors.insert(old, new, origin);
        }
        // Beside a code, the names of the prefecture and the city only label the row.
        let address = if code.is_some() { CivicAddress::default() } else { address? };
        if code.is_none() && address == CivicAddress::default() {
            return Err(
                "it names no place: give it an AddressCode, or elements such as country and A1".into()
            );
        }
        let Some((entry, services)) = self.entry(&origin, values)? else { return Ok(()) };
        let district = Arc::new(District { entry: Arc::new(entry), address });
        for service in services {
            let map = self.draft.tables.maps.entry(service).or_default();
            let contradicted = match code {
                Some(code) => map.offices.insert(code, &district.entry),
                None => map.addresses.insert(&district),
            };
            if let Some(Entry { origin, .. }) = contradicted.as_deref() {
                return Err(format!(
                    "{origin} gives another centre for the same place and {service}: keep one"
                ));
            }
        }
        Ok(())
    }

    fn code(&mut self, origin: &Origin, written: &str) -> Result<Option<AddressCode>, String> {
        if written.is_empty() {
            return Ok(None);
        }
        let code = written.parse::<AddressCode>().map_err(|error| error.to_string())?;
        if code.as_str().starts_with('0') && !text::narrow(written).starts_with('0') {
            let message =
                format!("{written} lacks its leading zero and is read as {code}, as are any more like it");
            self.first_padded.get_or_insert_with(|| origin.fault(message));
        }
        Ok(Some(code))
    }

    /// The entry and its services. There is none where a template has nothing to make a URI from, as for land
    /// that belongs to no municipality.
    fn entry(
        &mut self,
        origin: &Origin,
        values: Values<'_>,
    ) -> Result<Option<(Entry, Vec<ServiceUrn>)>, String> {
        let properties = &self.file.properties;
        self.unseen.retain(|name| values(&text::key(name)).is_none());
        if let Err(Gap(name)) = properties.value(Field::Uri, values) {
            let message =
                format!("it has no value for {name}, from which its URI is made, so it is left out");
            self.warn([origin.fault(message)]);
            return Ok(None);
        }
        let services = entry::services(properties, values, |doubt| {
            self.first_foreign.get_or_insert_with(|| origin.fault(doubt));
        })?;
        let mut entry = Entry::read(origin.clone(), properties, values, &services, self.modified)?;
        let Draft { tables, centres, alternates, .. } = self.draft;
        if let Some(name) = &entry.server {
            if !self.settings.lost.servers.iter().any(|known| known.name.is(name.as_str())) {
                return Err(format!("its LostServer {name} is not among the configuration's lost.servers"));
            }
            tables.delegates.insert(name.as_str().to_ascii_lowercase());
        }
        let end = entry.period.end;
        if end <= Timestamp::now() {
            tables.warnings.push(origin.fault(format!("it expired at {end} and routes nothing")));
        }
        if let Some(known) = centres.get(&entry.centre) {
            entry.centre = Arc::clone(known);
        } else {
            centres.insert(Arc::clone(&entry.centre));
            alternates.extend_from_slice(&entry.centre.alternates);
            tables.enrol(&entry.centre);
        }
        for service in &services {
            let map = tables.maps.entry(*service).or_default();
            map.origin.get_or_insert_with(|| origin.clone());
            map.numbers.extend(entry.centre.number.clone());
        }
        self.entries += 1;
        Ok(Some((entry, services)))
    }
}
