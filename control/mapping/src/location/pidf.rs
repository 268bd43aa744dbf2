//! PIDF-LO documents (RFC 4119 and RFC 5491). Elements are known by their local names, so that a wrong
//! namespace doesn't lose a location.

use bluelight_formats::escape;
use bluelight_formats::xml::{self, Document, Element};

use super::{CivicAddress, Location, Position, gml};

/// The largest document that is read.
pub const MAX_BYTES: usize = 256 << 10;

pub(crate) const NO_FIX: &str = "the position 0,0 is what a device sends when it has none";

/// The location in a document, if any can be found. What is wrong with it is added to `faults`.
pub fn read(bytes: &[u8], charset: Option<&str>, faults: &mut Vec<String>) -> Option<Location> {
    let document = match bytes.len() {
        0..=MAX_BYTES => Document::salvage(&xml::decode(bytes, charset)),
        _ => Err(format!("a location of more than {} KiB is refused", MAX_BYTES >> 10)),
    };
    let document = document.map_err(|fault| faults.push(fault)).ok()?;
    faults.extend(document.flaw);
    within(&document.root, faults)
}

/// The location in a `presence` element, in an element that holds one, or in a bare shape or address.
pub(crate) fn within(root: &Element, faults: &mut Vec<String>) -> Option<Location> {
    // RFC 5491, rule 8: a device's location ranks above a tuple's, and that above a person's.
    let all = |kind| root.descendants().filter(move |element| element.is(kind));
    let holders = ["device", "tuple", "person"].into_iter().flat_map(all);
    let mut ranked: Vec<&Element> =
        holders.flat_map(Element::descendants).filter(|e| e.is("geopriv")).take(16).collect();
    if ranked.is_empty() {
        ranked.push(all("geopriv").next().unwrap_or(root));
    }
    let mut location = Location::default();
    for geopriv in ranked {
        let mut holders: Vec<&Element> = geopriv.all("location-info").collect();
        if holders.is_empty() {
            holders.push(geopriv);
        }
        let mut found = describe(holders.into_iter().flat_map(Element::descendants), faults);
        if found.position().is_some_and(Position::is_unset) {
            faults.push(NO_FIX.into());
            found.shape = None;
        }
        let method =
            geopriv.child("method").map(Element::text).filter(|method| (1..=64).contains(&method.len()));
        found.method = method.map(escape::sanitized);
        location.complete_from(found);
    }
    if location.is_empty() && faults.is_empty() {
        faults.push("the document holds no shape and no address".into());
    }
    (!location.is_empty()).then_some(location)
}

/// The first usable shape and the addresses among `elements`.
pub(crate) fn describe<'a>(
    elements: impl Iterator<Item = &'a Element>,
    faults: &mut Vec<String>,
) -> Location {
    let mut location = Location::default();
    let described =
        elements.filter(|element| element.closed && (gml::is_shape(element) || element.is("civicAddress")));
    // A prism's base is no shape of its own.
    let mut read_to = 0;
    for element in described.take(16) {
        if element.span.start < read_to {
            continue;
        }
        read_to = element.span.end;
        if element.is("civicAddress") {
            CivicAddress::read(element).into_iter().for_each(|address| location.add_address(address));
        } else if !element.descendants().all(|inner| inner.closed) {
            // Its numbers may have been cut short.
            continue;
        } else if location.position().is_none_or(Position::is_unset) {
            location.shape =
                gml::read(element, faults).map_err(|fault| faults.push(fault)).ok().or(location.shape);
        }
    }
    let code = location.addresses().find_map(CivicAddress::code);
    match code {
        Some(Ok(code)) => location.address_code = Some(code),
        Some(Err(_)) => faults.push("ADDCODE is not a valid address code".into()),
        None => {}
    }
    location
}

impl Location {
    /// A PIDF-LO document that holds it, about the URI `entity`.
    pub fn to_pidf(&self, entity: &str) -> String {
        let shape = self.shape.as_ref().map(gml::write).unwrap_or_default();
        let civic = self.full_civic().as_ref().map(CivicAddress::write).unwrap_or_default();
        let method =
            self.method.as_deref().map(|method| format!("<gp:method>{}</gp:method>", xml::escape(method)));
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
             <presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:gp=\"urn:ietf:params:xml:ns:pidf:geopriv10\" entity=\"{}\">\
             <tuple id=\"location\"><status><gp:geopriv><gp:location-info>{shape}{civic}</gp:location-info>\
             <gp:usage-rules/>{}</gp:geopriv></status></tuple></presence>\n",
            xml::escape(entity),
            method.unwrap_or_default(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holder(kind: &str, content: &str) -> String {
        format!("<{kind}><geopriv><location-info>{content}</location-info></geopriv></{kind}>")
    }

    fn located(holders: &[String]) -> Option<Location> {
        read(format!("<presence>{}</presence>", holders.concat()).as_bytes(), None, &mut Vec::new())
    }

    #[test]
    fn a_device_ranks_above_a_tuple_and_a_person_unless_it_has_no_fix() {
        let point = |kind, pos| holder(kind, &format!("<Point><pos>{pos}</pos></Point>"));
        let mut holders = [point("person", "1 1"), point("tuple", "2 2"), point("device", "3 3")];
        assert_eq!(located(&holders).unwrap().to_string(), "point 3,3");
        holders[2] = point("device", "0 0");
        assert_eq!(located(&holders).unwrap().to_string(), "point 2,2");
        holders[2] = holder("device", "<civicAddress><A1>NY</A1></civicAddress>");
        let both = located(&holders).unwrap();
        assert_eq!((both.to_string().as_str(), both.civic_first), ("point 2,2; A1=NY", true));
    }

    #[test]
    fn a_cut_document_gives_the_whole_position_or_none() {
        let whole = Location::at("35.6938,139.7034".parse().unwrap());
        let document = whole.to_pidf("pres:a@example.net");
        let end = document.find("</gp:location-info>").unwrap();
        for length in 0..document.len() {
            let found = read(&document.as_bytes()[..length], None, &mut Vec::new());
            assert_eq!(found.as_ref(), (length >= end).then_some(&whole), "{length}");
        }
    }

    #[test]
    fn what_is_written_reads_back_with_its_text_still_text() {
        let civic = "country=JP,NAM=</NAM><b>&,ADDCODE=13104070001".parse().ok();
        let location = Location {
            civic,
            address_code: "13104070001".parse().ok(),
            method: Some("Manual".into()),
            ..Location::default()
        };
        let mut faults = Vec::new();
        assert_eq!(read(location.to_pidf("\"><x").as_bytes(), None, &mut faults), Some(location));
        assert_eq!(faults, [""; 0]);
    }
}
