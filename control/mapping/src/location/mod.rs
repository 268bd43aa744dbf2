//! Where a caller is: shapes and addresses, and the ways in which a call conveys them (RFC 6442).

mod civic;
mod conveyance;
pub(crate) mod gml;
mod held;
pub mod pidf;
mod position;
mod shape;

use std::fmt;

use serde::Serialize;

pub use civic::CivicAddress;
pub(crate) use conveyance::locate;
pub use conveyance::{Evidence, Located, LocationSource};
pub use position::{Position, PositionError};
pub use shape::Shape;

use crate::{AddressCode, japan, text};

/// One place, described in up to three ways.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Location {
    /// Coordinates, with their uncertainty.
    pub shape: Option<Shape>,
    /// A street address.
    pub civic: Option<CivicAddress>,
    /// A Japanese address code.
    pub address_code: Option<AddressCode>,
    /// How it was found, such as `GPS` (RFC 4119, section 2.2.3).
    pub method: Option<String>,
    /// Whether the sender ranked the address above the shape (RFC 5491, rule 8).
    #[serde(skip)]
    pub civic_first: bool,
}

impl Location {
    /// A point.
    pub fn at(position: Position) -> Self {
        Self { shape: Some(Shape::point(position)), ..Self::default() }
    }

    /// The centre of the shape.
    pub fn position(&self) -> Option<Position> {
        self.shape.as_ref().map(Shape::centre)
    }

    /// Whether it says nothing about the place.
    pub fn is_empty(&self) -> bool {
        self.shape.is_none() && self.civic.is_none() && self.address_code.is_none()
    }

    /// A PIDF-LO document that holds it, about the URI `entity`.
    pub fn to_pidf(&self, entity: &str) -> String {
        pidf::write(self, entity)
    }

    /// Whether it lies in `area`: its centre in that shape, its address code under that code, or its address
    /// with every element of that address.
    pub fn is_within(&self, area: &Self) -> bool {
        let in_shape = self.position().zip(area.shape.as_ref()).is_some_and(|(at, shape)| shape.covers(at));
        let in_address = match (area.address_code, &area.civic, &self.civic) {
            (Some(code), ..) => {
                self.address_code.is_some_and(|own| own.areas().any(|above| above == code.area()))
            }
            (None, Some(wanted), Some(own)) => wanted
                .iter()
                .all(|(name, value)| own.get(name).is_some_and(|own| text::fold(own) == text::fold(value))),
            _ => false,
        };
        in_shape || in_address
    }

    /// The address, with the address code in it.
    pub(crate) fn full_civic(&self) -> Option<CivicAddress> {
        self.address_code
            .map(|code| japan::civic_with(code, self.civic.as_ref()))
            .or_else(|| self.civic.clone())
    }

    /// Takes the kinds of description that it lacks from a location of lower rank.
    fn complete_from(&mut self, other: Self) {
        if self.is_empty() {
            *self = other;
            return;
        }
        if self.shape.is_none() {
            (self.shape, self.civic_first) = (other.shape, true);
        } else if self.civic.is_none() && self.address_code.is_none() {
            (self.civic, self.address_code) = (other.civic, other.address_code);
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let code = self.address_code.map(|code| format!("address code {code}"));
        let ways = [
            self.shape.as_ref().map(Shape::to_string),
            self.civic.as_ref().map(CivicAddress::to_string),
            code,
        ];
        f.write_str(&ways.into_iter().flatten().collect::<Vec<_>>().join("; "))
    }
}
