//! What the final response to an INVITE tells its caller (RFC 3261 section 12.1.2), and the requests that follow.

use bluelight_classifier::sip::Message;
use bluelight_sip::flow::Flow;
use bluelight_sip::{Address, Host, Uri};

use super::responses::{text, to_tag};

/// A dialog, from the caller's side.
#[derive(Debug)]
pub struct Dialog {
    /// The Request-URI of its requests.
    pub uri: String,
    /// Their Route, From, To and Call-ID.
    pub fields: String,
    /// The callee's tag.
    pub tag: Box<[u8]>,
    /// The way for its requests.
    pub flow: Flow,
}

impl Dialog {
    /// The dialog that a 2xx makes, and the URI of whoever answered. The INVITE went by `first`.
    pub fn of(answer: &Message<'_>, first: &Flow) -> (Self, String) {
        let (mut fields, mut routes) = (String::with_capacity(256), Vec::new());
        let [mut contact, mut asserted, mut centre] = [None; 3];
        for header in answer.headers() {
            if header.is("From") || header.is("To") || header.is("Call-ID") {
                fields.extend([&text(header.name), ": ", &text(header.value), "\r\n"]);
            } else if header.is("Record-Route") {
                routes.extend(header.list().map(text));
            } else if header.is("Contact") {
                contact = contact.or(header.list().next());
            } else if header.is("P-Asserted-Identity") {
                asserted = asserted.or(header.list().next());
            } else if header.is("Bluelight-Centre") {
                centre = Some(header.value);
            }
        }
        let uri_in = |value| text(bluelight_classifier::sip::Address::parse(value).uri.as_bytes());
        let target =
            contact.map(uri_in).or_else(|| Some(text(answer.to()?.uri.as_bytes()))).unwrap_or_default();
        let answerer = centre.or(asserted).map(uri_in);
        let answerer = without_parameters(answerer.as_deref().unwrap_or(&target)).to_owned();

        let (mut uri, mut flow) = (target.into_owned(), first.clone());
        if let Some(next_hop) = routes.last().map(|route| Address::parse(route).uri.to_owned())
            && let Some(parts) = Uri::parse(&next_hop)
        {
            flow = way_to(&parts, first);
            // A strict router must find itself in the Request-URI, and the target then goes last in Route.
            if parts.parameter("lr").is_none() {
                routes.pop();
                routes.insert(0, format!("<{}>", std::mem::replace(&mut uri, next_hop.clone())).into());
            }
        }
        routes.iter().rev().for_each(|route| fields.extend(["Route: ", route, "\r\n"]));
        (Self { uri, fields, tag: to_tag(answer).into(), flow }, answerer)
    }
}

/// The target is the callers' outbound proxy (RFC 3261 section 8.1.2), so no answer can make them signal to a host
/// that the user didn't name. A route may only choose another of its UDP ports.
fn way_to(next_hop: &Uri<'_>, first: &Flow) -> Flow {
    let wants_udp =
        next_hop.parameter("transport").is_none_or(|transport| transport.eq_ignore_ascii_case("udp"));
    if !first.is_reliable()
        && wants_udp
        && !next_hop.is_secure()
        && next_hop.host == Host::Address(first.peer.ip())
    {
        Flow::new(first.transport, first.local, (first.peer.ip(), next_hop.port.unwrap_or(5060)).into())
    } else {
        first.clone()
    }
}

fn without_parameters(uri: &str) -> &str {
    let host = uri.find('@').unwrap_or(0);
    let end = uri[host..].find([';', '?']).map_or(uri.len(), |at| host + at);
    &uri[..uri.floor_char_boundary(end.min(200))]
}

/// The ACK for a refusal (RFC 3261 section 17.1.1.3). It is made from the refusal alone, so that one which comes
/// again needs no memory of its call. Our INVITEs have their Request-URI in To.
pub fn acknowledge_refusal(refusal: &Message<'_>) -> Vec<u8> {
    let uri = text(refusal.to().map_or(&[], |to| to.uri.as_bytes()));
    let mut ack = format!("ACK {uri} SIP/2.0\r\n");
    for name in ["Via", "From", "To", "Call-ID"] {
        if let Some(header) = refusal.headers().find(|header| header.is(name)) {
            ack.extend([name, ": ", &text(header.value), "\r\n"]);
        }
    }
    let sequence = refusal.cseq_number().unwrap_or_default();
    format!("{ack}Max-Forwards: 70\r\nCSeq: {sequence} ACK\r\nContent-Length: 0\r\n\r\n").into_bytes()
}
