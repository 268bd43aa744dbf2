//! Shapes in GML, as RFC 5491 profiles it and as senders really write it.

use bluelight_formats::text;
use bluelight_formats::xml::Element;
use geo::{LineString, Polygon};

use super::{Position, Shape, crs, ring};

const NAMESPACES: &str =
    r#"xmlns:gml="http://www.opengis.net/gml" xmlns:gs="http://www.opengis.net/pidflo/1.0""#;
const FLAT: &str = "urn:ogc:def:crs:EPSG::4326";
const SOLID: &str = "urn:ogc:def:crs:EPSG::4979";
const SHAPES: [&str; 8] =
    ["Point", "Circle", "Sphere", "Ellipse", "Ellipsoid", "ArcBand", "Polygon", "Prism"];

/// Half way round the globe.
const MAX_METRES: f64 = 2e7;

/// Whether the element is one of the shapes.
pub(crate) fn is_shape(element: &Element) -> bool {
    SHAPES.iter().any(|name| element.is(name))
}

/// Reads a shape. One whose size is unreadable is its centre, with the reason added to `faults`.
pub(crate) fn read(element: &Element, faults: &mut Vec<String>) -> Result<Shape, String> {
    let reference = Reference::of(element)?;
    if element.is("Polygon") || element.is("Prism") {
        let exterior =
            element.descendants().find(|inner| inner.is("LinearRing")).ok_or("the polygon has no ring")?;
        let (mut corners, altitude) = reference.ring(exterior)?;
        corners.dedup();
        if corners.len() > 1 && corners.first() == corners.last() {
            corners.pop();
        }
        if corners.len() < 3 {
            return Err("the polygon has fewer than three corners".into());
        }
        return Ok(Shape::Polygon { corners, altitude });
    }
    let (centre, altitude) = reference.centre(element)?;
    Ok(sized(element, centre, altitude).unwrap_or_else(|fault| {
        faults.push(format!("{fault}; its centre is used"));
        Shape::Point { centre, altitude }
    }))
}

fn sized(element: &Element, centre: Position, altitude: Option<f64>) -> Result<Shape, String> {
    let measure = |name: &str| {
        let unusable = || format!("the {} has no usable {name}", element.name);
        let child = element.child(name).ok_or_else(unusable)?;
        let value = child.text().parse::<f64>().ok().filter(|value| value.abs() <= MAX_METRES);
        let unit = child.attribute("uom").and_then(|uom| uom.rsplit(':').next()).unwrap_or_default();
        value.map(|value| (value, unit)).ok_or_else(unusable)
    };
    let metres = |name| match measure(name)? {
        (length, _) if length < 0.0 => Err(format!("the {name} is negative")),
        (feet, "9002") => Ok(feet * 0.3048),
        (kilometres, "9036") => Ok(kilometres * 1e3),
        (metres, _) => Ok(metres),
    };
    let degrees =
        |name| measure(name).map(|(angle, unit)| if unit == "9101" { angle.to_degrees() } else { angle });
    Ok(match element.name.to_ascii_lowercase().as_str() {
        "circle" | "sphere" => Shape::Circle { centre, altitude, radius: metres("radius")? },
        "ellipse" | "ellipsoid" => Shape::Ellipse {
            centre,
            altitude,
            semi_major: metres("semiMajorAxis")?,
            semi_minor: metres("semiMinorAxis")?,
            orientation: degrees("orientation")?,
        },
        "arcband" => Shape::ArcBand {
            origin: centre,
            inner_radius: metres("innerRadius")?,
            outer_radius: metres("outerRadius")?,
            start_angle: degrees("startAngle")?,
            opening_angle: degrees("openingAngle")?.clamp(-360.0, 360.0),
        },
        _ => Shape::Point { centre, altitude },
    })
}

/// Reads a polygon of a service boundary, with its holes.
pub(crate) fn read_area(element: &Element) -> Option<Polygon> {
    ring::polygon(read_rings(element).ok().filter(|_| element.is("Polygon"))?)
}

