//! A borrowed view of a `sip:`, `sips:` or `tel:` URI. It is never written back, so it can't alter one.

use std::net::IpAddr;

use bluelight_formats::text;

use crate::syntax::parameter;

/// The host of a URI or a Via.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Host<'a> {
    /// An address literal.
    Address(IpAddr),
    /// A domain name; empty in a `tel:` URI.
    Name(&'a str),
}

/// Reads `host`, `host:port` or `[address]:port`. A port that isn't one is left out.
pub(crate) fn host_and_port(text: &str) -> (Host<'_>, Option<u16>) {
    let (host, port) = split_port(text);
    let address = host.trim_matches(['[', ']', ' ']).parse::<IpAddr>();
    let host = address.map_or(Host::Name(host), |address| Host::Address(address.to_canonical()));
    (host, port.trim_start_matches(':').trim().parse().ok().filter(|port| *port != 0))
}

/// The host with its brackets, and the port with its colon.
fn split_port(text: &str) -> (&str, &str) {
    let end = if text.starts_with('[') { text.find(']').map(|at| at + 1) } else { text.find(':') };
    let (host, port) = text.split_at(end.unwrap_or(text.len()));
    (host.trim(), port.trim())
}

/// Whether every byte may stand in a URI (RFC 3986), and every `%` starts an escape.
pub fn has_uri_characters(text: &str) -> bool {
    let escapes =
        text.split('%').skip(1).all(|rest| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2);
    let is_excluded = |byte| matches!(byte, b'<' | b'>' | b'"' | b'\\' | b'^' | b'`' | b'{' | b'|' | b'}');
    escapes && text.bytes().all(|byte| byte.is_ascii_graphic() && !is_excluded(byte))
}

/// The parts of a URI.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Uri<'a> {
    scheme: &'a str,
    /// As written. In a `tel:` URI it is the number.
    pub(crate) user: Option<&'a str>,
    /// The host.
    pub host: Host<'a>,
    /// The port, if one is written.
    pub port: Option<u16>,
    pub(crate) has_bad_port: bool,
    parameters: &'a str,
}

impl<'a> Uri<'a> {
    /// `None` for any other scheme: a service URN has no host.
    pub fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        if scheme.eq_ignore_ascii_case("tel") {
            let (user, parameters) = rest.split_once(';').unwrap_or((rest, ""));
            let (user, host) = (Some(user), Host::Name(""));
            return Some(Self { scheme, user, host, port: None, has_bad_port: false, parameters });
        }
        if !scheme.eq_ignore_ascii_case("sip") && !scheme.eq_ignore_ascii_case("sips") {
            return None;
        }
        let (user, rest) = rest.split_once('@').map_or((None, rest), |(user, rest)| (Some(user), rest));
        let rest = rest.split('?').next().unwrap_or_default();
        let (authority, parameters) = rest.split_once(';').unwrap_or((rest, ""));
        let (host, port) = host_and_port(authority);
        let written = split_port(authority).1;
        let has_bad_port = !(written.is_empty() || (written.starts_with(':') && port.is_some()));
        Some(Self { scheme, user, host, port, has_bad_port, parameters })
    }

    /// Whether the scheme is `sips`.
    pub fn is_secure(&self) -> bool {
        self.scheme.eq_ignore_ascii_case("sips")
    }

    /// Whether the scheme is `tel`.
    pub fn is_telephone(&self) -> bool {
        self.scheme.eq_ignore_ascii_case("tel")
    }

    /// The value of a URI parameter; empty if it has none.
    pub fn parameter(&self, name: &str) -> Option<&'a str> {
        parameter(self.parameters, name)
    }

    /// The user name or number: unescaped, without parameters, and a number without its separators.
    pub fn subscriber(&self) -> Option<String> {
        let mut user = Self::unescape(self.user?.split([';', ':']).next()?);
        let separator = |character: char| "-.() ".contains(character);
        if user.trim_start_matches('+').chars().all(|c| c.is_ascii_digit() || separator(c)) {
            user.retain(|character| !separator(character));
        }
        (!user.is_empty()).then_some(user)
    }

    /// `text` with its escapes read.
    pub fn unescape(text: &str) -> String {
        String::from_utf8_lossy(&text::unescape(text.as_bytes(), b'%')).into_owned()
    }

    /// `text` with every byte escaped that could end or extend a URI's user part.
    pub fn escape(text: &str) -> String {
        let escape = |byte: u8| match byte {
            b'+' | b'-' | b'.' | b'_' => char::from(byte).to_string(),
            _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
            _ => format!("%{byte:02X}"),
        };
        text.bytes().map(escape).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_are_found() {
        let uri = Uri::parse("SIPS:%2B81-3-0000;cpc=x@[2001:db8::1]:5071;Transport=tcp;lr?a=b").unwrap();
        assert_eq!(uri.subscriber().as_deref(), Some("+8130000"));
        assert_eq!((uri.host, uri.port), (Host::Address("2001:db8::1".parse().unwrap()), Some(5071)));
        assert_eq!((uri.parameter("transport"), uri.parameter("lr")), (Some("tcp"), Some("")));
        assert!(uri.is_secure());
        assert_eq!(Uri::parse("sip:a.b-c@x").unwrap().subscriber().as_deref(), Some("a.b-c"));
        assert_eq!(Uri::parse("sip:example.net:99999").unwrap().port, None);
    }

    #[test]
    fn a_service_urn_is_not_read_as_a_host() {
        assert_eq!(Uri::parse("urn:service:sos"), None);
    }
}
