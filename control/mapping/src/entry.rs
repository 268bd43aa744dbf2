//! What a feature or a row says: which centre gives which services, and when.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bluelight_classifier::{Class, ServiceUrn};
use bluelight_formats::{Fault, escape, text};
use bluelight_sip::{SipUri, has_uri_characters};
use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use serde::Serialize;

use crate::properties::{Field, Gap, Properties, Values};
use crate::service;
use crate::settings::ServerName;

/// The schemes, besides those that calls go to, that a LoST answer may list.
const OTHER_SCHEMES: [&str; 8] = ["xmpp", "im", "sms", "mailto", "http", "https", "ws", "wss"];

/// An emergency centre (PSAP).
#[derive(Clone, Debug, Default, Eq, Hash, PartialEq, Serialize)]
pub struct Centre {
    /// Its name for people.
    pub name: Option<String>,
    /// The number that callers dial for it, such as `119`.
    pub number: Option<String>,
    /// Where calls go, in the order to try.
    pub uris: Vec<SipUri>,
    /// Its addresses in other protocols, which only LoST answers list.
    pub other_uris: Vec<String>,
    /// The centres that take its calls when it can't, in order.
    pub alternates: Vec<SipUri>,
}

impl Centre {
    /// A centre of which only the URI is known.
    pub fn at(uri: SipUri) -> Self {
        Self { uris: vec![uri], ..Self::default() }
    }
}

/// Where in which file something was written.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub file: Arc<Path>,
    pub place: Box<str>,
}

impl Origin {
    pub fn new(file: &Arc<Path>, place: &str) -> Self {
        Self { file: Arc::clone(file), place: place.into() }
    }

    pub fn fault(&self, message: impl Into<String>) -> Fault {
        Fault::new(&self.file, message).at(&*self.place)
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {}", self.file.display(), escape::printable(&self.place))
    }
}

/// A feature or a row. A table may have millions, so it is kept small.
#[derive(Debug)]
pub(crate) struct Entry {
    pub origin: Origin,
    pub centre: Arc<Centre>,
    /// The server that knows this area better. The centre, if there is one, stands in for it.
    pub server: Option<ServerName>,
    pub id: Option<Box<str>>,
    pub updated: Timestamp,
    /// From `Effective` to `Expire`.
    pub period: Range<Timestamp>,
}

const ALWAYS: Range<Timestamp> = Timestamp::MIN..Timestamp::MAX;

impl Entry {
    pub fn read(
        origin: Origin,
        properties: &Properties,
        values: Values<'_>,
        services: &[ServiceUrn],
        modified: Timestamp,
    ) -> Result<Self, String> {
        let optional = |field| Some(properties.get(field, values)).filter(|value| !value.is_empty());
        let mut centre = Centre {
            name: optional(Field::Name).map(|name| text::one_line(&escape::sanitized(&name))),
            number: optional(Field::Number).as_deref().map(dial_string).transpose()?,
            ..Centre::default()
        };
        let uris = properties.get(Field::Uri, values);
        for text in list(&uris) {
            let (scheme, rest) = text.split_once(':').unwrap_or_default();
            let is_other = OTHER_SCHEMES.iter().any(|other| other.eq_ignore_ascii_case(scheme));
            if is_other && !rest.is_empty() && has_uri_characters(text) {
                centre.other_uris.push(text.to_owned());
            } else {
                centre.uris.push(text.parse().map_err(|error| format!("ServiceURI: {error}"))?);
            }
        }
        for text in list(&properties.get(Field::Alternates, values)) {
            centre.alternates.push(text.parse().map_err(|error| format!("Alternates: {error}"))?);
        }
        let server: Option<ServerName> = optional(Field::LostServer).map(|name| name.parse()).transpose()?;
        if centre.uris.is_empty() && server.is_none() {
            if centre.other_uris.is_empty() {
                return Err(NO_URI.into());
            } else if services.iter().any(|service| service.class() != Class::Normal) {
                let uris = text::excerpt(&uris);
                return Err(format!("ServiceURI {uris} has no sip:, sips: or tel: URI for calls to go to"));
            }
        }
        let time = |field, default| optional(field).map_or(Ok(default), |text| timestamp(&text));
        let period = time(Field::Effective, ALWAYS.start)?..time(Field::Expire, ALWAYS.end)?;
        let updated = time(Field::Updated, modified).unwrap_or(modified);
        Ok(Self {
            origin,
            centre: Arc::new(centre),
            server,
            id: optional(Field::Id).map(Box::from),
            updated,
            period,
        })
    }

    /// Whether it names a centre, and not only a LoST server.
    pub fn has_centre(&self) -> bool {
        !self.centre.uris.is_empty() || !self.centre.other_uris.is_empty()
    }

    pub fn in_force(&self, now: Timestamp) -> bool {
        self.period.contains(&now)
    }

    pub fn is_dated(&self) -> bool {
        self.period != ALWAYS
    }

    /// When it next comes into force or leaves it.
    pub fn next_change(&self, now: Timestamp) -> Option<Timestamp> {
        let ends = [self.period.start, self.period.end];
        ends.into_iter().filter(|time| now < *time && *time < ALWAYS.end).min()
    }

