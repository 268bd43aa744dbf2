//! The identifiers of a call and of its incident, which travel in Call-Info.

use bluelight_policy::CallIds;
use bluelight_records::{Record, clipped};
use bluelight_sip::{Address, Draft, Message, Name, Uri, parameter, split_list};
use bytes::Bytes;

/// Each identifier's Call-Info purposes, the present spelling first, and its class of `urn:emergency:uid:` name.
const IDENTIFIERS: [([&str; 2], &str); 2] = [
    (["emergency-CallId", "nena-CallId"], "callid"),
    (["emergency-IncidentId", "nena-IncidentId"], "incidentid"),
];

/// The field's name, and its compact form.
const REFER_TO: [&str; 2] = ["Refer-To", "r"];

fn has_purpose(info: &Address, purposes: &[&str]) -> bool {
    let purpose = parameter(info.parameters, "purpose").unwrap_or_default().trim_matches('"');
    purposes.iter().any(|wanted| wanted.eq_ignore_ascii_case(purpose))
}

fn given<'a>(request: &'a Message, purposes: &[&str]) -> Option<&'a str> {
    let mut infos = request.list(Name::CallInfo).map(Address::parse);
    infos.find(|info| has_purpose(info, purposes)).map(|info| info.uri)
}

/// Takes them from an earlier element, or makes them. A withheld caller gets new ones, since the old ones may hold
/// their number.
pub(crate) fn assign(record: &mut Record, request: &Message, element: &str) {
    [record.emergency_call_id, record.incident_id] =
        IDENTIFIERS.map(|(purposes, class)| match given(request, &purposes) {
            Some(given) if !record.caller.withheld => clipped(given),
            _ => format!("urn:emergency:uid:{class}:{}:{element}", record.id),
        });
}

/// Adds those that a copy of `request` lacks.
pub(crate) fn write(draft: &mut Draft, request: &Message, record: &Record) {
    for ((purposes, _), value) in IDENTIFIERS.iter().zip([&record.emergency_call_id, &record.incident_id]) {
        if record.caller.withheld || given(request, purposes).is_none() {
            draft.add(Name::CallInfo, format_args!("<{value}>;purpose={}", purposes[0]));
        }
    }
}

/// A message without them, whoever wrote them. `None` if it has none.
pub(crate) fn removed_from(bytes: &Bytes) -> Option<Bytes> {
    let message = Message::parse(bytes.clone()).ok()?;
    let (identifiers, others): (Vec<_>, Vec<_>) =
        message.list(Name::CallInfo).partition(|it| is_identifier(it));
    let refer_to = message.spelt(&REFER_TO).and_then(without_in_uri);
    if identifiers.is_empty() && refer_to.is_none() {
        return None;
    }
    let mut draft = Draft::of(&message);
    draft.set_all(Name::CallInfo, others);
    if let Some(value) = refer_to {
        draft.remove_spelt(REFER_TO[0]).remove_spelt(REFER_TO[1]).add_spelt(REFER_TO[0], value);
    }
    Some(draft.finish())
}

fn is_identifier(call_info: &str) -> bool {
    IDENTIFIERS.iter().any(|(purposes, _)| has_purpose(&Address::parse(call_info), purposes))
}

/// An address without those among its URI's headers, by which a transfer passes them on. `None` if it has none.
fn without_in_uri(address: &str) -> Option<String> {
    let uri = Address::parse(address).uri;
    let (target, headers) = uri.split_once('?')?;
    let carries_one = |header: &&str| {
        let (name, value) = header.split_once('=').unwrap_or_default();
        name.eq_ignore_ascii_case("Call-Info") && split_list(&Uri::unescape(value)).any(is_identifier)
    };
    let (removed, kept): (Vec<_>, Vec<_>) = headers.split('&').partition(carries_one);
    let separator = if kept.is_empty() { "" } else { "?" };
    (!removed.is_empty()).then(|| address.replacen(uri, &format!("{target}{separator}{}", kept.join("&")), 1))
}

/// The identifiers that a call's log events carry. A SIP Call-ID may hold a withheld number.
pub fn log_ids(record: &Record) -> CallIds {
    let sip_call_id = if record.caller.withheld { record.id.to_string() } else { record.call_id.clone() };
    CallIds {
        call_id: record.emergency_call_id.clone(),
        incident_id: record.incident_id.clone(),
        sip_call_id,
    }
}
