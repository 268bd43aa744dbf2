//! A point on the WGS 84 ellipsoid.

use std::fmt;
use std::str::FromStr;

use bluelight_formats::text;
use geo::{Coord, Distance, Haversine, Point};
use serde::{Deserialize, Serialize};

const SEMI_MAJOR_AXIS: f64 = 6_378_137.0;
const ECCENTRICITY_SQUARED: f64 = 0.006_694_379_990_14;

/// A latitude and longitude in degrees, both in range.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(try_from = "String")]
pub struct Position {
    latitude: f64,
    longitude: f64,
}

/// What is not a [`Position`]. The message leaves out the numbers, which may be a caller's.
#[derive(Debug, Eq, PartialEq, thiserror::Error)]
pub enum PositionError {
    /// Not two numbers.
    #[error("write latitude and longitude in decimal degrees, such as 35.6938,139.7034")]
    Syntax,
    /// Valid only the other way round.
    #[error("the latitude is beyond 90 degrees: the two look swapped, and latitude comes first")]
    Swapped,
    /// Not on the globe.
    #[error("latitude must be from -90 to 90 and longitude from -180 to 180")]
    Range,
}

impl Position {
    /// Checks the ranges.
    pub fn new(latitude: f64, longitude: f64) -> Result<Self, PositionError> {
        let fits = |latitude: f64, longitude: f64| latitude.abs() <= 90.0 && longitude.abs() <= 180.0;
        match (fits(latitude, longitude), fits(longitude, latitude)) {
            (true, _) => Ok(Self { latitude, longitude }),
            (false, true) => Err(PositionError::Swapped),
            (false, false) => Err(PositionError::Range),
        }
    }

    /// Degrees north.
    pub fn latitude(self) -> f64 {
        self.latitude
    }

    /// Degrees east.
    pub fn longitude(self) -> f64 {
        self.longitude
    }

    /// The great-circle distance.
    pub fn metres_to(self, other: Self) -> f64 {
        Haversine.distance(Point(self.coord()), Point(other.coord()))
    }

    /// Whether it is 0,0, which is what a device sends when it has no position.
    pub(crate) fn is_unset(self) -> bool {
        self.latitude == 0.0 && self.longitude == 0.0
    }

    pub(crate) fn coord(self) -> Coord {
        Coord { x: self.longitude, y: self.latitude }
    }

    /// The position of a point of the plane, whose longitude may have run past the antimeridian.
    pub(crate) fn wrapping(coord: Coord) -> Self {
        let longitude =
            if coord.x.abs() > 180.0 { (coord.x + 180.0).rem_euclid(360.0) - 180.0 } else { coord.x };
        Self { latitude: coord.y.clamp(-90.0, 90.0), longitude }
    }

    /// The metres in a degree of longitude and of latitude here.
    pub(crate) fn metres_per_degree(self) -> Coord {
        let (sine, cosine) = self.latitude.to_radians().sin_cos();
        let w = 1.0 - ECCENTRICITY_SQUARED * sine * sine;
        let normal = SEMI_MAJOR_AXIS / w.sqrt();
        Coord {
            x: (normal * cosine).to_radians().max(1.0),
            y: (normal * (1.0 - ECCENTRICITY_SQUARED) / w).to_radians(),
        }
    }

    /// The point so many metres east and north, on the plane that touches the globe here.
    pub(crate) fn offset(self, east: f64, north: f64) -> Coord {
        let scale = self.metres_per_degree();
        Coord {
            x: self.longitude + (east / scale.x).clamp(-180.0, 180.0),
            y: (self.latitude + north / scale.y).clamp(-90.0, 90.0),
        }
    }
}

impl FromStr for Position {
    type Err = PositionError;

    fn from_str(written: &str) -> Result<Self, PositionError> {
        let narrowed = text::narrow(written);
        let words =
            narrowed.trim().trim_start_matches("geo:").trim_matches(['(', ')']).split([',', ' ', ';']);
        let numbers: Result<Vec<f64>, _> = words.filter(|word| !word.is_empty()).map(str::parse).collect();
        match numbers.as_deref() {
            Ok([latitude, longitude]) => Self::new(*latitude, *longitude),
            _ => Err(PositionError::Syntax),
        }
    }
}

impl TryFrom<String> for Position {
    type Error = PositionError;

    fn try_from(text: String) -> Result<Self, PositionError> {
        text.parse()
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rounded = |degrees: f64| (degrees * 1e7).round() / 1e7;
        write!(f, "{},{}", rounded(self.latitude), rounded(self.longitude))
    }
}

#[cfg(test)]
mod tests {
    use geo::Geodesic;

    use super::*;

    #[test]
    fn text_is_latitude_then_longitude() {
        assert_eq!("(-33.9, 151.2)".parse(), Position::new(-33.9, 151.2));
        assert_eq!("139.7,35.6".parse::<Position>(), Err(PositionError::Swapped));
        assert_eq!("NaN,0".parse::<Position>(), Err(PositionError::Range));
        assert_eq!("35,6,139,7".parse::<Position>(), Err(PositionError::Syntax));
    }

    #[test]
    fn an_offset_of_ten_kilometres_is_right_to_ten_metres() {
        for latitude in [-60.0, 0.0, 35.7, 65.0] {
            let start = Position::new(latitude, 139.7).unwrap();
            let metres = Geodesic.distance(Point(start.coord()), Point(start.offset(6_000.0, 8_000.0)));
            assert!((metres - 10_000.0).abs() < 10.0, "{metres} at {latitude}");
        }
    }
}
