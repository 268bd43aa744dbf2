//! A location that the relay supplies, sent by value. RFC 6881 forbids a proxy to add to a body, but the centres of
//! an emergency services network expect it.

use bluelight_records::{Record, Whereabouts};
use bluelight_sip::mime::{self, Part};
use bluelight_sip::{Draft, Message, Name};
use memchr::memmem;

/// The fields besides Content-Type that describe a body, and go with it when it becomes a part.
const OF_THE_BODY: [&str; 3] = ["Content-ID", "Content-Disposition", "Content-Language"];

const ROUTING: &str = "Geolocation-Routing";

/// The call's location, if the call didn't bring it and the centre may have it.
pub(super) fn of(record: &Record) -> Option<&Whereabouts> {
    let is_supplied = |at: &&Whereabouts| match at.source.as_str() {
        "" | "none" | "value" | "reference" => false,
        // The cell table may give only a centre.
        "cell" => at.latitude.is_some() || at.address_code.is_some(),
        _ => true,
    };
    record.location.as_ref().filter(is_supplied).filter(|_| !record.caller.withheld)
}

/// Adds it to a copy of `request` as a part, and names it first in Geolocation. The caller's own parts keep their
/// bytes, and the caller's own locations follow it.
pub(super) fn attach(draft: &mut Draft, request: &Message, record: &Record, element: &str) {
    let Some(location) = of(record) else { return };
    // The element's name may be an address in brackets, which neither URI may hold.
    let id = format!("{}@{}", record.id, element.replace(['[', ']'], "").replace(':', "-"));
    let document = Part::new("application/pidf+xml", location.to_pidf(&format!("pres:{id}")));
    let part = Part { content_id: Some(id.clone()), ..document };
    let (media_type, content) = (request.get(Name::ContentType).unwrap_or_default(), request.content());
    if let Some((boundary, parts)) = open_multipart(media_type, content) {
        draft.set_body(media_type, [parts, &mime::multipart(boundary, &[part])].concat());
    } else {
        let boundary = record.id.to_string();
        let body = [as_part(request, &boundary), mime::multipart(&boundary, &[part])].concat();
        OF_THE_BODY.iter().for_each(|name| _ = draft.remove_spelt(name));
        draft.set_body(&format!("multipart/mixed;boundary={boundary}"), body);
    }
    let own = format!("<cid:{id}>");
    draft.set_all(Name::Geolocation, [own.as_str()].into_iter().chain(request.all(Name::Geolocation)));
    // Without this, a later proxy may not route by it (RFC 6442 section 4.2).
    if request.spelt(&[ROUTING]).is_none() {
        draft.add_spelt(ROUTING, "yes");
    }
}

/// The boundary of a sound `multipart/mixed` body, and all that comes before its closing delimiter.
fn open_multipart<'a>(media_type: &'a str, body: &'a [u8]) -> Option<(&'a str, &'a [u8])> {
    let is_mixed = media_type.split(';').next()?.trim().eq_ignore_ascii_case("multipart/mixed");
    let boundary = mime::parameter(media_type, "boundary").filter(|_| is_mixed)?;
    let closing = format!("\n--{boundary}--");
    let (parts, rest) = body.split_at(memmem::find(body, closing.as_bytes())? + 1);
    (rest.trim_ascii_end().len() < closing.len()).then_some((boundary, parts))
}

/// The whole body of `request` as a first part. An empty body makes none.
fn as_part(request: &Message, boundary: &str) -> Vec<u8> {
    if request.content().is_empty() {
        return Vec::new();
    }
    let mut head = format!("--{boundary}\r\n");
    let described = OF_THE_BODY.map(|name| (name, request.spelt(&[name])));
    for (name, value) in [("Content-Type", request.get(Name::ContentType))].into_iter().chain(described) {
        head.extend(value.map(|value| format!("{name}: {value}\r\n")));
    }
    [head.as_bytes(), b"\r\n", request.content(), b"\r\n"].concat()
}
