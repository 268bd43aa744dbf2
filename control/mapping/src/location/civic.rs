//! Civic addresses (RFC 5139).

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use bluelight_formats::xml::{self, Element};
use bluelight_formats::{escape, text};
use serde::{Deserialize, Serialize, Serializer};

use crate::address_code::{AddressCode, COUNTRY, CodeError};

/// The elements of RFC 5139, in the order of its schema.
const ELEMENTS: [&str; 31] = [
    "country", "A1", "A2", "A3", "A4", "A5", "A6", "PRM", "PRD", "RD", "STS", "POD", "POM", "RDSEC", "RDBR",
    "RDSUBBR", "HNO", "HNS", "LMK", "LOC", "FLR", "NAM", "PC", "BLD", "UNIT", "ROOM", "SEAT", "PLC", "PCN",
    "POBOX", "ADDCODE",
];

/// The elements that can tell one centre's area from another's within a country.
const PLACES: [&str; 12] = ["A1", "A2", "A3", "A4", "A5", "A6", "RD", "LMK", "PC", "BLD", "PCN", "ADDCODE"];

/// Longer values are cut, so that a record's size is bounded.
const MAX_CHARACTERS: usize = 256;

/// The elements of an address, by their names in RFC 5139. Extensions (RFC 6848) don't route and are left out.
#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct CivicAddress {
    /// A bit for each of [`ELEMENTS`] that is set, and their values as the lines of one string. Tables hold
    /// millions of addresses.
    present: u32,
    lines: Box<str>,
    /// Its `xml:lang`, in lower case.
    language: Option<Box<str>>,
}

fn index(name: &str) -> Option<usize> {
    ELEMENTS.iter().position(|element| element.eq_ignore_ascii_case(name))
}

impl CivicAddress {
    /// The value of an element such as `A1`.
    pub fn get(&self, name: &str) -> Option<&str> {
        let bit = 1 << index(name)?;
        (self.present & bit != 0).then(|| self.values().nth(self.line_of(bit)))?
    }

    fn values(&self) -> impl Iterator<Item = &str> {
        self.lines.split_terminator(['\n'])
    }

    fn line_of(&self, bit: u32) -> usize {
        (self.present & (bit - 1)).count_ones() as usize
    }

    /// Sets an element, unless the value is empty. Returns whether RFC 5139 has an element of that name.
    pub fn set(&mut self, name: &str, value: &str) -> bool {
        let Some(index) = index(name) else { return false };
        let value: String = text::one_line(value).chars().take(MAX_CHARACTERS).collect();
        if !value.is_empty() {
            let (at, mut lines) = (self.line_of(1 << index), self.values().collect::<Vec<_>>());
            lines.splice(at..at + (self.present >> index & 1) as usize, [value.as_str()]);
            (self.lines, self.present) = (lines.join("\n").into(), self.present | 1 << index);
        }
        true
    }

    /// The names and values, in the schema's order.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &str)> {
        (0..ELEMENTS.len()).filter(|at| self.present >> at & 1 == 1).map(|at| ELEMENTS[at]).zip(self.values())
    }

    /// Whether it names no country, or the one that has address codes.
    pub(crate) fn may_have_code(&self) -> bool {
        self.get("country").is_none_or(|country| country.eq_ignore_ascii_case(COUNTRY))
    }

    /// Its address code, which RFC 5139 carries as `ADDCODE`.
    pub(crate) fn code(&self) -> Option<Result<AddressCode, CodeError>> {
        self.get("ADDCODE").filter(|_| self.may_have_code()).map(str::parse)
    }

    pub(crate) fn with_code(mut self, code: AddressCode) -> Self {
        self.set("country", COUNTRY);
        self.set("ADDCODE", code.as_str());
        self
    }

    /// Whether it gives no more than a country, or what is inside a building.
    pub(crate) fn is_vague(&self) -> bool {
        self.iter().all(|(name, _)| !PLACES.contains(&name))
    }

    /// Whether it is in another language than `other`, as two versions of one address are (RFC 5139, 3.5).
    pub(crate) fn translates(&self, other: &Self) -> bool {
        self.language.as_ref().zip(other.language.as_ref()).is_some_and(|(own, its)| own != its)
    }

    /// Reads a `civicAddress` element; `None` if it holds nothing.
    pub(crate) fn read(element: &Element) -> Option<Self> {
        let language = element.attribute("lang").filter(|tag| tag.len() <= 35);
        let mut address =
            Self { language: language.map(|tag| tag.to_ascii_lowercase().into()), ..Self::default() };
        // In reverse, so that the first of two values stays.
        for child in element.children.iter().rev().filter(|child| child.closed) {
            address.set(&child.name, child.text());
        }
        (!address.lines.is_empty()).then_some(address)
    }

    pub(crate) fn write(&self) -> String {
        let elements: String =
            self.iter().map(|(name, value)| format!("<{name}>{}</{name}>", xml::escape(value))).collect();
        format!(
            r#"<civicAddress xmlns="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr">{elements}</civicAddress>"#
        )
    }
}

impl TryFrom<BTreeMap<String, String>> for CivicAddress {
    type Error = String;

    fn try_from(elements: BTreeMap<String, String>) -> Result<Self, String> {
        let mut address = Self::default();
        if let Some((name, _)) = elements.iter().find(|(name, value)| !address.set(name.trim(), value)) {
            Err(format!("{name:?} is not an element of an address; they are {}", ELEMENTS.join(", ")))
        } else if address.lines.is_empty() {
            Err("the address is empty: write one such as country=US,A1=NY".into())
        } else {
            Ok(address)
        }
    }
}

/// Reads `country=US,A1=NY,A3=New York`.
impl FromStr for CivicAddress {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let mut elements = BTreeMap::new();
        for pair in written.split([',', ';']).filter(|pair| !pair.trim().is_empty()) {
            let error = || format!("write {pair:?} as ELEMENT=VALUE, such as A1=NY");
            let (name, value) = pair.split_once('=').ok_or_else(error)?;
            elements.insert(name.to_owned(), value.to_owned());
        }
        elements.try_into()
    }
}

impl Serialize for CivicAddress {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl fmt::Display for CivicAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs: Vec<String> =
            self.iter().map(|(name, value)| format!("{name}={}", escape::printable(value))).collect();
        f.write_str(&pairs.join(", "))
    }
}
