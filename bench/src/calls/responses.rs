//! Reading what peers send, and responding to it. A call has only microseconds, so this uses the packet path's
//! reader, which copies nothing.

use std::borrow::Cow;
use std::io::Write;

use bluelight_classifier::sip::{Address, Message, Method, StartLine};
use bluelight_sip::Status;
use bluelight_sip::flow::{Flow, Transport};

/// No extension is offered, so no server may ask for reliable provisional responses or session timers.
pub const ALLOW: &str = "Allow: INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE\r\n";

/// Bytes that should be text.
pub fn text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

/// The status of a response, or `None` for a request.
pub fn status_of(message: &Message<'_>) -> Option<Status> {
    match message.start() {
        StartLine::Response(code) => Status::new(code),
        StartLine::Request { .. } => None,
    }
}

/// Whether it is a request with this method.
pub fn is(message: &Message<'_>, method: &str) -> bool {
    matches!(message.start(), StartLine::Request { name, .. } if name.eq_ignore_ascii_case(method.as_bytes()))
}

/// The tag of To; empty if there is none.
pub fn to_tag<'a>(message: &Message<'a>) -> &'a [u8] {
    message.to().and_then(|to| to.parameter("tag")).unwrap_or_default()
}

/// The Contact field of a user at `address`, which is our end of `flow`.
pub fn contact(user: &str, address: &str, flow: &Flow) -> String {
    let transport = match flow.transport {
        Transport::Udp => "",
        Transport::Tcp => ";transport=tcp",
        Transport::Tls => ";transport=tls",
    };
    ["Contact: <sip:", user, "@", address, transport, ">\r\n"].concat()
}

/// Ends a message's header with `body`, which has this type unless it is empty.
pub fn finish(message: &mut Vec<u8>, media_type: &str, body: &str) {
    if body.is_empty() {
        message.extend_from_slice(b"Content-Length: 0\r\n\r\n");
    } else {
        let _ = write!(message, "Content-Type: {media_type}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    }
}

/// The response to `request` (RFC 3261 section 8.2.6), with these whole `fields` and this session description.
pub fn response(request: &Message<'_>, status: Status, fields: &str, description: &str) -> Vec<u8> {
    let also: &[&str] = match request.method() {
        Some(Method::Invite) => &["Record-Route"],
        Some(Method::Register) => &["Contact", "Expires"],
        _ => &[],
    };
    let mut response = Vec::with_capacity(640);
    let _ = write!(response, "SIP/2.0 {status} {}\r\n", status.phrase());
    for header in request.headers() {
        if ["Via", "From", "To", "Call-ID", "CSeq"].iter().chain(also).any(|name| header.is(name)) {
            let lacks_tag = header.is("To") && Address::parse(header.value).parameter("tag").is_none();
            let end: &[u8] = if lacks_tag { b";tag=answered\r\n" } else { b"\r\n" };
            [header.name, b": ", header.value, end]
                .into_iter()
                .for_each(|part| response.extend_from_slice(part));
        }
    }
    response.extend_from_slice(fields.as_bytes());
    finish(&mut response, bluelight_sip::Sdp::TYPE, description);
    response
}
