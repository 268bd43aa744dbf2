//! The pieces of LoST answers, in the order and form that RFC 5222's schema demands.

use std::fmt::Write;

use bluelight_classifier::ServiceUrn;
use bluelight_formats::xml::escape;
use bluelight_sip::SipUri;
use geo::MultiPolygon;
use jiff::Timestamp;

use super::{DECLARATION, NAMESPACE};
use crate::location::gml;
use crate::settings::{Lost, ServerName};
use crate::{Centre, CivicAddress};

/// The namespace of the one extension: where to report a wrong mapping, which RFC 5012 asks for.
const EXTENSION: &str = "urn:x-bluelight:lost:1";

/// The namespaces of the IETF's drafts on planned changes, and on returning a location.
const PLANNED_CHANGE: &str = "urn:ietf:params:xml:ns:lostPlannedChange1";
const RETURNED_LOCATION: &str = "urn:ietf:params:xml:ns:lost-rli1";

/// An error or a warning (section 13).
#[derive(Debug)]
pub(super) struct Exception {
    name: &'static str,
    pub message: String,
    attributes: String,
}

impl Exception {
    pub fn new(name: &'static str, message: impl Into<String>) -> Self {
        Self { name, message: message.into(), attributes: String::new() }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new("badRequest", message)
    }

