//! The service boundary of a LoST answer: the places for which a client may cache it.
//!
//! That is the entry's own area, less what wins over it: in its own map, and in the maps that were tried first.

use std::sync::Arc;

use geo::{BooleanOps, BoundingRect, MultiPolygon, Translate};
use jiff::Timestamp;

use super::Layer;
use super::addresses::District;
use super::boundaries::{Boundary, Nearby};
use crate::CivicAddress;

/// Anybody may ask, so a region is cut by at most this many polygons of other maps.
const MAX_CUTS: usize = 64;

/// A boundary or a row, with its map and those that were tried before it.
pub(crate) struct Extent<'a, T> {
    pub(super) own: &'a T,
    pub(super) layer: Layer<'a>,
    pub(super) earlier: Vec<Layer<'a>>,
}

impl Extent<'_, Boundary> {
    /// The polygons of earlier maps that may take some of its area.
    fn shadows(&self) -> impl Iterator<Item = Nearby<'_>> {
        self.earlier.iter().flat_map(|layer| {
            let near =
                self.own.area.bounding_rect().into_iter().flat_map(|rect| layer.map.boundaries.near(rect));
            near.filter(|near| {
                layer.admits(&near.boundary.entry) && !near.boundary.entry.routes_like(&self.own.entry)
            })
        })
    }

    /// Whether the region changes by the calendar.
    pub fn is_dated(&self) -> bool {
        self.next_change(Timestamp::MIN).is_some()
    }

    /// The key of the region, unless it depends on the time or on the service that was asked for.
    pub fn key(&self) -> Option<&str> {
        (self.shadows().next().is_none() && !self.is_dated()).then_some(&self.own.key)
    }

    /// `None` if it would cost too much.
    pub fn region(&self, now: Timestamp) -> Option<Arc<MultiPolygon>> {
        let shadows = self.shadows().filter(|near| near.boundary.entry.in_force(now));
        let shadows: Vec<_> = shadows.take(MAX_CUTS + 1).collect();
        (shadows.len() <= MAX_CUTS).then(|| {
            shadows.iter().fold(self.layer.map.boundaries.region(self.own, now), |region, near| {
                Arc::new(region.difference(&near.polygon.translate(-near.shift, 0.0)))
            })
        })
    }

    /// When the region next changes by the calendar.
    pub fn next_change(&self, now: Timestamp) -> Option<Timestamp> {
        let shadows = self.shadows().filter_map(|near| near.boundary.entry.next_change(now));
        shadows.chain(self.layer.map.boundaries.next_change(self.own, now)).min()
    }
}

impl Extent<'_, District> {
    /// The row's elements.
    pub fn row(&self) -> &CivicAddress {
        &self.own.address
    }

    /// The row's elements, if every address that has them gets the same answer.
    pub fn address(&self) -> Option<&CivicAddress> {
        let address = &self.own.address;
        // An address code outranks any row.
        let has_codes = address.may_have_code()
            && self.earlier.iter().chain([&self.layer]).any(|layer| !layer.map.offices.is_empty());
        let is_whole = self.own.is_literal()
            && !has_codes
            && !self.layer.map.addresses.rivals(self.own, true)
            && !self.earlier.iter().any(|layer| layer.map.addresses.rivals(self.own, false));
        is_whole.then_some(address)
    }
}