/// The rings of a polygon, closed.
pub(super) fn read_rings(element: &Element) -> Result<Vec<LineString>, String> {
    let reference = Reference::of(element)?;
    let rings = element.descendants().filter(|inner| inner.is("LinearRing")).map(|inner| {
        let mut ring: LineString = reference.ring(inner)?.0.into_iter().map(Position::coord).collect();
        ring.close();
        Ok(ring)
    });
    rings.collect()
}

/// Whether a reference system is WGS 84 with latitude first, as is assumed where none is given.
pub(super) fn is_usual_reference(name: &str) -> bool {
    crs::is_geographic(name) && !name.ends_with("CRS84")
}

/// The coordinate reference system of a shape.
#[derive(Clone, Copy)]
struct Reference {
    has_altitude: bool,
    longitude_first: bool,
}

impl Reference {
    fn of(element: &Element) -> Result<Self, String> {
        let name = element.attribute("srsName").filter(|name| !name.is_empty()).unwrap_or(FLAT);
        if !crs::is_geographic(name) {
            return Err(format!("the reference system {} is not WGS 84", text::excerpt(name)));
        }
        let has_altitude = name.ends_with("4979") || element.is("Prism");
        Ok(Self { has_altitude, longitude_first: name.ends_with("CRS84") })
    }

    fn position(self, numbers: &[f64]) -> Result<(Position, Option<f64>), String> {
        let ([first, second] | [first, second, _]) = *numbers else {
            return Err("a position must have two or three numbers".into());
        };
        let position =
            if self.longitude_first { Position::new(second, first) } else { Position::new(first, second) };
        Ok((position.map_err(|error| error.to_string())?, numbers.get(2).copied()))
    }

    /// The position of a point, or the centre of a round shape, in any notation that leaves no doubt.
    fn centre(self, shape: &Element) -> Result<(Position, Option<f64>), String> {
        let inner = |names: &[&str]| shape.descendants().find(|it| names.iter().any(|name| it.is(name)));
        let number = |names: &[&str]| degrees(inner(names)?.text());
        if let Some(list) = inner(&["pos", "coordinates", "posList"]) {
            self.position(&numbers(list)?)
        } else if let Some((north, east)) =
            number(&["latitude", "lat"]).zip(number(&["longitude", "lon", "long"]))
        {
            Self { longitude_first: false, ..self }.position(&[north, east])
        } else if let Some((x, y)) = number(&["X"]).zip(number(&["Y"])) {
            // GML 2's senders differ on whether X is the latitude, so only a pair that reads one way counts.
            match (Position::new(x, y), Position::new(y, x)) {
                (Ok(position), Err(_)) | (Err(_), Ok(position)) => Ok((position, None)),
                _ => Err("X and Y don't show which is the latitude".into()),
            }
        } else {
            let has_text = |it: &&Element| (is_shape(it) || it.is("center")) && !it.text().is_empty();
            self.position(&numbers(shape.descendants().find(has_text).ok_or("the shape has no position")?)?)
        }
    }

    fn ring(self, ring: &Element) -> Result<(Vec<Position>, Option<f64>), String> {
        let list = ring.child("posList").or_else(|| ring.child("coordinates"));
        let corners: Result<Vec<_>, String> = match list {
            Some(list) => {
                let numbers = numbers(list)?;
                // A ring ends where it began, which shows its dimension more surely than its label.
                let closes =
                    |n: usize| numbers.len() % n == 0 && numbers.chunks(n).next() == numbers.chunks(n).last();
                let labelled =
                    if self.has_altitude || list.attribute("srsDimension") == Some("3") { 3 } else { 2 };
                let dimension = [labelled, 5 - labelled].into_iter().find(|n| closes(*n)).unwrap_or(labelled);
                numbers.chunks(dimension).map(|corner| self.position(corner)).collect()
            }
            None => ring.all("pos").map(|pos| self.position(&numbers(pos)?)).collect(),
        };
        let (positions, altitudes): (Vec<_>, Vec<_>) = corners?.into_iter().unzip();
        Ok((positions, altitudes.first().copied().flatten()))
    }
}

