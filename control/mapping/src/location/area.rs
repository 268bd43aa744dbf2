//! An area that an operator has written in PIDF-LO, GML or as civic addresses.
//!
//! A caller's location is read for whatever can be saved. An area must mean just what it says, so anything
//! that would have to be dropped or guessed is an error.

use bluelight_formats::text;
use bluelight_formats::xml::{Document, Element};
use geo::{Coord, Intersects, Polygon};

use super::{CivicAddress, Location, gml, ring};
use crate::AddressCode;

/// The elements of GML that hold coordinates.
const COORDINATES: [&str; 5] = ["pos", "posList", "coordinates", "coord", "lowerCorner"];

/// The units that shapes are read in, as a `uom` ends.
const UNITS: [&str; 7] = ["9001", "9002", "9036", "9101", "9102", "m", "deg"];

/// All that some shapes, addresses and address codes cover together.
#[derive(Clone, Debug, Default)]
pub struct Area {
    polygons: Vec<Polygon>,
    addresses: Vec<CivicAddress>,
    codes: Vec<AddressCode>,
}

impl Area {
    /// Reads every shape and address of a document, which is text already, whatever encoding it declares.
    pub fn parse(document: &str) -> Result<Self, String> {
        let mut area = Self::default();
        area.add(&Document::parse(document)?)?;
        if area.is_empty() { Err("it holds no shape and no address".into()) } else { Ok(area) }
    }

    /// Only its shapes.
    #[must_use]
    pub fn geodetic(self) -> Self {
        Self { polygons: self.polygons, ..Self::default() }
    }

    /// Only its addresses.
    #[must_use]
    pub fn civic(self) -> Self {
        Self { polygons: Vec::new(), ..self }
    }

    /// Whether nothing can be inside it.
    pub fn is_empty(&self) -> bool {
        self.polygons.is_empty() && self.addresses.is_empty() && self.codes.is_empty()
    }

    /// Whether the location's centre is in a shape, its address code under a code, or one of its addresses has
    /// every element of an address.
    pub fn holds(&self, location: &Location) -> bool {
        let in_shape = location.position().is_some_and(|position| {
            let Coord { x, y } = position.coord();
            let is_in = |x| self.polygons.iter().any(|polygon| polygon.intersects(&Coord { x, y }));
            [x, x + 360.0, x - 360.0].into_iter().any(is_in)
        });
        let under_code =
            |own: AddressCode| own.areas().any(|above| self.codes.iter().any(|code| code.area() == above));
        let has_all = |own: &CivicAddress, wanted: &CivicAddress| {
            wanted.iter().all(|(name, value)| own.get(name).map(text::fold) == Some(text::fold(value)))
        };
        in_shape
            || location.address_code.is_some_and(under_code)
            || location.addresses().any(|own| self.addresses.iter().any(|wanted| has_all(own, wanted)))
    }

    fn add(&mut self, element: &Element) -> Result<(), String> {
        if element.is("civicAddress") {
            self.add_address(element)
        } else if element.is("Polygon") {
            self.add_polygon(element)
        } else if gml::is_shape(element) && !element.is("Prism") {
            self.add_curve(element)
        } else if COORDINATES.iter().any(|name| element.is(name)) {
            Err(format!("a {} is outside the shapes of RFC 5491: use a Polygon", element.name))
        } else {
            // Members are read by their own reference system, so they must not rely on an inherited one.
            match element.attribute("srsName").filter(|name| !gml::is_usual_reference(name)) {
                Some(name) => Err(format!("put the srsName {} on each shape", text::excerpt(name))),
                None => element.children.iter().try_for_each(|child| self.add(child)),
            }
        }
    }

    fn add_address(&mut self, element: &Element) -> Result<(), String> {
        let mut elements = std::collections::BTreeMap::new();
        for child in &element.children {
            if child.text().is_empty() || element.all(&child.name).count() > 1 {
                return Err(format!("{} is empty or given twice", text::excerpt(&child.name)));
            }
            elements.insert(child.name.clone(), child.text().to_owned());
        }
        let address = CivicAddress::try_from(elements)?;
        match address.code().transpose().map_err(|error| error.to_string())? {
            Some(_) if address.iter().any(|(name, _)| !matches!(name, "country" | "ADDCODE")) => {
                return Err("an ADDCODE says where it is by itself: remove the elements beside it".into());
            }
            Some(code) => self.codes.push(code),
            None => self.addresses.push(address),
        }
        Ok(())
    }

    fn add_polygon(&mut self, element: &Element) -> Result<(), String> {
        let is_hole = |side: &Element| side.is("interior") || side.is("innerBoundaryIs");
        let has_ring =
            |side: &Element| side.descendants().filter(|inner| inner.is("LinearRing")).count() == 1;
        let mut sides = element.children.iter().filter(|child| !child.children.is_empty()).enumerate();
        if !sides.all(|(index, side)| has_ring(side) && is_hole(side) == (index > 0)) {
            return Err("a Polygon is one exterior and then any interiors, each a LinearRing".into());
        }
        match ring::validate(vec![gml::read_rings(element)?])? {
            (_, Some(_)) => return Err("a ring crosses itself, or a hole is not inside its polygon".into()),
            (polygons, None) => self.polygons.extend(polygons),
        }
        Ok(())
    }

    fn add_curve(&mut self, element: &Element) -> Result<(), String> {
        let mut units = element.descendants().filter_map(|inner| inner.attribute("uom")?.rsplit(':').next());
        if let Some(unit) = units.find(|unit| !UNITS.contains(unit)) {
            return Err(format!("the unit {} is unknown: use metres and degrees", text::excerpt(unit)));
        }
        let ground = gml::read(element, &mut Vec::new())?.footprint();
        let sizeless = "it has a point, or a shape whose size is unreadable, which no caller can be inside";
        self.polygons.push(ground.ok_or(sizeless)?);
        Ok(())
    }
}
