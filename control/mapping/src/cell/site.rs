//! What the cell table says of one caller's cell.

use std::fmt;
use std::sync::Arc;

use bluelight_classifier::ServiceUrn;

use super::id::Cell;
use crate::entry::{Entry, Origin};
use crate::service::SHARED_OFFICE;

/// A caller's cell, with the rows of the cell table that match it.
#[derive(Clone, Debug)]
pub struct Site {
    /// The cell.
    pub cell: Cell,
    /// The most specific row that gives a position or an address code.
    pub(crate) place: Option<Source>,
    /// The rows that name a centre, the most specific first.
    pub(crate) centres: Vec<(Source, Arc<CellCentre>)>,
}

/// A row that matches a cell.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub origin: Origin,
    /// The lower, the more specific the row.
    pub rank: usize,
    pub is_for_area: bool,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} at {}",
            if self.is_for_area { "the row for its tracking area" } else { "its own row" },
            self.origin
        )
    }
}

/// A centre that rows name, and the services that they name it for.
#[derive(Debug)]
pub(crate) struct CellCentre {
    pub entry: Entry,
    pub services: Vec<ServiceUrn>,
}

impl CellCentre {
    fn gives(&self, service: ServiceUrn) -> bool {
        let is_shared = SHARED_OFFICE.is_some_and(|(shared, (number, owner))| {
            service == shared
                && self.services.contains(&owner)
                && self.entry.centre.number.as_deref() == Some(number)
        });
        is_shared || self.services.contains(&service)
    }
}

impl Site {
    /// The most specific row for the first service of `chain` that any row has, with that service's index.
    pub(crate) fn centre(&self, chain: &[ServiceUrn]) -> Option<(usize, &Source, &CellCentre)> {
        chain.iter().enumerate().find_map(|(index, service)| {
            let giving = self.centres.iter().filter(|(_, centre)| centre.gives(*service));
            // An ambulance service's own row comes before that of a fire office which gives it too.
            let (row, centre) = giving.min_by_key(|(_, centre)| !centre.services.contains(service))?;
            Some((index, row, &**centre))
        })
    }

    /// Whether a centre that a row names comes before the one that the place maps to, for the service at `found_at`
    /// in `chain`. The better service wins, and then the more specific row. One row's centre wins over its place.
    pub(crate) fn outranks_map(&self, chain: &[ServiceUrn], found_at: Option<usize>) -> bool {
        let Some((at, row, _)) = self.centre(chain) else { return false };
        // Where the tables have nothing, a LoST server may still have a centre of the same service.
        let rival = (found_at.unwrap_or(at), self.place.as_ref().map_or(usize::MAX, |place| place.rank));
        (at, row.rank) <= rival
    }
}
