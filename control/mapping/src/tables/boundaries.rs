//! The boundaries of one service, in an R-tree.
//!
//! Where boundaries overlap, the smaller one wins, so a city can be drawn on top of its county. Of two the
//! same size, the one loaded first wins. An edge belongs to its boundary.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use bluelight_formats::Fault;
use geo::coordinate_position::CoordPos;
use geo::{
    Area, BooleanOps, BoundingRect, Centroid, Coord, CoordinatePosition, CoordsIter, InteriorPoint,
    MultiPolygon, Polygon, Rect, Translate,
};
use jiff::Timestamp;
use ring::digest::{Context, SHA256};
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree};

use crate::Position;
use crate::entry::Entry;
use crate::fingerprint::fingerprint;
use crate::location::ring::shifts;

/// Neighbours that were digitised apart share slivers. Less than this part of the smaller is no overlap.
const SLIVER: f64 = 1e-4;

/// The area of one feature.
#[derive(Debug)]
pub(crate) struct Boundary {
    pub entry: Arc<Entry>,
    pub area: Arc<MultiPolygon>,
    /// Changes whenever the [region](Boundaries::region) does (RFC 5222, section 5.6).
    pub key: String,
    /// The better ranked boundaries that may take some of its area.
    rivals: Vec<usize>,
    region: OnceLock<Arc<MultiPolygon>>,
}

/// A polygon's box, with the rank of its boundary and its index there.
type Part = GeomWithData<Rectangle<[f64; 2]>, (usize, usize)>;

#[derive(Debug, Default)]
pub(crate) struct Boundaries {
    /// Best ranked first.
    pub ranked: Vec<Boundary>,
    tree: RTree<Part>,
}

/// A polygon whose box meets another box.
pub(super) struct Nearby<'a> {
    pub rank: usize,
    pub boundary: &'a Boundary,
    pub polygon: &'a Polygon,
    pub rect: Rect,
    /// The shift in longitude that brings the other box to it.
    pub shift: f64,
}

impl Boundaries {
    pub fn new(features: Vec<(Arc<Entry>, Arc<MultiPolygon>)>) -> Self {
        let mut features: Vec<_> =
            features.into_iter().map(|(entry, area)| (size(&area), entry, area)).collect();
        features.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (mut ranked, mut parts) = (Vec::new(), Vec::new());
        for (rank, (_, entry, area)) in features.into_iter().enumerate() {
            for (index, polygon) in area.iter().enumerate() {
                parts.extend(polygon.bounding_rect().map(|it| Part::new(envelope(it).into(), (rank, index))));
            }
            let (key, rivals, region) = Default::default();
            ranked.push(Boundary { entry, area, key, rivals, region });
        }
        let mut this = Self { tree: RTree::bulk_load(parts), ranked };

        let digests: Vec<_> = this.ranked.iter().map(digest).collect();
        for rank in 0..this.ranked.len() {
            let boxes = this.ranked[rank].area.iter().filter_map(Polygon::bounding_rect);
            let near: BTreeSet<usize> = boxes.flat_map(|rect| this.near(rect)).map(|it| it.rank).collect();
            let rivals: Vec<usize> = near.range(..rank).copied().collect();
            let content = rivals.iter().chain([&rank]).flat_map(|each| digests[*each].as_ref());
            this.ranked[rank].key = fingerprint(content.copied().collect::<Vec<u8>>());
            this.ranked[rank].rivals = rivals;
        }
        this
    }

