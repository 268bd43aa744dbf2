//! The URI of a centre.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;
use std::sync::Arc;

use bluelight_formats::text;
use serde::{Deserialize, Serialize, Serializer};

use crate::{Host, Uri, has_uri_characters};

const MAX_LENGTH: usize = 512;

/// A `sip:`, `sips:` or `tel:` URI that is safe between `<` and `>` in a header. Cloning it is cheap.
#[derive(Clone, Debug, Deserialize, Eq, Hash, PartialEq)]
#[serde(try_from = "String")]
pub struct SipUri {
    text: Arc<str>,
    key: Arc<str>,
}

/// Text that is not a [`SipUri`].
#[derive(Debug, Eq, PartialEq, thiserror::Error)]
#[error("{} is not a usable URI: {reason}; write one such as sip:psap@example.net", text::excerpt(.text))]
pub struct UriError {
    text: String,
    reason: &'static str,
}

impl SipUri {
    /// The URI as it was written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// What two URIs of the same centre share: user, host and port, without parameters or a default port.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// `sip`, `sips` or `tel`.
    pub fn scheme(&self) -> &str {
        self.text.split(':').next().unwrap_or_default()
    }
}

fn sip_key(uri: &Uri) -> Result<String, &'static str> {
    let host = match uri.host {
        Host::Address(IpAddr::V6(address)) => format!("[{address}]"),
        Host::Address(address) => address.to_string(),
        Host::Name(name) => name_key(name).ok_or("its host is not a name or an address")?,
    };
    let port = match uri.port {
        _ if uri.has_bad_port => return Err("its port is not 1 to 65535"),
        Some(port) if port != if uri.is_secure() { 5061 } else { 5060 } => format!(":{port}"),
        _ => String::new(),
    };
    match uri.user {
        Some("") => Err("it has no user before the @"),
        Some(user) => Ok(format!("{}@{host}{port}", Uri::unescape(user))),
        None => Ok(format!("{host}{port}")),
    }
}

fn name_key(host: &str) -> Option<String> {
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    let is_numeric = name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    let sound = if is_numeric { name.parse::<Ipv4Addr>().is_ok() } else { name.split('.').all(is_label) };
    sound.then(|| name.to_ascii_lowercase())
}

fn tel_key(uri: &Uri) -> Result<String, &'static str> {
    let number = uri.user.unwrap_or_default().replace(['-', '.', '(', ')'], "");
    let digits = number.strip_prefix('+').unwrap_or(&number);
    let sound =
        !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_hexdigit() || b"*#".contains(&byte));
    sound.then(|| format!("tel:{}", number.to_ascii_lowercase())).ok_or("it holds no telephone number")
}

impl FromStr for SipUri {
    type Err = UriError;

    fn from_str(written: &str) -> Result<Self, UriError> {
        let error = |reason| UriError { text: written.to_owned(), reason };
        let text = written.trim();
        let text = text.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')).unwrap_or(text);
        let key = match Uri::parse(text) {
            _ if text.len() > MAX_LENGTH => Err("it is longer than 512 bytes"),
            _ if !has_uri_characters(text) => {
                Err("it holds a space or another character that must be escaped")
            }
            Some(uri) if uri.is_telephone() => tel_key(&uri),
            Some(uri) => sip_key(&uri),
            None => Err("it doesn't start with sip:, sips: or tel:"),
        };
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let text = format!("{}:{rest}", scheme.to_ascii_lowercase());
        Ok(Self { key: key.map_err(error)?.into(), text: text.into() })
    }
}

impl TryFrom<String> for SipUri {
    type Error = UriError;

    fn try_from(text: String) -> Result<Self, UriError> {
        text.parse()
    }
}

impl Serialize for SipUri {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl fmt::Display for SipUri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_centre_share_a_key() {
        for (text, key) in [
            (" <SIP:%70sap@Example.NET.:5060;lr;transport=tcp> ", "psap@example.net"),
            ("sips:Psap@example.net:5061", "Psap@example.net"),
            ("sip:[2001:DB8:0::1]:5070", "[2001:db8::1]:5070"),
            ("sip:a;b=c@[::1]", "a;b=c@[::1]"),
            ("tel:+81-3-(0000)-0000;ext=1", "tel:+81300000000"),
        ] {
            assert_eq!(text.parse::<SipUri>().unwrap().key(), key);
        }
    }

    #[test]
    fn what_could_not_be_routed_or_would_break_a_header_is_refused() {
        for text in [
            "",
            "psap@example.net",
            "http://example.net",
            "sip:",
            "sip:@h",
            "sip:a@",
            "sip:a@b@c",
            "sip:a b@h",
            "sip:a@h\r\nX:y",
            "sip:a@h>;x",
            "sip:a@h:0",
            "sip:a@h:70000",
            "sip:a@192.0.2.256",
            "sip:a@::1",
            "sip:a@[h]",
            "sip:a@[::1]5",
            "sip:a@h:",
            "sip:a%2@h",
            "sip:署@h",
            "tel:",
            "tel:police",
        ] {
            assert!(text.parse::<SipUri>().is_err(), "{text}");
        }
    }
}