    pub fn unknown_profiles(profiles: &[&str]) -> Self {
        let token = |profile: &&str| match profile.len() {
            1..=64 => profile.replace(|c: char| !c.is_ascii_alphanumeric() && !"-_.:".contains(c), "_"),
            _ => "unnamed".into(),
        };
        let tokens: Vec<String> = profiles.iter().take(16).map(token).collect();
        let attributes = format!(r#" unsupportedProfiles="{}""#, tokens.join(" "));
        let message = "use the profile geodetic-2d or civic".into();
        Self { name: "locationProfileUnrecognized", message, attributes }
    }

    pub fn passed(server: &ServerName) -> Self {
        Self::new("loop", format!("the request has already passed {server}"))
    }

    pub fn is_loop(&self) -> bool {
        self.name == "loop"
    }

    /// Whether a server that works has said no, as opposed to one that has failed.
    pub fn is_refusal(&self) -> bool {
        matches!(self.name, "notFound" | "serviceNotImplemented" | "locationInvalid")
    }

    fn write(&self) -> String {
        format!(r#"<{}{} message="{}" xml:lang="en"/>"#, self.name, self.attributes, escape(&self.message))
    }
}

pub(super) fn document(root: &str, attributes: &str, content: &str) -> String {
    format!("{DECLARATION}<{root} xmlns=\"{NAMESPACE}\"{attributes}>{content}</{root}>\n")
}

pub(super) fn errors(own: &Lost, error: &Exception) -> String {
    document("errors", &format!(r#" source="{}""#, own.name), &(error.write() + &contact(own)))
}

pub(super) fn warnings(own: &Lost, warnings: &[Exception]) -> String {
    enclosed("warnings", &format!(r#" source="{}""#, own.name), warnings.iter().map(Exception::write))
}

/// An element that holds `content`, or nothing if that is empty, as the schema demands.
fn enclosed(name: &str, attributes: &str, content: impl IntoIterator<Item = String>) -> String {
    let content: String = content.into_iter().collect();
    if content.is_empty() { content } else { format!("<{name}{attributes}>{content}</{name}>") }
}

pub(super) fn redirect(own: &Lost, target: &ServerName) -> String {
    let message = r#"message="that server holds this area" xml:lang="en""#;
    let attributes = format!(r#" target="{target}" source="{}" {message}"#, own.name);
    document("redirect", &attributes, "")
}

pub(super) fn path(servers: &[ServerName]) -> String {
    enclosed("path", "", servers.iter().map(|name| format!(r#"<via source="{name}"/>"#)))
}

pub(super) fn location_used(id: &str) -> String {
    if id.is_empty() { String::new() } else { format!(r#"<locationUsed id="{}"/>"#, escape(id)) }
}

pub(super) fn as_of(time: Option<Timestamp>) -> String {
    enclosed("asOf", &format!(r#" xmlns="{PLANNED_CHANGE}""#), time.map(|time| time.to_string()))
}

/// The address that was asked about, with the row's two community names (RFC 5012, Lo3). Empty if it lacks one.
pub(super) fn complete_location(asked: &CivicAddress, row: &CivicAddress) -> String {
    let complete = row.get("A3").zip(row.get("PCN")).map(|(jurisdiction, postal)| {
        let mut address = asked.clone();
        address.set("A3", jurisdiction);
        address.set("PCN", postal);
        address.write()
    });
    enclosed("completeLocation", &format!(r#" xmlns="{RETURNED_LOCATION}" profile="civic""#), complete)
}

fn contact(own: &Lost) -> String {
    let uri = own.contact.as_ref().map(|uri| escape(uri.as_str()));
    enclosed("errorContact", &format!(r#" xmlns="{EXTENSION}""#), uri)
}

/// Section 5.5: the shapes inside one `serviceBoundary` add up.
pub(super) fn geodetic_boundary(region: &MultiPolygon) -> String {
    enclosed("serviceBoundary", r#" profile="geodetic-2d""#, region.iter().map(gml::write_area))
}

pub(super) fn civic_boundary(address: &CivicAddress) -> String {
    format!(r#"<serviceBoundary profile="civic">{}</serviceBoundary>"#, address.write())
}

pub(super) fn validation(
    address: &CivicAddress,
    valid: &[&str],
    invalid: &[&str],
    extension: &str,
) -> String {
    let names = address.iter().map(|(name, _)| name);
    let unchecked: Vec<&str> =
        names.filter(|name| !valid.contains(name) && !invalid.contains(name)).collect();
    let lists = [("valid", valid), ("invalid", invalid), ("unchecked", &unchecked)];
    let lists = lists.map(|(tag, names)| enclosed(tag, "", [names.join(" ")]));
    format!("<locationValidation>{}{extension}</locationValidation>", lists.concat())
}

/// A `mapping` element (section 5).
pub(super) struct Mapping<'a> {
    pub centre: &'a Centre,
    pub service: ServiceUrn,
    /// The `serviceBoundary` or `serviceBoundaryReference`, if any.
    pub boundary: String,
    /// `None` forbids caching.
    pub expires: Option<Timestamp>,
    pub updated: Timestamp,
    pub id: &'a str,
}

impl Mapping<'_> {
    pub fn write(&self, own: &Lost) -> String {
        let Self { centre, service, boundary, updated, .. } = self;
        let (source, id) = (&own.name, escape(self.id));
        let expires = self.expires.map_or("NO-CACHE".into(), |time| format!("{time:.0}"));
        let mut xml = format!(
            r#"<mapping expires="{expires}" lastUpdated="{updated:.0}" source="{source}" sourceId="{id}">"#
        );
        // The schema lets it be left out, but Kamailio 5.6 crashes on a mapping without one.
        if let Some(name) = centre.name.as_deref().or_else(|| centre.uris.first().map(SipUri::key)) {
            let _ = write!(xml, r#"<displayName xml:lang="{}">{}</displayName>"#, own.language, escape(name));
        }
        let _ = write!(xml, "<service>{service}</service>{boundary}");
        // Section 5.8: each scheme at most once.
        let mut schemes = Vec::new();
        for uri in centre.uris.iter().map(SipUri::as_str).chain(centre.other_uris.iter().map(String::as_str))
        {
            let scheme = uri.split(':').next();
            if !schemes.contains(&scheme) {
                schemes.push(scheme);
                let _ = write!(xml, "<uri>{}</uri>", escape(uri));
            }
        }
        if let Some(number) = &centre.number {
            let _ = write!(xml, "<serviceNumber>{number}</serviceNumber>");
        }
        xml + &contact(own) + "</mapping>"
    }
}
