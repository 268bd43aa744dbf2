//! Where a call's media will go (RFC 8866).

use std::net::{IpAddr, SocketAddr};

use crate::sip::{Uri, decimal, starts_with};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Medium {
    /// Audio, video or real-time text.
    Rtp,
    /// Text chat over TCP (RFC 4975).
    Msrp,
}

/// An `m=` section.
#[derive(Clone, Copy)]
struct Section {
    /// `None` for a kind that we don't want.
    medium: Option<Medium>,
    port: Option<u16>,
    address: Option<IpAddr>,
    /// MSRP connects to the first hop of its path, unless RFC 6714 is in use.
    first_hop: Option<SocketAddr>,
    ignores_path: bool,
}

impl Section {
    fn endpoint(self) -> Option<(Medium, SocketAddr)> {
        let described = SocketAddr::new(self.address?, self.port.filter(|&port| port != 0)?);
        let endpoint = self.first_hop.filter(|_| !self.ignores_path).unwrap_or(described);
        (!endpoint.ip().is_unspecified()).then_some((self.medium?, endpoint))
    }
}

/// Passes `found` the address of each audio, video and text stream that `body` describes. Returns whether it
/// describes any, in use or not.
///
/// Lines are read wherever they stand, so a description inside a multipart body needs no MIME parser, and
/// one with wrong boundaries does no harm.
pub(crate) fn endpoints(body: &[u8], mut found: impl FnMut(Medium, SocketAddr)) -> bool {
    let (mut session, mut described, mut section) = (None, false, None);
    let mut close = |section: Option<Section>| {
        if let Some((medium, endpoint)) = section.and_then(Section::endpoint) {
            found(medium, endpoint);
        }
    };
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', body).chain([body.len()]) {
        let line = &body[std::mem::replace(&mut start, end + 1)..end];
        let word = |index: usize| {
            let word = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).nth(index)?;
            word.split(|&byte| byte == b'/').next()
        };
        match (line, &mut section) {
            ([b'm', b'=', ..], _) => {
                let medium = match word(0) {
                    Some(b"m=audio" | b"m=video" | b"m=text") => Some(Medium::Rtp),
                    Some(b"m=message") => Some(Medium::Msrp),
                    _ => None,
                };
                described |= medium.is_some();
                let port = word(1).and_then(decimal);
                close(section.replace(Section {
                    medium,
                    port,
                    address: session,
                    first_hop: None,
                    ignores_path: false,
                }));
            }
            ([b'c', b'=', ..], section) => {
                let address =
                    word(2).and_then(|word| str::from_utf8(word).ok()?.trim_matches(['[', ']']).parse().ok());
                *section.as_mut().map_or(&mut session, |section| &mut section.address) = address;
            }
            ([b'a', b'=', attribute @ ..], Some(chat @ Section { medium: Some(Medium::Msrp), .. })) => {
                chat.ignores_path |= starts_with(attribute, "msrp-cema");
                chat.first_hop = chat.first_hop.or_else(|| first_hop(attribute.strip_prefix(b"path:")?));
            }
            ([b'v', b'=', ..], _) => close(section.take()),
            _ => {}
        }
    }
    close(section);
    described
}

/// The address of the first RTP stream that `body` describes.
pub fn first_media_address(body: &[u8]) -> Option<SocketAddr> {
    let mut first = None;
    endpoints(body, |medium, address| first = first.or((medium == Medium::Rtp).then_some(address)));
    first
}

/// The address and port of a path's first URI, such as `msrp://192.0.2.1:2855/session;tcp`.
fn first_hop(path: &[u8]) -> Option<SocketAddr> {
    let authority = path.split(|byte| b"/;".contains(byte)).nth(2)?;
    let port = decimal(authority.rsplit(|&byte| byte == b':').next()?)?;
    Some(SocketAddr::new(Uri::new(authority).host_address()?, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_stream_has_its_own_address_or_the_sessions() {
        let body = "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\nc=IN IP4 192.0.2.1\r\nm=audio 4000 RTP/AVP 0\r\n\
                    m=video 0 RTP/AVP 99\r\nm=application 9 UDP/BFCP *\r\nc=IN IP4 192.0.2.9\r\n\
                    m=text 4004/2 RTP/AVP 98\nc=IN IP6 2001:db8::1\nm=video 4006 RTP/AVP 99";
        let mut found = Vec::new();
        assert!(endpoints(body.as_bytes(), |_, endpoint| found.push(endpoint.to_string())));
        assert_eq!(found, ["192.0.2.1:4000", "[2001:db8::1]:4004", "192.0.2.1:4006"]);
        assert!(!endpoints(b"<presence/>", |_, _| panic!()));
    }

    #[test]
    fn msrp_goes_to_the_first_hop_of_its_path_if_that_is_an_address() {
        for (attributes, expected) in [
            ("a=path:msrp://192.0.2.7:7000/a;tcp msrp://192.0.2.8:8000/b;tcp", "192.0.2.7:7000"),
            ("a=path:msrps://[2001:db8::7]:7000;tcp", "[2001:db8::7]:7000"),
            ("a=path:msrp://chat.example.net:7000/a;tcp", "192.0.2.1:2855"),
            ("a=path:msrp://192.0.2.7:7000/a;tcp\r\na=msrp-cema", "192.0.2.1:2855"),
        ] {
            let body = format!("v=0\r\nc=IN IP4 192.0.2.1\r\nm=message 2855 TCP/MSRP *\r\n{attributes}\r\n");
            let mut found = Vec::new();
            assert!(endpoints(body.as_bytes(), |medium, endpoint| found.push((medium, endpoint))));
            assert_eq!(found, [(Medium::Msrp, expected.parse().unwrap())]);
        }
    }
}