fn numbers(element: &Element) -> Result<Vec<f64>, String> {
    let text = element.text();
    // "35,69 139,70" is a position written with decimal commas.
    let words = || text.split_whitespace();
    let is_decimal =
        |word: &str| word.split_once(',').is_some_and(|(_, decimals)| decimals.parse::<u64>().is_ok());
    let is_list = element.is("coordinates") || element.is("posList");
    let numbers: Option<_> =
        if !is_list && !text.contains('.') && words().count() > 1 && words().all(is_decimal) {
            words().map(|word| degrees(&word.replace(',', "."))).collect()
        } else {
            words().flat_map(|word| word.split(',')).filter(|word| !word.is_empty()).map(degrees).collect()
        };
    numbers.ok_or_else(|| "a coordinate is not a number".into())
}

/// A decimal number, or `37:46:30N` as in RFC 4119.
fn degrees(word: &str) -> Option<f64> {
    let Some(magnitude) = word.strip_suffix(['N', 'S', 'E', 'W']) else {
        return word.parse().ok().filter(|number: &f64| number.is_finite());
    };
    let parts = magnitude.splitn(3, ':').zip([1.0, 60.0, 3600.0]);
    let sum: f64 =
        parts.map(|(part, divisor)| Some(part.parse::<f64>().ok()? / divisor)).sum::<Option<_>>()?;
    Some(if word.ends_with(['S', 'W']) { -sum } else { sum }).filter(|number| number.is_finite())
}

