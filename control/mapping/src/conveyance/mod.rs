//! Finding the location of a call: in its body, behind a reference, or from where it came (RFC 6442).

mod reference;

use std::fmt;
use std::net::IpAddr;

use bluelight_formats::{encoding, text};
use bluelight_sip::mime::{self, Part};
use memchr::memmem;
use serde::Serialize;

use crate::http::Client;
use crate::location::{Location, Position, pidf};
use crate::{Query, Settings};
pub use reference::{Fetching, Presence};

/// What is examined of one call is bounded.
const MAX_VALUES: usize = 16;
const MAX_DOCUMENTS: usize = 8;
const MAX_FAULTS: usize = 16;

/// What a call says about where it comes from.
#[derive(Clone, Copy, Debug)]
pub struct Evidence<'a> {
    /// The values of its `Geolocation` headers, as written.
    pub geolocation: &'a [&'a str],
    /// Its `Content-Type`.
    pub content_type: Option<&'a str>,
    /// Its body.
    pub body: &'a [u8],
    /// The address that it came from.
    pub source: IpAddr,
}

/// Where a location came from.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LocationSource {
    /// The call carried it.
    Value,
    /// A location server gave it.
    Reference,
    /// It is configured for the caller's network.
    Network,
    /// It is the configured default, and says nothing about this caller.
    Default,
    /// It is the subscriber's registered address.
    Subscriber,
    /// There is none.
    #[default]
    None,
}

impl LocationSource {
    /// The name in records and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Value => "value",
            Self::Reference => "reference",
            Self::Network => "network",
            Self::Default => "default",
            Self::Subscriber => "subscriber",
            Self::None => "none",
        }
    }
}

impl fmt::Display for LocationSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// The outcome of looking for a call's location.
#[derive(Clone, Debug, Default)]
pub struct Located {
    /// The location to route by.
    pub location: Option<Location>,
    /// Where it came from.
    pub source: LocationSource,
    /// What was wrong on the way. None of these holds a position or an address.
    pub faults: Vec<String>,
    /// The requests made to location servers.
    pub queries: Vec<Query>,
}

/// What a location is good for, best first.
#[derive(Eq, Ord, PartialEq, PartialOrd)]
enum Worth {
    Place,
    /// Only a country. That can still match a row, and unlike the default it is about this caller.
    Country,
    Default,
    /// A floor or a room, of no known building.
    Detail,
}

impl Worth {
    fn of(location: &Location, source: LocationSource) -> Self {
        match source {
            LocationSource::Default => Self::Default,
            _ if !location.is_vague() => Self::Place,
            _ if location.addresses().any(|address| address.get("country").is_some()) => Self::Country,
            _ => Self::Detail,
        }
    }
}

pub(crate) async fn locate(
    evidence: &Evidence<'_>,
    settings: &Settings,
    client: Option<&Client>,
    presence: Option<&dyn Presence>,
) -> Located {
    let (mut faults, mut queries) = (Vec::new(), Vec::new());
    let uris: Vec<&str> =
        evidence.geolocation.iter().flat_map(|header| uris_of(header)).take(MAX_VALUES).collect();
    let with_scheme = |scheme| uris.iter().filter_map(move |uri| strip_scheme(uri, scheme));

    let mut in_hand = in_body(evidence, with_scheme("cid:"), &mut faults);
    if in_hand.is_vague() {
        // RFC 6442 forbids geo: URIs here, but they are sent, and say where the caller is.
        let position = with_scheme("geo:")
            .find_map(|path| geo_uri(path).map_err(|fault| faults.push(fault.into())).ok());
        in_hand.complete_from(position.map(Location::at).unwrap_or_default());
    }
    let mut found = vec![(in_hand, LocationSource::Value)];
    if found.iter().all(|(location, _)| location.is_vague()) {
        let is_reference =
            |uri: &&str| strip_scheme(uri, "cid:").is_none() && strip_scheme(uri, "geo:").is_none();
        let references: Vec<&str> = uris.iter().copied().filter(is_reference).collect();
        let servers = reference::Servers { settings: &settings.held, client, presence };
        // Boxed, or every call would carry the kilobytes of a request to a server, and copy them at each move.
        let fetched = Box::pin(servers.dereference(&references, &mut faults, &mut queries)).await;
        found.extend(fetched.map(|location| (location, LocationSource::Reference)));
        found.extend(configured(evidence.source, settings));
    }
    let usable = found.into_iter().filter(|(location, _)| !location.is_empty());
    let (location, source) = usable.min_by_key(|(location, source)| Worth::of(location, *source)).unzip();
    faults.dedup();
    faults.truncate(MAX_FAULTS);
    Located { location, source: source.unwrap_or_default(), faults, queries }
}

