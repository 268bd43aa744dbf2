//! LoST requests: reading those of clients, and writing our own.

use bluelight_classifier::ServiceUrn;
use bluelight_formats::text;
use bluelight_formats::xml::{self, Document, Element};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::response::{Exception, as_of, path};
use super::{DECLARATION, MAX_REQUEST, NAMESPACE};
use crate::location::{gml, pidf};
use crate::settings::ServerName;
use crate::{Identifiers, Location};

/// A longer path is taken for a loop.
const MAX_PATH: usize = 16;

/// RFC 5222's two profiles, and the one that some clients use for solids.
const PROFILES: [&str; 3] = ["geodetic-2d", "civic", "geodetic-3d"];

pub(super) enum Request {
    /// `findService` or `listServicesByLocation`.
    About(Box<Question>),
    ListServices {
        service: Option<ServiceUrn>,
        path: Vec<ServerName>,
    },
    GetServiceBoundary {
        key: String,
    },
}

/// A request about a location, which may be passed on to another server.
#[derive(Clone, Debug)]
pub(super) struct Question {
    pub wants: Wants,
    /// Holds a shape or an address, never both.
    pub location: Location,
    pub location_id: String,
    pub recursive: bool,
    pub path: Vec<ServerName>,
    /// The call that it is asked for.
    pub identifiers: Option<Identifiers>,
    /// The time that it is about, if not the present.
    pub as_of: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Wants {
    Mapping { service: ServiceUrn, validation: bool, boundary_by_value: bool },
    Services { below: Option<ServiceUrn> },
}

impl Request {
    pub fn read(body: &[u8]) -> Result<Self, Exception> {
        let refuse = |message: String| Err(Exception::bad_request(message));
        if body.len() > MAX_REQUEST {
            return refuse(format!("the request is larger than {} KiB", MAX_REQUEST >> 10));
        }
        let root = Document::parse(&xml::decode(body, None)).map_err(Exception::bad_request)?;
        if root.namespace != NAMESPACE {
            return refuse(format!("the root element is not in the namespace {NAMESPACE}"));
        }
        let (wants, recursive) = match root.name.as_str() {
            "findService" => {
                let Some(service) = read_service(&root)? else {
                    return refuse("findService needs a service".into());
                };
                let validation = flag(&root, "validateLocation", false)?;
                let boundary_by_value = root.attribute("serviceBoundary") == Some("value");
                (Wants::Mapping { service, validation, boundary_by_value }, false)
            }
            "listServicesByLocation" => (Wants::Services { below: read_service(&root)? }, true),
            "listServices" => {
                return Ok(Self::ListServices { service: read_service(&root)?, path: read_path(&root)? });
            }
            "getServiceBoundary" => match root.attribute("key") {
                Some(key) => return Ok(Self::GetServiceBoundary { key: key.to_owned() }),
                None => return refuse("getServiceBoundary needs a key".into()),
            },
            other => return refuse(format!("{} is not a LoST request", text::excerpt(other))),
        };
        let (location, location_id) = read_location(&root)?;
        let (recursive, path) = (flag(&root, "recursive", recursive)?, read_path(&root)?);
        let (identifiers, as_of) = (Identifiers::read(&root), read_as_of(&root));
        Ok(Self::About(Box::new(Question {
            wants,
            location,
            location_id,
            recursive,
            path,
            identifiers,
            as_of,
        })))
    }
}

fn read_service(root: &Element) -> Result<Option<ServiceUrn>, Exception> {
    let unknown = |text| format!("{} is not a service URN", text::excerpt(text));
    let written = root.child("service").map(Element::text).filter(|text| !text.is_empty());
    written.map(|it| it.parse().map_err(|_| Exception::new("serviceNotImplemented", unknown(it)))).transpose()
}

/// Like any extension, one that can't be read is ignored. A time with no zone is taken for UTC.
fn read_as_of(root: &Element) -> Option<Timestamp> {
    let text = root.child("asOf")?.text();
    let time = text.parse().ok().or_else(|| Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok());
    // An earlier year has no form that both XML Schema and RFC 3339 allow.
    time.filter(|time| *time >= Timestamp::UNIX_EPOCH)
}

fn flag(root: &Element, name: &str, default: bool) -> Result<bool, Exception> {
    match root.attribute(name).map(str::to_ascii_lowercase).as_deref() {
        None => Ok(default),
        Some("true" | "1") => Ok(true),
        Some("false" | "0") => Ok(false),
        Some(_) => Err(Exception::bad_request(format!("{name} must be true or false"))),
    }
}

fn read_path(root: &Element) -> Result<Vec<ServerName>, Exception> {
    let vias: Vec<&Element> = root.all("path").flat_map(|path| path.all("via")).collect();
    if vias.len() > MAX_PATH {
        return Err(Exception::new("loop", format!("the request has passed more than {MAX_PATH} servers")));
    }
    let names = vias.iter().map(|via| via.attribute("source").unwrap_or_default());
    names.map(|name| name.parse().map_err(Exception::bad_request)).collect()
}

/// The first location whose profile is understood (section 12.1, rule 7), and its id.
fn read_location(root: &Element) -> Result<(Location, String), Exception> {
    let has_content = |location: &Element| {
        location.descendants().any(|inner| gml::is_shape(inner) || inner.is("civicAddress"))
    };
    let understood = root.all("location").find(|location| match location.attribute("profile") {
        Some(profile) => PROFILES.iter().any(|known| known.eq_ignore_ascii_case(profile)),
        None => has_content(location),
    });
    let Some(element) = understood else {
        let profiles: Vec<&str> =
            root.all("location").map(|location| location.attribute("profile").unwrap_or_default()).collect();
        return Err(if profiles.is_empty() {
            Exception::bad_request("the request has no location")
        } else {
            Exception::unknown_profiles(&profiles)
        });
    };
    let mut faults = Vec::new();
    let mut location = pidf::describe(element.descendants(), &mut faults);
    // A request is about one location, which may be passed on and validated.
    location.other_civic.clear();
    if location.civic.is_some() && element.attribute("profile") == Some("civic") {
        location.shape = None;
    } else if location.shape.is_some() {
        (location.civic, location.address_code) = (None, None);
    }
    if location.is_empty() {
        let message = faults.pop().unwrap_or_else(|| "the location has no shape and no address".into());
        return Err(Exception::new("locationInvalid", message));
    }
    Ok((location, element.attribute("id").unwrap_or_default().to_owned()))
}

impl Question {
    pub fn has_passed(&self, server: &ServerName) -> bool {
        self.path.iter().any(|via| via.is(server.as_str()))
    }

