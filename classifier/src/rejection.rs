//! The stateless 503 for a request that was shed (RFC 3261 sections 8.2.7 and 21.5.4).

use std::io::Write;

use crate::hash::HashKey;
use crate::sip::{Message, Method};

/// Begins the To tag of our rejections, so that the ACK for one is known without keeping state.
const TAG: &str = "bl503-";

/// The tag must be the same for a retransmission, after a restart too. It is no secret.
const TAG_KEY: HashKey = HashKey([0x243f_6a88_85a3_08d3, 0x1319_8a2e_0370_7344, 0xa409_3822_299f_31d1]);

/// Replaces the contents of `response` with a 503 to `request`. Returns false for a message that must not or
/// can't be answered so: any that belongs to a call in progress, and any whose answer would be much longer.
///
/// Retry-After is between `retry_after` seconds and twice that, so that callers don't all return at once.
pub fn reject(request: &Message, retry_after: u32, response: &mut Vec<u8>) -> bool {
    let Some(call_id) = request.call_id().filter(|_| request.opens_call()) else { return false };
    let hash = TAG_KEY.bytes(call_id);
    response.clear();
    response.extend_from_slice(b"SIP/2.0 503 Service Unavailable\r\n");
    let mut copied = [false; 5];
    for header in request.headers() {
        let Some(index) = ["Via", "From", "To", "Call-ID", "CSeq"].iter().position(|name| header.is(name))
        else {
            continue;
        };
        if std::mem::replace(&mut copied[index], true) && !header.is("Via") {
            continue;
        }
        // The name stays as it was written, so that no header grows.
        [header.name, b": ", header.value].iter().for_each(|part| response.extend_from_slice(part));
        if header.is("To") {
            let _ = write!(response, ";tag={TAG}{:08x}", hash as u32);
        }
        response.extend_from_slice(b"\r\n");
    }
    let seconds = u64::from(retry_after) + (hash >> 32) % (u64::from(retry_after) + 1);
    let _ = write!(response, "Retry-After: {seconds}\r\nContent-Length: 0\r\n\r\n");
    // A forged source address must not make us an amplifier.
    copied == [true; 5] && response.len() <= request.as_bytes().len() + 96
}

/// Whether this is the ACK for one of our rejections, of which the servers know nothing.
pub fn acknowledges_rejection(message: &Message) -> bool {
    message.method() == Some(Method::Ack)
        && message.to().and_then(|to| to.parameter("tag")).is_some_and(|tag| tag.starts_with(TAG.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const INVITE: &str = "INVITE sip:b@h SIP/2.0\r\nv: SIP/2.0/UDP p;branch=2\r\nVia: SIP/2.0/UDP a;branch=1\r\n\
                          From: <sip:a@h>;tag=1\r\nTo: <sip:b@h>\r\nCall-ID: c\r\nCSeq: 1 INVITE\r\nSubject: x\r\n\r\nv=0";

    fn answer(request: &str) -> Option<String> {
        let mut response = Vec::new();
        reject(&Message::parse(request.as_bytes()).unwrap(), 5, &mut response)
            .then(|| String::from_utf8(response).unwrap())
    }

    #[test]
    fn the_answer_copies_what_rfc_3261_asks_and_its_ack_is_known() {
        let response = answer(INVITE).unwrap();
        let message = Message::parse(response.as_bytes()).unwrap();
        let names: Vec<_> = message.headers().map(|header| str::from_utf8(header.name).unwrap()).collect();
        assert_eq!(names, ["v", "Via", "From", "To", "Call-ID", "CSeq", "Retry-After", "Content-Length"]);
        let seconds: u32 = crate::sip::decimal(message.list("Retry-After").next().unwrap()).unwrap();
        assert!((5..=10).contains(&seconds));

        let ack = response.replace("SIP/2.0 503 Service Unavailable", "ACK sip:b@h SIP/2.0");
        assert!(acknowledges_rejection(&Message::parse(ack.as_bytes()).unwrap()));
        assert!(!acknowledges_rejection(&Message::parse(ack.replace(TAG, "").as_bytes()).unwrap()));
    }

    #[test]
    fn calls_in_progress_and_broken_requests_get_no_answer() {
        assert_eq!(answer(&INVITE.replace("To: <sip:b@h>", "To: <sip:b@h>;tag=2")), None);
        assert_eq!(answer(&INVITE.replace("INVITE sip", "CANCEL sip")), None);
        assert_eq!(answer(&INVITE.replace("CSeq", "X")), None);
        assert_eq!(answer(&INVITE.replace("v: ", &"v:\n".repeat(99))), None);
    }
}
