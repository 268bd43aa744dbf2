//! One call's way through the rules and the centres, an attempt at a time.
//!
//! Every attempt starts from the top, with the centres that have failed this call marked `Unreachable`. No
//! URI is tried twice, so it ends; and it ends only when every centre that the call could go to was tried.

mod round;

use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::{Decision, Mapper, SipUri, Tables, service};

use crate::cause::Kind;
use crate::{Call, Event, Notice, Policies, RuleName, States};
use round::Round;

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
    fn cause(self) -> (Kind, String) {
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

/// What is fixed when a call arrives.
struct Given {
    policies: Arc<Policies>,
    tables: Arc<Tables>,
    call: Call,
    decision: Decision,
    mappings: Vec<(ServiceUrn, Decision)>,
    default_route: Option<SipUri>,
}

/// What has happened to it since.
#[derive(Default)]
struct Progress {
    tried: Vec<SipUri>,
    /// The centres whose diversion was reported.
    left: Vec<SipUri>,
    /// The centres that states ruled out, kept as a last resort.
    reserve: Vec<SipUri>,
    /// The rules whose remarks were made.
    remarked: Vec<(String, String)>,
    effects: Vec<Effect>,
    /// Kept only when somebody asks.
    reasons: Option<Vec<String>>,
}

/// The routing of one call.
pub struct Plan {
    given: Given,
    progress: Progress,
}

impl Plan {
    /// Starts from the call's mapping, and maps any other service that rules name. The policies and tables
    /// that it starts with serve it to the end, whatever is reloaded meanwhile.
    pub async fn prepare(policies: Arc<Policies>, call: Call, decision: &Decision, mapper: &Mapper) -> Self {
        let (mut mappings, time) = (Vec::new(), call.time.try_into().unwrap_or_default());
        for service in policies.services() {
            let is_done = service::for_call(*service) == decision.service && !decision.is_default();
            let mapping = if is_done {
                decision.clone()
            } else {
                mapper.map_at(call.location.as_ref(), *service, time).await
            };
            mappings.push((*service, mapping));
        }
        let (tables, default_route) = (mapper.tables(), mapper.default_route().cloned());
        Self {
            given: Given { policies, tables, call, decision: decision.clone(), mappings, default_route },
            progress: Progress::default(),
        }
    }

    /// The first step, or the one after the last target failed. `None` when everything was tried.
    pub fn next(&mut self, states: &States, after: Option<Failure>) -> Option<Step> {
        let failed = self.progress.tried.clone();
        let step = Round::new(&self.given, &mut self.progress, states, &failed).run(after)?;
        if let Step::Try(target) = &step {
            self.progress.tried.push(target.uri.clone());
            self.progress.left.extend(target.diversions.iter().map(|diversion| diversion.from.clone()));
        }
        Some(step)
    }

    /// What the rules have asked for since this was last called.
    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.progress.effects)
    }

    /// The reasons since this was last called, a sentence each. They are kept from the first call on.
    pub fn take_reasons(&mut self) -> Vec<String> {
        self.progress.reasons.replace(Vec::new()).unwrap_or_default()
    }
}
