//! Where a caller is: shapes and addresses, and the documents that hold them.

mod area;
mod civic;
pub(crate) mod crs;
pub(crate) mod gml;
pub mod pidf;
mod position;
pub(crate) mod ring;
mod shape;

use std::fmt;

use serde::Serialize;

pub use area::Area;
pub use civic::CivicAddress;
pub use position::{Position, PositionError};
pub use shape::Shape;

use crate::AddressCode;
pub use crate::conveyance::{Evidence, Located, LocationSource};

/// Each address may cost a call a LoST query.
const MAX_ADDRESSES: usize = 4;

/// One place, described in up to three ways.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Location {
    /// Coordinates, with their uncertainty.
    pub shape: Option<Shape>,
    /// A street address.
    pub civic: Option<CivicAddress>,
    /// Further addresses, such as the same in another language, in the order of their rank.
    #[serde(skip)]
    pub other_civic: Vec<CivicAddress>,
    /// An address code.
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

    /// Whether it gives no more than a country, or what is inside a building.
    pub fn is_vague(&self) -> bool {
        self.shape.is_none() && self.address_code.is_none() && self.addresses().all(CivicAddress::is_vague)
    }

    /// Its addresses, best first.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = &CivicAddress> {
        self.civic.iter().chain(&self.other_civic)
    }

    /// The shape and each address as a location of its own, best first.
    pub(crate) fn forms(&self) -> Vec<Self> {
        let first = Self { civic: self.civic.clone(), address_code: self.address_code, ..Self::default() };
        let others =
            self.other_civic.iter().map(|civic| Self { civic: Some(civic.clone()), ..Self::default() });
        let mut forms: Vec<Self> = [first].into_iter().chain(others).collect();
        let at = if self.civic_first { forms.len() } else { 0 };
        forms.insert(at, Self { shape: self.shape.clone(), ..Self::default() });
        forms.retain(|form| !form.is_empty());
        forms
    }

    /// The address, with the address code in it.
    pub(crate) fn full_civic(&self) -> Option<CivicAddress> {
        let Some(code) = self.address_code else { return self.civic.clone() };
        Some(self.civic.clone().unwrap_or_default().with_code(code))
    }

    /// Adds an address of lower rank. A vague one ranks below all that are not.
    fn add_address(&mut self, address: CivicAddress) {
        let mut addresses: Vec<_> = self.civic.take().into_iter().chain(self.other_civic.drain(..)).collect();
        if !addresses.contains(&address) {
            addresses.push(address);
        }
        addresses.sort_by_key(CivicAddress::is_vague);
        let mut ranked = addresses.into_iter().take(MAX_ADDRESSES);
        (self.civic, self.other_civic) = (ranked.next(), ranked.collect());
    }

    /// Takes what it lacks from a location of lower rank.
    pub(crate) fn complete_from(&mut self, other: Self) {
        let was_vague = self.is_vague();
        if self.is_empty() || (was_vague && !other.is_vague()) {
            self.method = other.method;
        }
        if self.shape.is_none() && other.shape.is_some() {
            (self.shape, self.civic_first) = (other.shape, !was_vague || other.civic_first);
        }
        // A code is tried before any address, so it is taken only if it is of the best one's place.
        let is_same_place = |own: &CivicAddress| {
            own.is_vague() || other.civic.as_ref().is_some_and(|its| its.translates(own))
        };
        if self.civic.as_ref().is_none_or(is_same_place) {
            self.address_code = self.address_code.or(other.address_code);
        }
        other.civic.into_iter().chain(other.other_civic).for_each(|address| self.add_address(address));
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let code = self.address_code.map(|code| format!("address code {code}"));
        let (shape, civic) = (self.shape.as_ref(), self.civic.as_ref());
        let ways = [shape.map(Shape::to_string), civic.map(CivicAddress::to_string), code];
        f.write_str(&ways.into_iter().flatten().collect::<Vec<_>>().join("; "))
    }
}
