//! What a plan is told, and what it answers.

use std::time::Duration;

use bluelight_sip::SipUri;

use crate::cause::Kind;
use crate::{Event, Notice, RuleName};

/// Why a centre didn't take a call.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Failure {
    /// It answered with this status.
    Refused(u16),
    /// It didn't respond.
    Silent,
    /// It rang for too long.
    Unanswered,
    /// Its name has no address, or the network refused.
    Unreachable,
}

impl Failure {
    pub(super) fn cause(self) -> (Kind, String) {
        match self {
            Self::Refused(status) => (Kind::Refused, format!("it refused the call with {status}")),
            Self::Silent => (Kind::Unreachable, "it did not respond".into()),
            Self::Unanswered => (Kind::Unanswered, "it did not answer in time".into()),
            Self::Unreachable => (Kind::Unreachable, "it is unreachable".into()),
        }
    }
}

/// What to do next with a call.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Step {
    /// Offer it to a centre.
    Try(Target),
    /// Answer 600 Busy Everywhere.
    Busy {
        /// The rule that says so.
        rule: RuleName,
    },
}

/// A centre to try.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Target {
    /// Its URI.
    pub uri: SipUri,
    /// Its name, if the tables have one.
    pub name: Option<String>,
    /// Why it was chosen, in a few words.
    pub why: String,
    /// Whether it was chosen as the default route.
    pub is_default: bool,
    /// How long it may ring, if a rule says.
    pub ring_limit: Option<Duration>,
    /// The centres that the call has left since the last target, starting with that one.
    pub diversions: Vec<Diversion>,
    /// The rule that chose it.
    pub rule: Option<RuleName>,
    /// A value of the Route Cause registry.
    pub cause: String,
}

impl Event {
    /// A call is offered to a centre. Where no rule chose it, `ruleId` says what did.
    pub fn route(target: &Target) -> Self {
        let (rule_id, policy_owner, policy_type) = match target.rule.clone() {
            Some(rule) => (rule.id, rule.policy_owner, rule.policy_type),
            None => (target.why.clone(), "bluelight".into(), "NormalNexthopRoutePolicy"),
        };
        let (recipient_uri, cause) = (target.uri.to_string(), target.cause.clone());
        Self::Route { recipient_uri, rule_id, policy_owner, policy_type, cause }
    }
}

/// Why a call left a centre, for a History-Info entry with a Reason of the protocol `emergency`.
#[derive(Clone, Debug, Eq, PartialEq, serde::Serialize)]
pub struct Diversion {
    /// The centre.
    pub from: SipUri,
    /// A code of the Route Cause registry.
    pub cause: u16,
    /// The cause in words, after the id of the rule if one diverted the call. It can stand between quotes.
    pub text: String,
}

/// What rules do besides routing. Each happens once for a call, however often the rules run.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// Write this event.
    Log(Event),
    /// Tell the subscribers of `emergency-ESRPnotify`.
    Notify(Notice),
}
