//! The actions of a rule.

use std::time::Duration;

use bluelight_mapping::SipUri;
use serde_json::Value;

use super::condition::NORMAL_NEXT_HOP;
use super::object::{Object, one_of};
use super::{PolicyName, Reader};
use crate::Notice;
use crate::cause::Cause;

const SUPPORTED: [&str; 5] = ["RouteAction", "BusyAction", "InvokePolicyAction", "NotifyAction", "LogAction"];

/// What a rule does with the call. A rule has at most one of these.
#[derive(Debug)]
pub(crate) enum Disposal {
    /// To the recipient, or else as the mapping says.
    Route {
        recipient: Option<SipUri>,
        ring_limit: Option<Duration>,
        cause: Option<Cause>,
    },
    Busy,
    Invoke(PolicyName),
}

/// What a rule does besides.
#[derive(Debug)]
pub(crate) enum Remark {
    Notify(Notice),
    Log(String),
}

pub(super) enum Action {
    Disposal(Disposal),
    Remark(Remark),
}

impl Action {
    pub fn read(value: &Value, reader: &mut Reader<'_>) -> Result<Self, String> {
        let mut object = Object::new(value, "an action")?;
        let name = one_of("action", object.need("actionType", Object::text)?, &SUPPORTED)?;
        let action = match name {
            "RouteAction" => route(&mut object, reader).map(Self::Disposal),
            "BusyAction" => Ok(Self::Disposal(Disposal::Busy)),
            "InvokePolicyAction" => {
                PolicyName::read(&mut object, reader).map(|name| Self::Disposal(Disposal::Invoke(name)))
            }
            "NotifyAction" => notice(&mut object, reader).map(|notice| Self::Remark(Remark::Notify(notice))),
            _ => {
                object.need("message", Object::text).map(|message| Self::Remark(Remark::Log(message.into())))
            }
        };
        action
            .and_then(|action| object.finish().map(|()| action))
            .map_err(|message| format!("{name}: {message}"))
    }
}

fn route(object: &mut Object<'_>, reader: &mut Reader<'_>) -> Result<Disposal, String> {
    let written = Some(object.need("recipientUri", Object::text)?)
        .filter(|uri| !uri.eq_ignore_ascii_case(NORMAL_NEXT_HOP));
    let recipient = written.map(|uri| reader.centre(uri)).transpose()?;
    let ring_limit = object.number("rnaTimer")?.filter(|seconds| *seconds > 0).map(Duration::from_secs);
    if ring_limit > Some(Duration::from_secs(600)) {
        return Err("rnaTimer is in seconds, and at most 600".into());
    }
    let written = object
        .get("cause")
        .map(|cause| cause.as_str().map_or_else(|| cause.to_string(), |text| text.trim().to_owned()));
    let cause = match written.filter(|cause| !cause.is_empty()) {
        Some(cause) => match Cause::find(reader.registries, &cause) {
            Ok(cause) => Some(cause),
            Err(message) => reader.unregistered(Cause::REGISTRY, &cause, message).map(|()| None)?,
        },
        None => None,
    };
    Ok(Disposal::Route { recipient, ring_limit, cause })
}

fn notice(object: &mut Object<'_>, reader: &mut Reader<'_>) -> Result<Notice, String> {
    const REGISTRY: &str = "ESRP Notify Event Code";
    let event_code = object.need("eventCode", Object::text)?;
    if let Err(message) = reader.registries.check(REGISTRY, event_code) {
        reader.unregistered(REGISTRY, event_code, message)?;
    }
    let urgency =
        u8::try_from(object.need("urgency", Object::number)?).ok().filter(|urgency| *urgency <= 100);
    Ok(Notice {
        recipient: object
            .text("recipient")?
            .map(str::parse::<SipUri>)
            .transpose()
            .map_err(|error| error.to_string())?,
        event_code: event_code.to_owned(),
        urgency: urgency.ok_or("urgency must be from 0 to 100")?,
        comment: object.text("comment")?.unwrap_or_default().to_owned(),
        queue: None,
        rule: String::new(),
    })
}
