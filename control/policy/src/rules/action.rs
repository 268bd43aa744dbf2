//! The actions of a rule.

use std::time::Duration;

use bluelight_sip::SipUri;
use serde_json::Value;

use super::condition::NORMAL_NEXT_HOP;
use super::context::Context;
use super::name::PolicyName;
use super::object::{Object, one_of};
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

/// What a rule does besides routing.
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
    pub fn read(value: &Value, context: &mut Context) -> Result<Self, String> {
        let mut object = Object::new(value, "an action")?;
        let name = one_of("action", object.need("actionType", Object::text)?, &SUPPORTED)?;
        let action = Self::of_type(name, &mut object, context);
        action.and_then(|it| object.finish().map(|()| it)).map_err(|message| format!("{name}: {message}"))
    }

    fn of_type(name: &str, object: &mut Object<'_>, context: &mut Context) -> Result<Self, String> {
        Ok(match name {
            "RouteAction" => Self::Disposal(route(object, context)?),
            "BusyAction" => Self::Disposal(Disposal::Busy),
            "InvokePolicyAction" => {
                Self::Disposal(Disposal::Invoke(PolicyName::read(object, &context.registries)?))
            }
            "NotifyAction" => Self::Remark(Remark::Notify(notice(object, context)?)),
            _ => Self::Remark(Remark::Log(object.need("message", Object::text)?.into())),
        })
    }
}

fn route(object: &mut Object<'_>, context: &mut Context) -> Result<Disposal, String> {
    let written = Some(object.need("recipientUri", Object::text)?)
        .filter(|uri| !uri.eq_ignore_ascii_case(NORMAL_NEXT_HOP));
    let recipient = written.map(|uri| context.centre(uri)).transpose()?;
    let ring_limit = object.number("rnaTimer")?.filter(|seconds| *seconds > 0).map(Duration::from_secs);
    if ring_limit > Some(Duration::from_secs(600)) {
        return Err("rnaTimer is in seconds, and at most 600".into());
    }
    let mut cause = None;
    let written = object.get("cause").map(|it| it.as_str().map_or_else(|| it.to_string(), str::to_owned));
    if let Some(written) = written.as_deref().map(str::trim).filter(|written| !written.is_empty()) {
        match Cause::find(&context.registries, written) {
            Ok(found) => cause = Some(found),
            Err(message) => context.unregistered(Cause::REGISTRY, written, message)?,
        }
    }
    Ok(Disposal::Route { recipient, ring_limit, cause })
}

fn notice(object: &mut Object<'_>, context: &mut Context) -> Result<Notice, String> {
    const REGISTRY: &str = "ESRP Notify Event Code";
    let event_code = object.need("eventCode", Object::text)?;
    if let Err(message) = context.registries.check(REGISTRY, event_code) {
        context.unregistered(REGISTRY, event_code, message)?;
    }
    let urgency =
        u8::try_from(object.need("urgency", Object::number)?).ok().filter(|urgency| *urgency <= 100);
    let recipient = object.text("recipient")?.map(str::parse::<SipUri>).transpose();
    Ok(Notice {
        recipient: recipient.map_err(|error| error.to_string())?,
        event_code: event_code.to_owned(),
        urgency: urgency.ok_or("urgency must be from 0 to 100")?,
        comment: object.text("comment")?.unwrap_or_default().to_owned(),
        queue: None,
        rule: String::new(),
    })
}
