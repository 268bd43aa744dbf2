//! What a feature or a row says: which centre gives which services, and when.

use std::borrow::Cow;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use bluelight_classifier::{Class, Rules, ServiceUrn};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde::Serialize;

use super::properties::{Field, Gap, Properties, Values};
use crate::settings::ServerName;
use crate::{Fault, SipUri, japan, service, text};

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
    pub place: String,
}

impl Origin {
    pub fn fault(&self, message: impl Into<String>) -> Fault {
        Fault::new(&self.file, message).at(&self.place)
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {}", self.file.display(), text::printable(&self.place))
    }
}

/// A feature or a row.
#[derive(Debug)]
pub(crate) struct Entry {
    pub origin: Origin,
    pub centre: Arc<Centre>,
    pub services: Vec<ServiceUrn>,
    /// The server that knows this area better. The centre, if there is one, stands in for it.
    pub server: Option<ServerName>,
    pub id: Option<String>,
    pub updated: Timestamp,
    pub effective: Option<Timestamp>,
    pub expire: Option<Timestamp>,
}

/// Why a feature or a row gives no entry.
pub(super) enum Rejection {
    /// It is wrong, and so the table is.
    Fault(String),
    /// A template has nothing to make its URI from, as for land that belongs to no municipality.
    Skipped(String),
}

impl From<String> for Rejection {
    fn from(message: String) -> Self {
        Self::Fault(message)
    }
}

impl Entry {
    pub(super) fn read(
        origin: Origin,
        properties: &Properties,
        values: Values<'_>,
        modified: Timestamp,
    ) -> Result<Self, Rejection> {
        let value = |field| properties.value(field, values).unwrap_or_default();
        let optional = |field| Some(value(field)).filter(|value| !value.is_empty()).map(Cow::into_owned);
        let uris = properties.value(Field::Uri, values).map_err(|Gap(name)| {
            Rejection::Skipped(format!(
                "it has no value for {name}, from which its URI is made, so it is left out"
            ))
        })?;
        let mut centre = Centre {
            name: optional(Field::Name).map(|name| text::printable(&text::one_line(&name)).into_owned()),
            number: optional(Field::Number).as_deref().map(dial_string).transpose()?,
            ..Centre::default()
        };
        for text in list(&uris) {
            let scheme = text.split(':').next().unwrap_or_default().to_ascii_lowercase();
            if OTHER_SCHEMES.contains(&scheme.as_str())
                && bluelight_sip::has_uri_characters(text)
                && text.len() > scheme.len() + 1
            {
                centre.other_uris.push(text.to_owned());
            } else {
                centre.uris.push(text.parse().map_err(|error| format!("ServiceURI: {error}"))?);
            }
        }
        for text in list(&value(Field::Alternates)) {
            centre.alternates.push(text.parse().map_err(|error| format!("Alternates: {error}"))?);
        }
        // With no service it would take every call in its area, so a gap is no reason to go without one.
        let written = properties.value(Field::Service, values).map_err(|Gap(name)| {
            format!("it has no value for {name}, from which its service is made: check that name")
        })?;
        let services = services(&written, properties.rules.as_deref())?;
        let server: Option<ServerName> = optional(Field::LostServer).map(|name| name.parse()).transpose()?;
        let takes_calls = services.iter().any(|service| service.class() != Class::Normal);
        if centre.uris.is_empty() && server.is_none() {
            if centre.other_uris.is_empty() {
                return Err(NO_URI.to_owned().into());
            } else if takes_calls {
                return Err(format!(
                    "ServiceURI {} has no sip:, sips: or tel: URI for calls to go to",
                    text::excerpt(&uris)
                )
                .into());
            }
        }
        let time = |field| optional(field).as_deref().map(timestamp).transpose();
        Ok(Self {
            origin,
            centre: Arc::new(centre),
            services,
            server,
            id: optional(Field::Id),
            updated: time(Field::Updated).ok().flatten().unwrap_or(modified),
            effective: time(Field::Effective)?,
            expire: time(Field::Expire)?,
        })
    }

    pub fn in_force(&self, now: Timestamp) -> bool {
        self.effective.is_none_or(|start| start <= now) && self.expire.is_none_or(|end| now < end)
    }

    pub fn is_dated(&self) -> bool {
        self.effective.is_some() || self.expire.is_some()
    }

    /// Whether both are ever in force together, and send a call to different places.
    pub fn contradicts(&self, other: &Self) -> bool {
        let ends_before =
            |a: &Self, b: &Self| a.expire.zip(b.effective).is_some_and(|(end, start)| end <= start);
        !self.routes_like(other) && !ends_before(self, other) && !ends_before(other, self)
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

/// A number in the service field that none of the countries served has, and that is therefore read as Japan's.
pub(super) fn foreign_number(properties: &Properties, values: Values<'_>) -> Option<String> {
    let rules = properties.rules.as_deref().filter(|rules| !rules.countries().is_empty())?;
    let written = properties.value(Field::Service, values).ok()?;
    let written = text::narrow(&written);
    let mut numbers = list(&written).map(|item| item.trim_end_matches(".0"));
    let is_foreign =
        |it: &&str| japan::service_of_number(it).is_some() && service::dialled(it, rules).is_none();
    numbers.find(is_foreign).map(str::to_owned)
}

fn services(text: &str, rules: Option<&Rules>) -> Result<Vec<ServiceUrn>, String> {
    let mut services = Vec::new();
    for item in list(&text::narrow(text)) {
        let number = item.trim_end_matches(".0");
        let dialled = rules.and_then(|rules| service::dialled(number, rules));
        let service = dialled.or_else(|| japan::service_of_number(number)).map_or_else(|| item.parse(), Ok);
        services.push(service::canonical(service.map_err(|error| {
            format!("ServiceURN: {error}; if that property means something else, add --property service=urn:service:sos")
        })?));
    }
    services.sort_unstable();
    services.dedup();
    Ok(if services.is_empty() { vec![ServiceUrn::SOS] } else { services })
}

/// RFC 5222, section 5.7.
fn dial_string(text: &str) -> Result<String, String> {
    let number = text::narrow(text).trim_end_matches(".0").replace(['-', ' ', '(', ')', '.', '+'], "");
    let dialable =
        !number.is_empty() && number.bytes().all(|byte| byte.is_ascii_digit() || b"*#".contains(&byte));
    dialable
        .then_some(number)
        .ok_or_else(|| format!("ServiceNum {} may hold only digits, * and #", text::excerpt(text)))
}

/// An ISO 8601 time, in UTC unless it says otherwise, or the milliseconds since 1970 that ArcGIS writes.
fn timestamp(text: &str) -> Result<Timestamp, String> {
    let iso = text.replace('/', "-");
    let milliseconds = || Timestamp::from_millisecond(text.parse().ok().filter(|_| text.len() > 10)?).ok();
    let in_utc = || TimeZone::UTC.to_timestamp(iso.parse::<DateTime>().ok()?).ok();
    let unpadded = || {
        TimeZone::UTC
            .to_timestamp(
                jiff::civil::Date::strptime("%Y-%m-%d", &iso).ok().filter(|date| date.year() > 1900)?.into(),
            )
            .ok()
    };
    let time = iso.parse().ok().or_else(in_utc).or_else(unpadded).or_else(milliseconds);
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
