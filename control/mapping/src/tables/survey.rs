//! How much of a caller's shape each centre has.
//!
//! The services' maps are tried in turn, and each gets only the part of the shape that earlier ones don't cover.

use geo::{Area, BooleanOps, BoundingRect, Coord, Intersects, LinesIter, MultiPolygon, Rect, Translate};
use jiff::Timestamp;

use super::Layer;
use super::boundaries::{Boundary, Nearby};
use crate::Shape;
use crate::location::ring::thin_outside;

/// A shape is cut by at most this many polygons of a map. With more, its shares are estimated from points.
const MAX_MEASURED: usize = 64;

/// The points that an estimate wants inside the shape, and how many it may try for them.
const SAMPLES: usize = 1_000;
const MAX_DRAWS: u32 = 4_000;

/// The steps of the R2 sequence, which spreads points evenly but never in line with a grid of cells.
const STRIDE: Coord = Coord { x: 0.754_877_666_246_693, y: 0.569_840_290_998_053 };

/// A boundary, and how much of a shape its centre has.
pub(super) struct Share<'a> {
    pub boundary: &'a Boundary,
    pub fraction: f64,
}

pub(super) struct Survey<'a> {
    /// The shape's box, which has no size if the shape has no area.
    rect: Rect,
    area: f64,
    /// The part of the shape that no measured layer covers.
    left: MultiPolygon,
    /// The layers that were only sampled. What they cover is still in `left`.
    sampled: Vec<Layer<'a>>,
    /// The fraction of the shape that no layer so far has.
    pub uncovered: f64,
    now: Timestamp,
}

impl<'a> Survey<'a> {
    pub fn new(shape: &Shape, now: Timestamp) -> Self {
        let left: MultiPolygon = shape.footprint().into_iter().collect();
        let rect = left.bounding_rect().unwrap_or_else(|| shape.centre().coord().bounding_rect());
        Self { rect, area: left.unsigned_area(), left, sampled: Vec::new(), uncovered: 1.0, now }
    }

    /// The centres of a layer that have some of what is left, the one with most first.
    pub fn take(&mut self, layer: Layer<'a>) -> Vec<Share<'a>> {
        let near = layer.map.boundaries.near(self.rect).filter(|near| near.boundary.entry.in_force(self.now));
        let near: Vec<_> = if self.left.0.is_empty() { Vec::new() } else { near.collect() };
        let has_edge_inside = |near: &Nearby<'_>| {
            let rect = self.rect.translate(near.shift, 0.0);
            near.polygon.lines_iter().any(|edge| edge.bounding_rect().intersects(&rect))
        };
        // Most shapes are far from any edge, and then one point answers for all of them.
        let mut shares = if !near.iter().any(has_edge_inside) {
            let boundary = self.holder(layer, self.rect.center());
            boundary.map(|boundary| Share { boundary, fraction: self.uncovered }).into_iter().collect()
        } else if near.len() <= MAX_MEASURED && self.sampled.is_empty() {
            self.measure(layer, near)
        } else {
            let shares = self.sample(layer, &near);
            if shares.is_empty() && self.sampled.is_empty() {
                // The points may all have missed, and a sliver is still better than no centre.
                self.measure(layer, self.largest(near))
            } else {
                self.sampled.push(layer);
                shares
            }
        };
        shares.sort_by(|a, b| b.fraction.total_cmp(&a.fraction));
        self.uncovered = (self.uncovered - shares.iter().map(|share| share.fraction).sum::<f64>()).max(0.0);
        shares
    }

    fn holder(&self, layer: Layer<'a>, point: Coord) -> Option<&'a Boundary> {
        layer.map.boundaries.holding(point, self.now).filter(|boundary| layer.admits(&boundary.entry))
    }

    fn measure(&mut self, layer: Layer<'a>, mut near: Vec<Nearby<'a>>) -> Vec<Share<'a>> {
        near.sort_by_key(|near| near.rank);
        let (mut shares, mut declined) = (Vec::new(), Vec::new());
        for Nearby { boundary, polygon, shift, .. } in near {
            let polygon = thin_outside(polygon, self.rect.translate(shift, 0.0)).translate(-shift, 0.0);
            let part = self.left.intersection(&polygon);
            let fraction = part.unsigned_area() / self.area;
            if fraction < 1e-6 {
                continue;
            }
            self.left = self.left.difference(&polygon);
            if layer.admits(&boundary.entry) {
                credit(&mut shares, boundary, fraction);
            } else {
                declined.extend(part);
            }
        }
        self.left.0.append(&mut declined);
        shares
    }

    fn sample(&self, layer: Layer<'a>, near: &[Nearby<'a>]) -> Vec<Share<'a>> {
        // Points are drawn only where the map has polygons.
        let corners = near.iter().map(|near| self.common(near)).flat_map(|rect| [rect.min(), rect.max()]);
        let window = corners.collect::<geo::LineString>().bounding_rect().unwrap_or(self.rect);
        let (mut shares, mut drawn, mut inside) = (Vec::new(), 0, 0);
        while inside < SAMPLES && drawn < MAX_DRAWS {
            drawn += 1;
            let along = STRIDE * f64::from(drawn);
            let point = window.min()
                + Coord { x: along.x.fract() * window.width(), y: along.y.fract() * window.height() };
            if !self.left.intersects(&point) {
                continue;
            }
            inside += 1;
            let is_left = || self.sampled.iter().all(|earlier| self.holder(*earlier, point).is_none());
            if let Some(boundary) = self.holder(layer, point).filter(|_| is_left()) {
                credit(&mut shares, boundary, 1.0);
            }
        }
        let weight = window.unsigned_area() / f64::from(drawn) / self.area;
        shares.iter_mut().for_each(|share| share.fraction *= weight);
        shares
    }

    /// The polygons that could hold most of the shape.
    fn largest(&self, mut near: Vec<Nearby<'a>>) -> Vec<Nearby<'a>> {
        near.sort_by(|a, b| self.common(b).unsigned_area().total_cmp(&self.common(a).unsigned_area()));
        near.into_iter().filter(|near| self.left.intersects(&self.common(near))).take(MAX_MEASURED).collect()
    }

    /// What a polygon's box and the shape's have in common.
    fn common(&self, near: &Nearby<'_>) -> Rect {
        let (a, b) = (near.rect.translate(-near.shift, 0.0), self.rect);
        Rect::new(
            (a.min().x.max(b.min().x), a.min().y.max(b.min().y)),
            (a.max().x.min(b.max().x), a.max().y.min(b.max().y)),
        )
    }
}

/// A centre that is drawn as several features has their sum.
fn credit<'a>(shares: &mut Vec<Share<'a>>, boundary: &'a Boundary, fraction: f64) {
    match shares.iter_mut().find(|share| share.boundary.entry.routes_like(&boundary.entry)) {
        Some(share) => share.fraction += fraction,
        None => shares.push(Share { boundary, fraction }),
    }
}
