//! Where a call's media will go (RFC 8866).

use std::net::{IpAddr, SocketAddr};

use crate::sip::decimal;

/// Passes `found` the address of each audio, video and real-time text stream that `body` describes.
/// Returns whether it describes any, in use or not.
///
/// Lines are read wherever they stand, so a description inside a multipart body needs no MIME parser, and
/// one with wrong boundaries does no harm.
pub(crate) fn endpoints(body: &[u8], mut found: impl FnMut(SocketAddr)) -> bool {
    let (mut session, mut described) = (None, false);
    // The port and address of the `m=` section that we are in, whether or not it is of a kind that we want.
    let mut stream: Option<(Option<u16>, Option<IpAddr>)> = None;
    let mut close = |stream: Option<(Option<u16>, Option<IpAddr>)>| {
        if let Some((Some(port @ 1..), Some(address))) = stream
            && !address.is_unspecified()
        {
            found(SocketAddr::new(address, port));
        }
    };
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', body).chain([body.len()]) {
        let line = &body[std::mem::replace(&mut start, end + 1)..end];
        let word = |index: usize| {
            let word = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).nth(index)?;
            word.split(|&byte| byte == b'/').next()
        };
        match line {
            [b'm', b'=', ..] => {
                let wanted = matches!(word(0), Some(b"m=audio" | b"m=video" | b"m=text"));
                described |= wanted;
                close(stream.replace((word(1).and_then(decimal).filter(|_| wanted), session)));
            }
            [b'c', b'=', ..] => {
                let address =
                    word(2).and_then(|word| str::from_utf8(word).ok()?.trim_matches(['[', ']']).parse().ok());
                *stream.as_mut().map_or(&mut session, |(_, own)| own) = address;
            }
            [b'v', b'=', ..] => close(stream.take()),
            _ => {}
        }
    }
    close(stream);
    described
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
        assert!(endpoints(body.as_bytes(), |endpoint| found.push(endpoint.to_string())));
        assert_eq!(found, ["192.0.2.1:4000", "[2001:db8::1]:4004", "192.0.2.1:4006"]);
        assert!(!endpoints(b"<presence/>", |_| panic!()));
    }
}
