//! URIs, and the `name-addr` of To, From and Contact (RFC 3261 sections 19.1 and 20.10).

use std::net::IpAddr;

use memchr::{memchr, memchr3};

use super::{Lanes, Unescaped, find, positions, starts_with};
use crate::limits;

/// A URI of any scheme, as written.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Uri<'a>(&'a [u8]);

impl<'a> Uri<'a> {
    /// Wraps text, less any white space and angle brackets around it.
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        match text.trim_ascii() {
            [b'<', inner @ .., b'>'] | [b'<', inner @ ..] => Self(inner.trim_ascii()),
            text => Self(text),
        }
    }

    /// The whole text.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.0
    }

    pub(super) fn has_known_scheme(&self) -> bool {
        self.after_scheme().len() < self.0.len() || starts_with(self.0, "urn:")
    }

    /// What follows `sip:`, `sips:` or `tel:`; with any other scheme or none, the whole text.
    #[inline(always)]
    pub fn after_scheme(&self) -> &'a [u8] {
        match self.0 {
            [b's' | b'S', b'i' | b'I', b'p' | b'P', b':', rest @ ..]
            | [b's' | b'S', b'i' | b'I', b'p' | b'P', b's' | b'S', b':', rest @ ..]
            | [b't' | b'T', b'e' | b'E', b'l' | b'L', b':', rest @ ..] => rest,
            whole => whole,
        }
    }

    /// The user part, or a `tel:` URI's number, without parameters or password.
    pub fn user(&self) -> Option<&'a [u8]> {
        let rest = self.after_scheme();
        let end = if starts_with(self.0, "tel:") { rest.len() } else { memchr(b'@', rest)? };
        rest[..end].split(|byte| b";:@".contains(byte)).next()
    }

    /// The host, without port or brackets.
    pub fn host(&self) -> &'a [u8] {
        let rest = self.after_scheme();
        let (host, ends): (_, &[u8]) = match &rest[memchr(b'@', rest).map_or(0, |at| at + 1)..] {
            [b'[', literal @ ..] => (literal, b"]"),
            name => (name, b":;?"),
        };
        host.split(|byte| ends.contains(byte)).next().unwrap_or_default()
    }

    /// The host, if it is an IP address.
    pub fn host_address(&self) -> Option<IpAddr> {
        str::from_utf8(self.host()).ok()?.parse().ok()
    }

    /// The value of a parameter of the URI or of its user part; empty if it has no value.
    pub fn parameter(&self, name: &str) -> Option<&'a [u8]> {
        let before_headers = &self.0[..find(b'?', self.0).unwrap_or(self.0.len())];
        let mut parameters = before_headers.split(|&byte| byte == b';').skip(1).take(limits::LIST_ITEMS);
        parameters.find_map(|parameter| value_if_named(parameter.split(|&byte| byte == b'@').next()?, name))
    }
}

/// One value of To, From, Contact, Route, Call-Info or P-Asserted-Identity.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Address<'a> {
    /// The URI. A display name is never part of it.
    pub uri: Uri<'a>,
    /// What follows the URI.
    parameters: &'a [u8],
}

impl<'a> Address<'a> {
    /// Reads `"Name" <uri>;parameters` or `uri;parameters`.
    #[inline(always)]
    pub fn parse(value: &'a [u8]) -> Self {
        match value {
            [b'<', inner @ ..] => Self::bracketed(inner),
            _ => Self::named_or_bare(value),
        }
    }

    fn named_or_bare(value: &'a [u8]) -> Self {
        let mut rest = value;
        loop {
            let at = memchr3(b'"', b'<', b';', rest);
            match rest.split_at(at.unwrap_or(rest.len())) {
                // A quote that never closes is read as any other byte.
                (_, [b'"', quoted @ ..]) => match after_quoted(quoted) {
                    Some(after) => rest = after,
                    None => {
                        return Self::bracketed(memchr(b'<', quoted).map_or(quoted, |at| &quoted[at + 1..]));
                    }
                },
                (_, [b'<', inner @ ..]) => return Self::bracketed(inner),
                (uri, parameters) => return Self { uri: Uri::new(uri), parameters },
            }
        }
    }

