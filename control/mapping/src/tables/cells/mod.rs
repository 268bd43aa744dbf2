//! The cell table: where each cell, tracking area or Wi-Fi access point is, or which centre it belongs to.
//!
//! A country has millions of cells, so rows are small and lie in one sorted vector.

mod columns;
mod reader;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use bluelight_formats::{Fault, Faults};

use crate::cell::{Cell, CellCentre, CellId, Radio, Site, Source};
use crate::entry::Origin;
use crate::{AddressCode, Location, Position, Shape};

pub use columns::is_cell_table;

/// A [`CellId`] in two words.
type Key = (u64, u64);

fn key(CellId { radio, mcc, mnc, area, cell }: CellId) -> Key {
    let network = radio.map_or(0, |radio| radio as u64 + 1) << 20 | u64::from(mcc) << 10 | u64::from(mnc);
    (network << 32 | u64::from(area.unwrap_or(u32::MAX)), cell.unwrap_or(u64::MAX))
}

/// Degrees are kept in these parts, which are about a centimetre.
const PARTS: f64 = 1e7;

/// Where a row says that its callers are.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
struct Place {
    /// Latitude and longitude in [`PARTS`]. 0,0 is no position.
    position: [i32; 2],
    metres: u32,
    code: Option<AddressCode>,
}

impl Place {
    fn position(self) -> Option<Position> {
        let [north, east] = self.position.map(|parts| f64::from(parts) / PARTS);
        Position::new(north, east).ok().filter(|position| !position.is_unset())
    }

    fn is_empty(self) -> bool {
        self == Self::default()
    }

    fn location(self) -> Location {
        let shape = self.position().map(|centre| match self.metres {
            0 => Shape::point(centre),
            metres => Shape::Circle { centre, altitude: None, radius: metres.into() },
        });
        Location { shape, address_code: self.code, method: Some("Cell".into()), ..Location::default() }
    }
}

#[derive(Debug)]
struct Row {
    key: Key,
    place: Place,
    /// An index of [`Cells::centres`].
    centre: Option<u32>,
    /// An index of [`Cells::files`], and the line there.
    file: u32,
    line: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Cells {
    /// Sorted by [`finish`](Self::finish).
    rows: Vec<Row>,
    centres: Vec<Arc<CellCentre>>,
    files: Vec<Arc<Path>>,
}

impl Cells {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    fn origin(&self, row: &Row) -> Origin {
        Origin::new(&self.files[row.file as usize], &format!("line {}", row.line))
    }

    fn centre(&self, row: &Row) -> Option<&Arc<CellCentre>> {
        self.centres.get(row.centre? as usize)
    }

    /// Sorts the rows, and adds a fault for each that contradicts an earlier one.
    pub fn finish(&mut self, errors: &mut Faults) {
        self.rows.sort_unstable_by_key(|row| (row.key, row.file, row.line));
        self.rows.dedup_by_key(|row| (row.key, row.place, row.centre));
        let repeated = self.rows.chunk_by(|a, b| a.key == b.key).filter(|rows| rows.len() > 1);
        let mut clashes: Vec<_> = repeated.flat_map(|rows| self.clashes(rows)).collect();
        clashes.sort_by_key(|(row, ..)| (row.file, row.line));
        errors.extend(clashes.into_iter().map(|(row, earlier, what)| {
            self.origin(row).fault(format!(
                "{} gives another {what} for the same cell or area: keep one",
                self.origin(earlier)
            ))
        }));
    }

    /// Each of the rows of one key that contradicts an earlier one, with that one and what they differ in.
    fn clashes<'a>(&self, rows: &'a [Row]) -> Vec<(&'a Row, &'a Row, &'static str)> {
        let (mut clashes, mut placed, mut by_service) = (Vec::new(), None, HashMap::new());
        for row in rows {
            if !row.place.is_empty() {
                let first: &Row = placed.get_or_insert(row);
                clashes.extend((first.place != row.place).then_some((row, first, "place")));
            }
            let Some(centre) = self.centre(row) else { continue };
            let firsts = centre.services.iter().map(|it| *by_service.entry(*it).or_insert((row, centre)));
            let other = firsts.filter(|(_, other)| !other.entry.routes_like(&centre.entry)).last();
            clashes.extend(other.map(|(first, _)| (row, first, "centre")));
        }
        clashes
    }

    /// All that the table says of a cell, and the location that it gives.
    pub fn find(&self, cell: &Cell) -> (Site, Option<Location>) {
        let (mut site, mut location) = (Site { cell: cell.clone(), place: None, centres: Vec::new() }, None);
        for (rank, id) in matching(cell.id).into_iter().enumerate() {
            let key = key(id);
            let rows = &self.rows[self.rows.partition_point(|row| row.key < key)..];
            for row in rows.iter().take_while(|row| row.key == key) {
                let source = || Source { origin: self.origin(row), rank, is_for_area: id.cell.is_none() };
                if site.place.is_none() && !row.place.is_empty() {
                    (site.place, location) = (Some(source()), Some(row.place.location()));
                }
                site.centres.extend(self.centre(row).map(|centre| (source(), Arc::clone(centre))));
            }
        }
        (site, location)
    }

    /// A warning if rows name no centre, and give a place that `is_covered` knows none for.
    pub fn uncovered(
        &self,
        is_covered: impl Fn(Option<Position>, Option<AddressCode>) -> bool,
    ) -> Option<Fault> {
        let without_centre = self
            .rows
            .chunk_by(|a, b| a.key == b.key)
            .filter(|rows| rows.iter().all(|it| it.centre.is_none()));
        let mut uncovered = without_centre
            .map(|rows| &rows[0])
            .filter(|row| !is_covered(row.place.position(), row.place.code));
        let (mut first, mut count) = (uncovered.next()?, 1);
        for row in uncovered {
            (first, count) = (std::cmp::min_by_key(first, row, |it| (it.file, it.line)), count + 1);
        }
        let others =
            if count > 1 { format!(", nor those of {} later rows", count - 1) } else { String::new() };
        Some(
            self.origin(first)
                .fault(format!("no centre covers its place{others}: check that lat and lon are not swapped")),
        )
    }
}

/// The ids under which a table may have a cell, the most specific first.
fn matching(id: CellId) -> Vec<CellId> {
    let mut ids = vec![id];
    if id.radio != Some(Radio::Wifi) {
        // Only in GSM is a cell's number used again in other areas.
        ids.extend((id.radio != Some(Radio::Gsm)).then_some(CellId { area: None, ..id }));
        ids.push(CellId { cell: None, ..id });
        ids = ids.into_iter().flat_map(|id| [id, CellId { radio: None, ..id }]).collect();
    }
    ids
}
