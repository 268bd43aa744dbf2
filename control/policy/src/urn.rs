//! Names in the `urn:emergency` namespace (the registries draft, section 4.4.6).

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use bluelight_formats::text;
use bluelight_sip::has_uri_characters;

const PREFIX: &str = "urn:emergency:";

/// A name `urn:emergency:<class>:<extended>`. It keeps its letter case and compares without it; hyphens
/// count. A `urn:nena` name, the older spelling, becomes its `urn:emergency` equivalent.
#[derive(Clone, Debug)]
pub struct EmergencyUrn(String);

/// Text that is not an [`EmergencyUrn`].
#[derive(Debug, Eq, PartialEq, thiserror::Error)]
#[error("{} is not a urn:emergency name: {reason}", text::excerpt(.text))]
pub struct UrnError {
    text: String,
    reason: &'static str,
}

impl EmergencyUrn {
    /// A call or incident identifier: `kind` is a value of the `urn:emergency:uid` registry, and `element`
    /// the domain name of the element that makes it.
    pub fn uid(kind: &str, id: &str, element: &str) -> Result<Self, UrnError> {
        let text = format!("{PREFIX}uid:{kind}:{id}:{element}");
        if !(10..=32).contains(&id.len()) || !id.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err(UrnError { text, reason: "its identifier must be 10 to 32 letters and digits" });
        }
        text.parse()
    }

    /// The name as it was written, with `urn:emergency:` in lower case.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The top-level class and what follows it: `service` and `responder.police`.
    pub fn parts(&self) -> (&str, &str) {
        self.0[PREFIX.len()..].split_once(':').unwrap_or_default()
    }
}

impl FromStr for EmergencyUrn {
    type Err = UrnError;

    fn from_str(written: &str) -> Result<Self, UrnError> {
        let error = |reason| Err(UrnError { text: written.to_owned(), reason });
        // RFC 8141, section 3.1: components after the name take no part in equivalence.
        let name = written.trim().split(['?', '#']).next().unwrap_or_default();
        let strip = |prefix: &str| {
            name.split_at_checked(prefix.len()).filter(|(start, _)| start.eq_ignore_ascii_case(prefix))
        };
        let Some((_, rest)) = strip(PREFIX).or_else(|| strip("urn:nena:")) else {
            return error("it must start with urn:emergency: or urn:nena:");
        };
        if rest.contains(['"', '\'']) {
            error("quotes are not allowed")
        } else if !has_uri_characters(rest) || rest.contains(['[', ']']) {
            error("it holds a character that must be percent-encoded")
        } else if rest.split_once(':').is_none_or(|(class, extended)| class.is_empty() || extended.is_empty())
        {
            error("it needs a class and a value, as in urn:emergency:service:sos")
        } else {
            Ok(Self(format!("{PREFIX}{rest}")))
        }
    }
}

impl PartialEq for EmergencyUrn {
    fn eq(&self, other: &Self) -> bool {
        self.0.eq_ignore_ascii_case(&other.0)
    }
}

impl Eq for EmergencyUrn {}

impl Hash for EmergencyUrn {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.to_ascii_lowercase().hash(state);
    }
}

impl fmt::Display for EmergencyUrn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn urn(text: &str) -> EmergencyUrn {
        text.parse().unwrap()
    }

    #[test]
    fn names_compare_without_case_and_with_hyphens() {
        assert_eq!(urn("URN:NENA:Service:Responder.%4a"), urn("urn:emergency:service:responder.%4A?=q#f"));
        assert_ne!(urn("urn:emergency:media-feature:a"), urn("urn:emergency:mediafeature:a"));
        assert_eq!(
            urn("urn:nena:service:responder:police.local").parts(),
            ("service", "responder:police.local")
        );
        for text in [
            "urn:service:sos",
            "urn:emergency:service",
            "urn:emergency::x",
            "urn:emergency:a:'b'",
            "urn:emergency:a:b c",
            "urn:emergency:a:%g0",
        ] {
            assert!(text.parse::<EmergencyUrn>().is_err(), "{text}");
        }
    }

    #[test]
    fn an_identifier_keeps_its_case_and_must_have_the_form_that_centres_check() {
        let id = EmergencyUrn::uid("callid", "Ab34567890", "esrp.example").unwrap();
        assert_eq!(id.as_str(), "urn:emergency:uid:callid:Ab34567890:esrp.example");
        assert!(EmergencyUrn::uid("callid", "123e4567-e89b-12d3", "esrp.example").is_err());
        assert!(EmergencyUrn::uid("callid", "short", "esrp.example").is_err());
    }
}