/// Writes a shape in two dimensions; a point keeps its altitude.
pub(crate) fn write(shape: &Shape) -> String {
    let measure = |name: &str, unit: u16, value: f64| {
        format!(r#"<gs:{name} uom="urn:ogc:def:uom:EPSG::{unit}">{value}</gs:{name}>"#)
    };
    let length = |name, metres: &f64| measure(name, 9001, *metres);
    let angle = |name, degrees: &f64| measure(name, 9102, *degrees);
    let (name, reference, content) = match shape {
        Shape::Point { centre, altitude: Some(altitude) } => {
            let (north, east) = (centre.latitude(), centre.longitude());
            ("gml:Point", SOLID, format!("<gml:pos>{north} {east} {altitude}</gml:pos>"))
        }
        Shape::Point { centre, .. } => ("gml:Point", FLAT, pos(*centre)),
        Shape::Circle { centre, radius, .. } => ("gs:Circle", FLAT, pos(*centre) + &length("radius", radius)),
        Shape::Ellipse { centre, semi_major, semi_minor, orientation, .. } => {
            let axes = length("semiMajorAxis", semi_major) + &length("semiMinorAxis", semi_minor);
            ("gs:Ellipse", FLAT, pos(*centre) + &axes + &angle("orientation", orientation))
        }
        Shape::ArcBand { origin, inner_radius, outer_radius, start_angle, opening_angle } => {
            let radii = length("innerRadius", inner_radius) + &length("outerRadius", outer_radius);
            let angles = angle("startAngle", start_angle) + &angle("openingAngle", opening_angle);
            ("gs:ArcBand", FLAT, pos(*origin) + &radii + &angles)
        }
        Shape::Polygon { corners, .. } => {
            ("gml:Polygon", FLAT, write_ring("exterior", corners.iter().chain(corners.first()).copied()))
        }
    };
    format!(r#"<{name} {NAMESPACES} srsName="{reference}">{content}</{name}>"#)
}

/// Writes a polygon of a service boundary, with its holes.
pub(crate) fn write_area(polygon: &Polygon) -> String {
    let ring = |role, ring: &LineString| write_ring(role, ring.coords().copied().map(Position::wrapping));
    let holes: String = polygon.interiors().iter().map(|hole| ring("interior", hole)).collect();
    let exterior = ring("exterior", polygon.exterior());
    format!(r#"<gml:Polygon {NAMESPACES} srsName="{FLAT}">{exterior}{holes}</gml:Polygon>"#)
}

fn write_ring(role: &str, corners: impl Iterator<Item = Position>) -> String {
    let corners: String = corners.map(pos).collect();
    format!("<gml:{role}><gml:LinearRing>{corners}</gml:LinearRing></gml:{role}>")
}

fn pos(position: Position) -> String {
    format!("<gml:pos>{} {}</gml:pos>", position.latitude(), position.longitude())
}

#[cfg(test)]
mod tests {
    use bluelight_formats::xml::Document;

    use super::*;

    fn shape(xml: &str) -> Result<Shape, String> {
        read(&Document::parse(xml).unwrap(), &mut Vec::new())
    }

    #[test]
    fn a_position_is_read_in_each_notation() {
        for xml in [
            "<Point><pos>35.5 -139.25</pos></Point>",
            "<Point><pos>\n35.5,\t-139.25 </pos></Point>",
            "<Point><pos>35,5 -139,25</pos></Point>",
            "<Point><coordinates>35:30:00N 139:15W</coordinates></Point>",
            "<Point srsName='urn:ogc:def:crs:OGC:1.3:CRS84'><pos>-139.25 35.5</pos></Point>",
            "<Point srsName='urn:ogc:def:crs:EPSG::4979'> 35.5 -139.25 </Point>",
            "<Point>35,5 -139,25</Point>",
            "<Point><posList>35.5 -139.25</posList></Point>",
            "<Point><longitude>-139.25</longitude><latitude>35.5</latitude></Point>",
            "<Point><coord><X>-139.25</X><Y>35.5</Y></coord></Point>",
            "<Circle><center><Point><pos>35.5 -139.25</pos></Point></center></Circle>",
            "<Circle><pos>35.5 -139.25</pos><radius>-1</radius></Circle>",
            "<Circle><pos>35.5 -139.25</pos><radius>NaN</radius></Circle>",
        ] {
            assert_eq!(shape(xml).unwrap().to_string(), "point 35.5,-139.25", "{xml}");
        }
    }

    #[test]
    fn what_could_be_anywhere_is_refused() {
        for xml in [
            "<Point><pos>139.7 35.6</pos></Point>",
            "<Point><pos>35.6</pos></Point>",
            "<Point><coord><X>12.5</X><Y>41.9</Y></coord></Point>",
            "<Point>1 2 3 4</Point>",
            "<Point><pos>inf 1</pos></Point>",
            "<Point srsName='urn:ogc:def:crs:EPSG::3857'><pos>35 139</pos></Point>",
            "<Polygon><LinearRing><posList>1 1 2 2 1 1</posList></LinearRing></Polygon>",
        ] {
            assert!(shape(xml).is_err(), "{xml}");
        }
    }

    #[test]
    fn units_are_converted_and_shapes_round_trip() {
        let ellipse = "<Ellipse><pos>1 2</pos><semiMajorAxis uom='urn:ogc:def:uom:EPSG::9002'>1000</semiMajorAxis>\
            <semiMinorAxis>5</semiMinorAxis><orientation uom='urn:ogc:def:uom:EPSG::9101'>3.141592653589793</orientation></Ellipse>";
        assert!(matches!(shape(ellipse), Ok(Shape::Ellipse { semi_major: 304.8, orientation: 180.0, .. })));
        for xml in [
            ellipse,
            "<Point><pos>1 2 3</pos></Point>",
            "<Circle><pos>1 2</pos><radius>3</radius></Circle>",
            "<Polygon><LinearRing><posList>1 1 2 2 3 1 1 1</posList></LinearRing></Polygon>",
            "<ArcBand><pos>1 2</pos><innerRadius>3</innerRadius><outerRadius>4</outerRadius><startAngle>5</startAngle><openingAngle>6</openingAngle></ArcBand>",
        ] {
            let first = shape(xml).unwrap();
            assert_eq!(shape(&write(&first)), Ok(first));
        }
    }
}