fn configured(source: IpAddr, settings: &Settings) -> Option<(Location, LocationSource)> {
    let places = settings.network_locations.iter();
    let networks = places.flat_map(|place| place.networks.iter().map(move |network| (network, place)));
    let narrowest = networks.filter(|(it, _)| it.contains(source)).max_by_key(|(it, _)| it.mapped().1);
    let (location, source, method) = match narrowest {
        Some((_, place)) => (&place.location, LocationSource::Network, "Manual"),
        None => (settings.default_location.as_ref()?, LocationSource::Default, "Default"),
    };
    Some((Location { method: Some(method.into()), ..location.clone() }, source))
}

/// The URIs of one header, with or without their angle brackets.
fn uris_of(mut header: &str) -> impl Iterator<Item = &str> {
    let next = move || {
        header = header.trim_start_matches(|c: char| c == ',' || c.is_whitespace());
        let (uri, rest) = match header.strip_prefix('<') {
            Some(inner) => inner.split_once('>').unwrap_or((inner, "")),
            None => header.split_at(bare_length(header)),
        };
        let more = !header.is_empty();
        header = rest.split_once(',').map_or("", |(_, after)| after);
        more.then(|| uri.trim())
    };
    std::iter::from_fn(next).filter(|uri| !uri.is_empty())
}

/// Where a URI without brackets ends. The commas between the numbers of a `geo:` URI are its own.
fn bare_length(header: &str) -> usize {
    let is_geo = strip_scheme(header, "geo:").is_some();
    let starts_number =
        |rest: &str| rest.trim_start().starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c));
    let mut marks = header.match_indices([',', ';']);
    let end = marks.find(|(at, mark)| !(is_geo && *mark == "," && starts_number(&header[at + 1..])));
    end.map_or(header.len(), |(at, _)| at)
}

fn strip_scheme<'a>(uri: &'a str, scheme: &str) -> Option<&'a str> {
    let (start, rest) = uri.split_at_checked(scheme.len())?;
    start.eq_ignore_ascii_case(scheme).then_some(rest)
}

fn geo_uri(path: &str) -> Result<Position, &'static str> {
    let mut numbers = path.split([',', ';']).map(|number| number.trim().parse().ok());
    let mut read = || Position::new(numbers.next()??, numbers.next()??).ok();
    let position = read().ok_or("a geo: URI holds no latitude and longitude")?;
    if position.is_unset() { Err(pidf::NO_FIX) } else { Ok(position) }
}

/// The parts that the header names come first, in its order; then any other that looks like a location.
fn in_body<'a>(
    evidence: &Evidence<'_>,
    ids: impl Iterator<Item = &'a str>,
    faults: &mut Vec<String>,
) -> Location {
    let parts = mime::parts(evidence.content_type, evidence.body);
    let mut documents: Vec<&Part<'_>> = parts.iter().filter(|part| is_location(part)).collect();
    let mut named = 0;
    for id in ids {
        let id = text::unescape(id.as_bytes(), b'%');
        let has_id = |part: &&Part<'_>| {
            part.content_id.as_ref().is_some_and(|own| own.as_bytes().eq_ignore_ascii_case(&id))
        };
        match documents.iter().position(has_id) {
            Some(at) if at >= named => {
                documents[named..=at].rotate_right(1);
                named += 1;
            }
            Some(_) => {}
            // The Content-ID of a body that is no multipart is a header of the message.
            None if parts.len() == 1 && documents.len() == 1 => {}
            None => faults.push("Geolocation names a Content-ID that no location in the body has".into()),
        }
    }
    let mut location = Location::default();
    for part in documents.into_iter().take(MAX_DOCUMENTS) {
        let document = if part.media_type.contains("xml") { &part.body } else { from_markup(&part.body) };
        location.complete_from(pidf::read(document, part.charset.as_deref(), faults).unwrap_or_default());
    }
    location
}

fn is_location(part: &Part<'_>) -> bool {
    part.media_type.contains("pidf") || memmem::find(&part.body, b"location-info").is_some()
}

/// Skips what a lost boundary has left before the XML, such as a session description and part headers.
fn from_markup(body: &[u8]) -> &[u8] {
    let lines = body.split_inclusive(|byte| *byte == b'\n');
    let before = lines.take_while(|line| !line.trim_ascii_start().starts_with(b"<")).map(<[u8]>::len).sum();
    if encoding::marked(body).is_some() || before == body.len() { body } else { &body[before..] }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_lists_uris_with_commas_and_parameters_of_their_own() {
        let header = " <cid:a@h>;loc-src=x , <https://h/a,b>,, cid:c@h;x=y, <geo:1,2";
        assert_eq!(uris_of(header).collect::<Vec<_>>(), ["cid:a@h", "https://h/a,b", "cid:c@h", "geo:1,2"]);
        assert_eq!(uris_of(";;<>,").count(), 0);
    }
}
