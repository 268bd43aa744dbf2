//! The shapes of RFC 5491. A solid is kept as its shadow on the ground, which is what routing needs.

use std::fmt;

use geo::{Area, Centroid, ConvexHull, Coord, LineString, Polygon};
use serde::Serialize;

use super::{Position, ring};

/// The sides of the polygon that stands for a full turn of a curve. Its area is within 0.2% of a circle's.
const SIDES: u32 = 64;

/// Where a caller may be. Lengths are metres; angles are degrees clockwise from north.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[allow(missing_docs, reason = "the fields are those of RFC 5491, section 5.2")]
pub enum Shape {
    /// A point.
    Point { centre: Position, altitude: Option<f64> },
    /// A circle or a sphere.
    Circle { centre: Position, altitude: Option<f64>, radius: f64 },
    /// An ellipse or an ellipsoid.
    Ellipse { centre: Position, altitude: Option<f64>, semi_major: f64, semi_minor: f64, orientation: f64 },
    /// Part of a ring around `origin`, which is usually a mast and lies outside it.
    ArcBand { origin: Position, inner_radius: f64, outer_radius: f64, start_angle: f64, opening_angle: f64 },
    /// A polygon or a prism. The first corner is not repeated at the end.
    Polygon { corners: Vec<Position>, altitude: Option<f64> },
}

impl Shape {
    /// A polygon with more corners is thinned to this many, to bound the cost of a look-up.
    pub const MAX_CORNERS: usize = 256;

    /// A point with no altitude.
    pub fn point(centre: Position) -> Self {
        Self::Point { centre, altitude: None }
    }

    /// The middle of the shape.
    pub fn centre(&self) -> Position {
        match self {
            Self::Point { centre, .. } | Self::Circle { centre, .. } | Self::Ellipse { centre, .. } => {
                *centre
            }
            Self::ArcBand { origin, opening_angle, .. } if *opening_angle >= 360.0 => *origin,
            Self::ArcBand { origin, inner_radius, outer_radius, start_angle, opening_angle } => {
                let bearing = start_angle + opening_angle / 2.0;
                Position::wrapping(toward(*origin, bearing, inner_radius.midpoint(*outer_radius)))
            }
            Self::Polygon { corners, .. } => Position::wrapping(
                Polygon::new(outline(corners), Vec::new()).centroid().unwrap_or_default().0,
            ),
        }
    }

    /// The distance from the [centre](Self::centre) to the farthest part of the shape.
    pub fn radius(&self) -> f64 {
        match self {
            Self::Point { .. } => 0.0,
            Self::Circle { radius, .. } => *radius,
            Self::Ellipse { semi_major, semi_minor, .. } => semi_major.max(*semi_minor),
            Self::ArcBand { .. } | Self::Polygon { .. } => {
                let (centre, footprint) = (self.centre(), self.footprint());
                let corners = footprint.iter().flat_map(|polygon| polygon.exterior().coords());
                corners.map(|corner| centre.metres_to(Position::wrapping(*corner))).fold(0.0, f64::max)
            }
        }
    }

    /// Metres above the ellipsoid, where the sender gave them.
    pub fn altitude(&self) -> Option<f64> {
        match self {
            Self::Point { altitude, .. }
            | Self::Circle { altitude, .. }
            | Self::Ellipse { altitude, .. }
            | Self::Polygon { altitude, .. } => *altitude,
            Self::ArcBand { .. } => None,
        }
    }

    /// The ground that it covers, in degrees that may run past the antimeridian; `None` if it has no area.
    pub(crate) fn footprint(&self) -> Option<Polygon> {
        let exterior = match *self {
            Self::Point { .. } => return None,
            Self::Circle { centre, radius, .. } => ellipse(centre, radius, radius, 0.0),
            Self::Ellipse { centre, semi_major, semi_minor, orientation, .. } => {
                ellipse(centre, semi_major, semi_minor, orientation)
            }
            Self::ArcBand { origin, inner_radius, outer_radius, start_angle, opening_angle } => {
                let bearing =
                    |step| start_angle + opening_angle.min(360.0) * f64::from(step) / f64::from(SIDES);
                let outer = (0..=SIDES).map(|step| toward(origin, bearing(step), outer_radius));
                let inner = (0..=SIDES).rev().map(|step| toward(origin, bearing(step), inner_radius));
                outer.chain(inner).collect()
            }
            Self::Polygon { ref corners, .. } => {
                let exterior = outline(corners);
                // Corners listed out of order still say where the caller is.
                if ring::crossing(&exterior).is_some() {
                    exterior.convex_hull().into_inner().0
                } else {
                    exterior
                }
            }
        };
        // About a hundredth of a square metre.
        Some(Polygon::new(exterior, Vec::new())).filter(|polygon| polygon.unsigned_area() > 1e-12)
    }
}

fn toward(origin: Position, bearing: f64, metres: f64) -> Coord {
    let (east, north) = bearing.to_radians().sin_cos();
    origin.offset(east * metres, north * metres)
}

fn ellipse(centre: Position, semi_major: f64, semi_minor: f64, orientation: f64) -> LineString {
    let (east, north) = orientation.to_radians().sin_cos();
    let corner = |step| {
        let (across, along) = (std::f64::consts::TAU * f64::from(step) / f64::from(SIDES)).sin_cos();
        let (along, across) = (along * semi_major, across * semi_minor);
        centre.offset(along * east + across * north, along * north - across * east)
    };
    (0..SIDES).map(corner).collect()
}

fn outline(corners: &[Position]) -> LineString {
    let stride = corners.len().div_ceil(Shape::MAX_CORNERS).max(1);
    let mut exterior: LineString = corners.iter().step_by(stride).map(|corner| corner.coord()).collect();
    exterior.close();
    ring::unwrap(&mut exterior);
    exterior
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Point { centre, .. } => write!(f, "point {centre}"),
            Self::Circle { centre, radius, .. } => write!(f, "circle of {radius:.0} m around {centre}"),
            Self::Ellipse { centre, semi_major, semi_minor, .. } => {
                write!(f, "ellipse of {semi_major:.0} by {semi_minor:.0} m around {centre}")
            }
            Self::ArcBand { origin, inner_radius, outer_radius, .. } => {
                write!(f, "arc band {inner_radius:.0} to {outer_radius:.0} m from {origin}")
            }
            Self::Polygon { corners, .. } => {
                write!(f, "polygon of {} corners around {}", corners.len(), self.centre())
            }
        }
    }
}