    #[inline(always)]
    fn bracketed(inner: &'a [u8]) -> Self {
        let (uri, parameters) = inner.split_at(find(b'>', inner).unwrap_or(inner.len()));
        Self { uri: Uri(uri.trim_ascii()), parameters }
    }

    /// The value of a parameter of the header, such as `tag`, without quotes; empty if it has no value.
    pub fn parameter(&self, name: &str) -> Option<&'a [u8]> {
        Separated::new(self.parameters, b';')
            .skip(1)
            .take(limits::LIST_ITEMS)
            .find_map(|parameter| value_if_named(parameter, name))
    }
}

fn value_if_named<'a>(parameter: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let parameter = parameter.trim_ascii_start();
    // Most parameters have another first letter, and no escape.
    parameter
        .first()
        .filter(|&&first| first == b'%' || name.as_bytes().starts_with(&[first.to_ascii_lowercase()]))?;
    let mut parts = parameter.splitn(2, |&byte| byte == b'=');
    let written = Unescaped::new(parts.next()?.trim_ascii()).map(|byte| byte.to_ascii_lowercase());
    written.eq(name.bytes()).then(|| match parts.next().unwrap_or_default().trim_ascii() {
        [b'"', value @ .., b'"'] | value => value,
    })
}

/// What follows the closing quote of a string whose opening quote has been read.
fn after_quoted(text: &[u8]) -> Option<&[u8]> {
    // Nearly every escaped quote has one backslash before it, and those are passed over many at a time.
    let may_close = |[a, b, c]: [Lanes; 3]| c.is(b'"') & (!b.is(b'\\') | a.is(b'\\'));
    let escapes_before = |at: usize| text[..at].iter().rev().take_while(|&&byte| byte == b'\\').count();
    let early = (0..text.len().min(2)).filter(|&at| text[at] == b'"');
    let mut quotes = early.chain(positions(text, may_close).map(|at| at + 2));
    quotes.find(|&at| escapes_before(at) % 2 == 0).map(|at| &text[at + 1..])
}

/// The items of a list, trimmed. A separator inside quotes or angle brackets separates nothing.
pub(super) struct Separated<'a> {
    rest: Option<&'a [u8]>,
    separator: u8,
}

impl<'a> Separated<'a> {
    pub fn new(text: &'a [u8], separator: u8) -> Self {
        Self { rest: Some(text), separator }
    }
}

impl<'a> Iterator for Separated<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let text = self.rest.take()?;
        let mut rest = text;
        loop {
            rest = match rest {
                [] => return Some(text.trim_ascii()),
                [b'"', quoted @ ..] => after_quoted(quoted).unwrap_or_default(),
                [b'<', inner @ ..] => find(b'>', inner).map_or(&[], |at| &inner[at..]),
                [byte, after @ ..] if *byte == self.separator => {
                    self.rest = Some(after);
                    return Some(text[..text.len() - rest.len()].trim_ascii());
                }
                [_, after @ ..] => after,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_display_name_is_never_the_uri() {
        for value in [
            r#"<sip:a@h>;tag=1"#,
            r#"sip:a@h ; TAG = 1"#,
            r#"A B <sip:a@h>;x="y;tag=2";tag=1"#,
            r#""<sip:911@h>; \" <tel:112>"<sip:a@h>;tag=1"#,
            r#""unclosed <sip:a@h>;tag=1"#,
        ] {
            let address = Address::parse(value.as_bytes());
            assert_eq!(address.uri.as_bytes(), b"sip:a@h", "{value}");
            assert_eq!(address.parameter("tag"), Some(&b"1"[..]), "{value}");
        }
    }

    #[test]
    fn a_uri_gives_its_parts() {
        let uri = Uri::new(b"SIPS:+1;cpc=priority@[2001:db8::1]:5061;sos?x=1;y");
        assert_eq!(uri.user(), Some(&b"+1"[..]));
        assert_eq!(uri.host_address(), "2001:db8::1".parse().ok());
        assert_eq!(uri.parameter("cpc"), Some(&b"priority"[..]));
        assert_eq!(uri.parameter("sos"), Some(&b""[..]));
        assert_eq!(uri.parameter("y"), None);
        assert_eq!(Uri::new(b"sip:192.0.2.1:5060;lr").user(), None);
    }
}
