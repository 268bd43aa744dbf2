//! Reading a file into the cell table.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use bluelight_formats::sheet::{self, Sheet};
use bluelight_formats::{Fault, Faults, text};

use super::columns::{self, CENTRE, CENTRE_KEYS, CODE, COLUMNS, UNUSED};
use super::{Cells, PARTS, Place, Row, key};
use crate::AddressCode;
use crate::cell::CellCentre;
use crate::entry::Origin;
use crate::properties::Values;

const NO_HEADER: &str = "it has no columns mcc and net, and none for a MAC address; if it is from OpenCelliD \
    and has no header, put this line first: radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,\
    created,updated,averageSignal";

impl Cells {
    /// Adds the rows of a file. `centre_of` reads the first row that names each centre. Returns how many rows are in
    /// use, and the warnings.
    pub fn read(
        &mut self,
        path: &Arc<Path>,
        errors: &mut Faults,
        mut centre_of: impl FnMut(&Origin, Values<'_>) -> Result<CellCentre, String>,
    ) -> Result<(usize, Vec<Fault>), Fault> {
        let mut sheet = Sheet::open(path, COLUMNS)?;
        if !columns::names_cells(&sheet) {
            return Err(Fault::new(path, NO_HEADER));
        }
        if let Some(name) = columns::unread_cell_column(&sheet) {
            let message = format!(
                "the column {} is not understood, so each row would stand for a whole tracking area: name the whole \
                 cell identity's column `cell`, or add an empty one if that is what you mean",
                text::excerpt(name)
            );
            return Err(Fault::new(path, message));
        }
        sheet.also_reads(|name| UNUSED.contains(&text::key(name).as_str()));
        let (file, earlier_rows) = (self.files.len() as u32, self.rows.len());
        self.files.push(Arc::clone(path));
        // By the text of their columns, since a million rows name a few hundred.
        let mut known_centres: HashMap<String, u32> = HashMap::new();
        let mut first_cdma = None;
        sheet.read_rows(errors, |row| {
            if columns::is_cdma(row) {
                first_cdma.get_or_insert_with(|| {
                    row.fault("CDMA cells can't route calls: this row and any more are skipped")
                });
                return Ok(());
            }
            let (key, place, mut centre) = (key(columns::id(row)?), place(row)?, None);
            let cells: [&str; CENTRE_KEYS.len()] = std::array::from_fn(|at| row.get(CENTRE + at));
            if !cells[0].is_empty() {
                let written = cells.join("\0");
                centre = known_centres.get(&written).copied();
                if centre.is_none() {
                    let values = |key: &str| CENTRE_KEYS.iter().position(|it| *it == key).map(|at| cells[at]);
                    let origin = Origin::new(path, &format!("line {}", row.line()));
                    self.centres.push(Arc::new(centre_of(&origin, &values)?));
                    centre = Some(*known_centres.entry(written).or_insert(self.centres.len() as u32 - 1));
                }
            } else if place.is_empty() {
                return Err(
                    "it says nothing of its callers: give it lat and lon, an address_code or a ServiceURI"
                        .into(),
                );
            }
            self.rows.push(Row { key, place, centre, file, line: row.line() as u32 });
            Ok(())
        });
        Ok((self.rows.len() - earlier_rows, sheet.warnings().into_iter().chain(first_cdma).collect()))
    }
}

fn place(row: &sheet::Row<'_>) -> Result<Place, String> {
    let code = Some(row.get(CODE)).filter(|code| !code.is_empty()).map(str::parse::<AddressCode>);
    let mut place = Place { code: code.transpose().map_err(|error| error.to_string())?, ..Place::default() };
    if let Some((position, metres)) = columns::circle(row)? {
        place.position = [position.latitude(), position.longitude()].map(|it| (it * PARTS).round() as i32);
        place.metres = metres.round() as u32;
    }
    Ok(place)
}
