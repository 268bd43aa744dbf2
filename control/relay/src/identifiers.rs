//! The identifiers of a call and of its incident, which travel in Call-Info.

use bluelight_policy::CallIds;
use bluelight_records::{Record, clipped};
use bluelight_sip::{Address, Draft, Message, Name, parameter};
use bytes::Bytes;

/// Each identifier's Call-Info purposes, the present spelling first, and its class of `urn:emergency:uid:` name.
const IDENTIFIERS: [([&str; 2], &str); 2] = [
    (["emergency-CallId", "nena-CallId"], "callid"),
    (["emergency-IncidentId", "nena-IncidentId"], "incidentid"),
];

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
    let is_identifier =
        |value: &&str| IDENTIFIERS.iter().any(|(purposes, _)| has_purpose(&Address::parse(value), purposes));
    let (identifiers, others): (Vec<_>, Vec<_>) = message.list(Name::CallInfo).partition(is_identifier);
    (!identifiers.is_empty()).then(|| Draft::of(&message).set_all(Name::CallInfo, others).finish())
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