    /// Whether both are ever in force together, and send a call to different places.
    pub fn contradicts(&self, other: &Self) -> bool {
        !self.routes_like(other)
            && other.period.start < self.period.end
            && self.period.start < other.period.end
    }

    pub fn routes_like(&self, other: &Self) -> bool {
        self.centre.uris == other.centre.uris
            && self.centre.other_uris == other.centre.other_uris
            && self.server == other.server
    }
}

const NO_URI: &str = "it has no ServiceURI: add one, or say where it comes from, as in \
    --property 'uri=sip:psap-{NAME}@example.net' for a property NAME";

/// The items of a list that people separate with spaces, commas, bars or semicolons.
fn list(text: &str) -> impl Iterator<Item = &str> {
    let starts_item =
        |rest: &str| ["sip:", "sips:", "tel:", "urn:", "xmpp:"].iter().any(|scheme| rest.starts_with(scheme));
    let words = text.split(|c: char| c.is_whitespace() || matches!(c, ',' | '|'));
    let items = words.flat_map(move |mut word| {
        std::iter::from_fn(move || {
            let end = word.match_indices(';').map(|(at, _)| at).find(|at| starts_item(&word[at + 1..]));
            let (item, rest) = end.map_or((word, ""), |end| (&word[..end], &word[end + 1..]));
            word = rest;
            (!item.is_empty()).then(|| item.trim_end_matches(';'))
        })
    });
    items.filter(|item| !item.is_empty())
}

/// The services of a feature or a row. `doubt` is told of a number that none of the countries served has.
pub(crate) fn services(
    properties: &Properties,
    values: Values<'_>,
    mut doubt: impl FnMut(String),
) -> Result<Vec<ServiceUrn>, String> {
    // With no service it would take every call in its area, so a gap is an error.
    let written = properties.value(Field::Service, values).map_err(|Gap(name)| {
        format!("it has no value for {name}, from which its service is made: check that name")
    })?;
    let (rules, mut services) = (properties.rules.as_deref(), Vec::new());
    for item in list(&text::narrow(&written)) {
        let number = item.trim_end_matches(".0");
        let service = if let Ok(urn) = item.parse() {
            urn
        } else if let Some(dialled) = rules.and_then(|rules| service::dialled(number, rules)) {
            dialled
        } else if let Some(urn) = service::of_national_number(number) {
            if rules.is_some_and(|rules| !rules.countries().is_empty()) {
                doubt(format!("{number} is not in the dial plan, and is read as {urn}: write its URN"));
            }
            urn
        } else {
            let cure = "if that property means something else, add --property service=urn:service:sos";
            item.parse().map_err(|error| format!("ServiceURN: {error}; {cure}"))?
        };
        services.push(service::canonical(service));
    }
    services.sort_unstable();
    services.dedup();
    Ok(if services.is_empty() { vec![ServiceUrn::SOS] } else { services })
}

/// RFC 5222, section 5.7.
fn dial_string(text: &str) -> Result<String, String> {
    let number = text::narrow(text).trim_end_matches(".0").replace(['-', ' ', '(', ')', '.', '+'], "");
    if number.is_empty() || !number.bytes().all(|byte| byte.is_ascii_digit() || b"*#".contains(&byte)) {
        return Err(format!("ServiceNum {} may hold only digits, * and #", text::excerpt(text)));
    }
    Ok(number)
}

/// An ISO 8601 time, in UTC unless it says otherwise, or the milliseconds since 1970 that ArcGIS writes.
fn timestamp(text: &str) -> Result<Timestamp, String> {
    let iso = text.replace('/', "-");
    let milliseconds = || Timestamp::from_millisecond(text.parse().ok().filter(|_| text.len() > 10)?).ok();
    let unpadded = Date::strptime("%Y-%m-%d", &iso).ok().filter(|date| date.year() > 1900);
    let local = iso.parse::<DateTime>().ok().or(unpadded.map(DateTime::from));
    let time = iso.parse().ok().or_else(|| TimeZone::UTC.to_timestamp(local?).ok()).or_else(milliseconds);
    time.ok_or_else(|| {
        format!("{} is not a time: write one such as 2030-04-01T00:00:00+09:00", text::excerpt(text))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_splits_between_uris_but_not_at_their_parameters() {
        let items: Vec<_> = list("sip:a@h;lr;sip:b@h; tel:1,sips:c@h|xmpp:d@h").collect();
        assert_eq!(items, ["sip:a@h;lr", "sip:b@h", "tel:1", "sips:c@h", "xmpp:d@h"]);
    }

    #[test]
    fn times_read_in_the_forms_that_exports_use_and_ambiguous_ones_do_not() {
        for text in
            ["2030-04-01", "2030/4/1", "2030/04/01 00:00:00", "2030-04-01T09:00:00+09:00", "1901232000000"]
        {
            assert_eq!(timestamp(text).unwrap().to_string(), "2030-04-01T00:00:00Z", "{text}");
        }
        assert!(timestamp("01/04/2030").is_err() && timestamp("01/04/30").is_err());
    }
}
