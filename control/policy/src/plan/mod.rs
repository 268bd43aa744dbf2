//! Choosing the centres for one call, one attempt at a time.
//!
//! Every attempt starts from the top, with the centres that have failed this call marked `Unreachable`. No
//! URI is tried twice, so it ends; and it ends only when every centre that the call could go to was tried.

mod round;
mod step;

use std::sync::Arc;

use bluelight_mapping::{Decision, Mapper, Query, service};

use crate::rules::PolicyType;
use crate::{Call, Entry, Event, Policies, States};
use round::{Given, Progress, Round};

pub use step::{Diversion, Effect, Failure, Step, Target};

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
        for service in &policies.services {
            let is_done = service::for_call(*service) == decision.service && !decision.is_default();
            let location = call.location.as_ref();
            let mapping = if is_done {
                // Its queries are the decision's own.
                let mut same = decision.clone();
                same.queries.clear();
                same
            } else {
                Box::pin(mapper.map_site(location, decision.site(), *service, time, decision.identifiers()))
                    .await
            };
            mappings.push((*service, mapping));
        }
        let (tables, default_route) = (mapper.tables(), mapper.default_route().cloned());
        let given = Given { policies, tables, call, decision: decision.clone(), mappings, default_route };
        Self { given, progress: Progress::default() }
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

    /// The requests to LoST servers that the rules' own services needed.
    pub fn queries(&self) -> impl Iterator<Item = &Query> {
        self.given.mappings.iter().flat_map(|(_, mapping)| &mapping.queries)
    }

    /// The log's entry for the latest target, which names the policy of the rule that chose it.
    pub fn route_entry(&self, target: &Target) -> Entry {
        let mut entry = Entry::from(Event::route(target));
        if let Some(policy) = self.progress.routed_by.as_ref().filter(|_| target.rule.is_some()) {
            match policy.kind {
                PolicyType::Other => entry.members.policy_id.clone_from(&policy.qualifier),
                _ => entry.members.policy_queue_name.clone_from(&policy.qualifier),
            }
        }
        entry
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
