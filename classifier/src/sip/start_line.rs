//! The first line of a message (RFC 3261 sections 7.1 and 7.2).

use super::{Uri, starts_with};

const VERSION: &str = "SIP/2.0";

/// The methods that the classifier treats specially.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[allow(missing_docs, reason = "each is the method of that name")]
pub enum Method {
    Invite,
    Ack,
    Cancel,
    Bye,
    Message,
    Register,
    Other,
}

impl Method {
    /// The name of every method in IANA's registry. None is the end of a later one.
    pub(crate) const STANDARD: [&str; 14] = [
        "INVITE",
        "PRACK",
        "ACK",
        "BYE",
        "CANCEL",
        "MESSAGE",
        "REGISTER",
        "OPTIONS",
        "UPDATE",
        "INFO",
        "REFER",
        "NOTIFY",
        "SUBSCRIBE",
        "PUBLISH",
    ];

    /// The method with this name, in any letter case.
    #[inline]
    pub fn named(name: &[u8]) -> Self {
        /// In capitals. Nothing but a letter becomes a letter in this way.
        #[inline(always)]
        fn is<const N: usize>(name: &[u8], known: &[u8; N]) -> bool {
            name.as_array::<N>().is_some_and(|name| std::array::from_fn(|at| name[at] & !0x20) == *known)
        }
        match name {
            _ if is(name, b"INVITE") => Self::Invite,
            _ if is(name, b"ACK") => Self::Ack,
            _ if is(name, b"BYE") => Self::Bye,
            _ if is(name, b"CANCEL") => Self::Cancel,
            _ if is(name, b"MESSAGE") => Self::Message,
            _ if is(name, b"REGISTER") => Self::Register,
            _ => Self::Other,
        }
    }
}

/// A request line or a status line.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum StartLine<'a> {
    /// A request.
    Request {
        /// The method.
        method: Method,
        /// The method as it was written.
        name: &'a [u8],
        /// The Request-URI.
        uri: Uri<'a>,
    },
    /// A response with this status code.
    Response(u16),
}

const TOKEN: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0_u8;
    while byte < 128 {
        table[byte as usize] = byte.is_ascii_alphanumeric()
            || matches!(byte, b'-' | b'.' | b'!' | b'%' | b'*' | b'_' | b'+' | b'`' | b'\'' | b'~');
        byte += 1;
    }
    table
};

#[inline]
fn token_length(text: &[u8]) -> usize {
    text.iter().position(|&byte| !TOKEN[usize::from(byte)]).unwrap_or(text.len())
}

impl<'a> StartLine<'a> {
    /// Reads a line that has no line end.
    #[inline(always)]
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        // Nearly every new call, and so nearly all of a flood, is written exactly like this.
        if let Some(uri) = line.strip_prefix(b"INVITE ").and_then(|rest| rest.strip_suffix(b" SIP/2.0")) {
            return Some(Self::Request { method: Method::Invite, name: &line[..6], uri: Uri::new(uri) });
        }
        Self::parse_any(line)
    }

    #[inline]
    fn parse_any(line: &'a [u8]) -> Option<Self> {
        let (name, rest) = line.split_at(token_length(line));
        match rest.first()? {
            b'/' if starts_with(line, VERSION) => Self::status(&line[VERSION.len()..]),
            b' ' | b'\t' if !name.is_empty() => Self::request(name, rest.trim_ascii()),
            _ => None,
        }
    }

    fn status(after_version: &[u8]) -> Option<Self> {
        let code = after_version.strip_prefix(b" ")?.trim_ascii_start().first_chunk::<3>()?;
        let value =
            code.iter().try_fold(0, |value, &digit| Some(value * 10 + char::from(digit).to_digit(10)?));
        value.map(|value| Self::Response(value as u16))
    }

    #[inline]
    fn request(name: &'a [u8], rest: &'a [u8]) -> Option<Self> {
        let method = Method::named(name);
        let uri = match rest.split_at(rest.len().saturating_sub(VERSION.len())) {
            (uri @ [.., b' ' | b'\t'], version) if version == b"SIP/2.0" || starts_with(version, "SIP/") => {
                uri
            }
            // The URI is missing, but To may still say what is wanted.
            (uri @ [], version) if method != Method::Other && starts_with(version, VERSION) => uri,
            // The version is missing or cut off, but nothing else begins with `INVITE sip:`.
            _ if method != Method::Other && Uri::new(rest).has_known_scheme() => {
                rest.split(u8::is_ascii_whitespace).next()?
            }
            _ => return None,
        };
        Some(Self::Request { method, name, uri: Uri::new(uri) })
    }

    /// Whether this is a response, or a request with a registered method.
    #[inline]
    pub fn is_standard(&self) -> bool {
        let Self::Request { method: Method::Other, name, .. } = self else { return true };
        Method::STANDARD.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
    }

    /// Whether `text`, which holds no line end yet, could grow into a start line.
    pub(crate) fn could_begin(text: &[u8]) -> bool {
        match text.split_at(token_length(text)) {
            (_, []) => true,
            ([], _) => false,
            (name, [b'/', ..]) => name.eq_ignore_ascii_case(b"SIP"),
            (_, [after, ..]) => matches!(after, b' ' | b'\t'),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sloppy_request_lines_give_their_uri() {
        for line in
            ["INVITE tel:112 SIP/2.0", "invite \t<tel:112>  sip/2.0 ", "INVITE tel:112", "INVITE tel:112 SI"]
        {
            let Some(StartLine::Request { method, uri, .. }) = StartLine::parse(line.as_bytes()) else {
                panic!("{line}")
            };
            assert_eq!((method, uri.as_bytes()), (Method::Invite, &b"tel:112"[..]), "{line}");
        }
        assert_eq!(StartLine::parse(b"SIP/2.0 100"), Some(StartLine::Response(100)));
    }

    #[test]
    fn a_request_line_without_a_uri_is_read_in_any_letter_case() {
        for line in ["INVITE  SIP/2.0", "invite  sip/2.0", "MESSAGE SIP/2.0"] {
            let start = StartLine::parse(line.as_bytes());
            assert!(
                matches!(start, Some(StartLine::Request { uri, .. }) if uri.as_bytes().is_empty()),
                "{line}"
            );
        }
    }

    #[test]
    fn other_protocols_are_not_sip() {
        for line in [
            "",
            "GET / HTTP/1.1",
            "HTTP/1.1 200 OK",
            "INVITE me",
            "OPTIONS * RTSP/1.0",
            "SIP/2.0/UDP h",
            "Via: SIP/2.0",
        ] {
            assert_eq!(StartLine::parse(line.as_bytes()), None, "{line}");
        }
    }
}