    /// The polygons whose boxes meet `rect`.
    pub(super) fn near(&self, rect: Rect) -> impl Iterator<Item = Nearby<'_>> {
        let all = (self.tree.size() > 0).then(|| self.tree.root().envelope());
        let shifts = all.into_iter().flat_map(move |all| shifts(rect, Rect::new(all.lower(), all.upper())));
        shifts.flat_map(move |shift| {
            let parts = self.tree.locate_in_envelope_intersecting(&envelope(rect.translate(shift, 0.0)));
            parts.map(move |part| {
                let (rank, index) = part.data;
                let (boundary, rect) =
                    (&self.ranked[rank], Rect::new(part.geom().lower(), part.geom().upper()));
                Nearby { rank, boundary, polygon: &boundary.area.0[index], rect, shift }
            })
        })
    }

    /// The boundary that wins at a point.
    pub fn holding(&self, point: Coord, now: Timestamp) -> Option<&Boundary> {
        let holders = self.near(Rect::new(point, point)).filter(|near| {
            near.polygon.coordinate_position(&Coord { x: point.x + near.shift, y: point.y })
                != CoordPos::Outside
                && near.boundary.entry.in_force(now)
        });
        holders.min_by_key(|near| near.rank).map(|near| near.boundary)
    }

    /// The overlaps of a boundary with those that rank above it, slivers apart.
    fn losses(&self, boundary: &Boundary) -> Vec<(&Boundary, MultiPolygon)> {
        let mut losses = Vec::new();
        let rivals = boundary.rivals.iter().map(|rank| &self.ranked[*rank]);
        for rival in rivals.filter(|rival| rival.entry.contradicts(&boundary.entry)) {
            let boxes = rival.area.bounding_rect().zip(boundary.area.bounding_rect());
            for shift in boxes.into_iter().flat_map(|(theirs, own)| shifts(theirs, own)) {
                let common = rival.area.translate(shift, 0.0).intersection(&*boundary.area);
                if common.unsigned_area() > SLIVER * rival.area.unsigned_area() {
                    losses.push((rival, common));
                }
            }
        }
        losses
    }

    /// The part of a boundary's area in which it wins, which is all that a LoST client may cache it for.
    pub fn region(&self, boundary: &Boundary, now: Timestamp) -> Arc<MultiPolygon> {
        let compute = || {
            let lost = self.losses(boundary).into_iter().filter(|(rival, _)| rival.entry.in_force(now));
            lost.fold(Arc::clone(&boundary.area), |region, (_, common)| Arc::new(region.difference(&common)))
        };
        if self.next_change(boundary, Timestamp::MIN).is_some() {
            compute()
        } else {
            Arc::clone(boundary.region.get_or_init(compute))
        }
    }

    /// When a rival next comes into force or leaves it.
    pub fn next_change(&self, boundary: &Boundary, now: Timestamp) -> Option<Timestamp> {
        boundary.rivals.iter().filter_map(|rank| self.ranked[*rank].entry.next_change(now)).min()
    }

    /// A warning for each overlap between different centres.
    pub fn overlaps(&self) -> impl Iterator<Item = Fault> {
        self.ranked.iter().flat_map(|boundary| {
            self.losses(boundary).into_iter().map(|(rival, common)| {
                let at = Position::wrapping(common.interior_point().unwrap_or_default().0);
                let percent = 100.0 * common.unsigned_area() / rival.area.unsigned_area();
                let other = &rival.entry.origin;
                let other = if other.file == boundary.entry.origin.file { other.place.to_string() } else { other.to_string() };
                let message = format!("it overlaps {percent:.2}% of {other}, around {at}; that one is smaller or first, and wins there");
                boundary.entry.origin.fault(message)
            })
        })
    }
}

/// Proportional to the area on the ground, and rounded so that the same outline always ties.
fn size(area: &MultiPolygon) -> f32 {
    let latitude = area.centroid().unwrap_or_default().y();
    (area.unsigned_area() * latitude.to_radians().cos()) as f32
}

fn digest(boundary: &Boundary) -> ring::digest::Digest {
    let mut context = Context::new(&SHA256);
    let degrees = boundary.area.coords_iter().flat_map(|at| [at.x, at.y]);
    context.update(&degrees.flat_map(f64::to_be_bytes).collect::<Vec<u8>>());
    boundary.entry.centre.uris.iter().for_each(|uri| context.update(uri.as_str().as_bytes()));
    context.finish()
}

fn envelope(rect: Rect) -> AABB<[f64; 2]> {
    AABB::from_corners(rect.min().into(), rect.max().into())
}