    /// The request's element name.
    pub fn name(&self) -> &'static str {
        match self.wants {
            Wants::Mapping { .. } => "findService",
            Wants::Services { .. } => "listServicesByLocation",
        }
    }

    /// The profile and the content of the location.
    pub fn place(&self) -> (&'static str, String) {
        match &self.location.shape {
            Some(shape) => ("geodetic-2d", gml::write(shape)),
            None => ("civic", self.location.full_civic().unwrap_or_default().write()),
        }
    }

    /// The request as we send it: always recursive, so that it usually takes one exchange.
    pub fn write(&self, with_identifiers: bool) -> String {
        let (options, service) = match self.wants {
            Wants::Mapping { service, validation, boundary_by_value } => {
                let boundary = if boundary_by_value { "value" } else { "reference" };
                (format!(r#" serviceBoundary="{boundary}" validateLocation="{validation}""#), Some(service))
            }
            Wants::Services { below } => (String::new(), below),
        };
        let service = service.map(|service| format!("<service>{service}</service>")).unwrap_or_default();
        let (name, (profile, place), id) = (self.name(), self.place(), xml::escape(&self.location_id));
        let identifiers = self.identifiers.as_ref().filter(|_| with_identifiers).map(Identifiers::write);
        let extensions = identifiers.unwrap_or_default() + &as_of(self.as_of);
        format!(
            "{DECLARATION}<{name} xmlns=\"{NAMESPACE}\" recursive=\"true\"{options}>\
             <location id=\"{id}\" profile=\"{profile}\">{place}</location>{service}{}{extensions}</{name}>\n",
            path(&self.path),
        )
    }
}
