//! Rule sets in the JSON of NENA's Policy Store. Whatever can't be evaluated is refused when it is loaded.

mod action;
mod condition;
mod context;
mod facts;
mod invocations;
mod name;
mod object;
mod period;
mod reader;

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use bluelight_classifier::ServiceUrn;
use bluelight_formats::Fault;
use bluelight_sip::SipUri;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Serialize;

use crate::{Registries, RegistryFile};
use condition::Condition;
use name::{PolicyKey, comparable};

pub(crate) use action::{Disposal, Remark};
pub(crate) use facts::Facts;
pub(crate) use name::{PolicyName, PolicyType};

/// Policies may invoke one another this deep.
pub(crate) const MAX_DEPTH: usize = 16;

/// What [`Policies`] are made from.
#[derive(Clone, Debug, Default)]
pub struct PolicySettings {
    /// Files that each hold a policy or a list of them.
    pub policies: Vec<PathBuf>,
    /// More values for the registries.
    pub registries: Vec<RegistryFile>,
    /// The zone of the hours in time conditions.
    pub time_zone: Option<TimeZone>,
}

impl PolicySettings {
    /// Every file that is read.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.policies.iter().chain(self.registries.iter().map(|file| &file.path)).map(PathBuf::as_path)
    }
}

#[derive(Debug)]
pub(crate) struct Policy {
    pub name: PolicyName,
    pub owner: String,
    pub expires: Option<Timestamp>,
    /// Highest priority first.
    pub rules: Vec<Rule>,
    file: PathBuf,
}

#[derive(Debug)]
pub(crate) struct Rule {
    pub id: String,
    pub priority: u64,
    pub conditions: Vec<Condition>,
    pub disposal: Option<Disposal>,
    pub remarks: Vec<Remark>,
}

/// Which rule of which policy.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
pub struct RuleName {
    /// The rule's `id`.
    pub id: String,
    /// Its `priority`.
    pub priority: u64,
    /// The policy's `policyType`.
    pub policy_type: &'static str,
    /// The policy's `policyOwner`.
    pub policy_owner: String,
}

impl Policy {
    pub fn name_of(&self, rule: &Rule) -> RuleName {
        let (policy_type, policy_owner) = (self.name.kind.as_str(), self.owner.clone());
        RuleName { id: rule.id.clone(), priority: rule.priority, policy_type, policy_owner }
    }
}

/// All the rules in force. The default has none, and leaves calls to the mapping and the centres' states.
#[derive(Debug, Default)]
pub struct Policies {
    policies: Vec<Policy>,
    index: HashMap<PolicyKey, usize>,
    /// Where the origination policies are.
    originations: Vec<usize>,
    registries: Registries,
    /// The services that rules need mapped.
    pub(crate) services: Vec<ServiceUrn>,
    centres: Vec<SipUri>,
    warnings: Vec<Fault>,
}

impl Policies {
    /// How many policies and rules there are.
    pub fn counts(&self) -> (usize, usize) {
        (self.policies.len(), self.policies.iter().map(|policy| policy.rules.len()).sum())
    }

    /// What is allowed but is probably not meant.
    pub fn warnings(&self) -> &[Fault] {
        &self.warnings
    }

    /// The registries that the rules were checked against.
    pub fn registries(&self) -> &Registries {
        &self.registries
    }

    /// The centres that rules route to or ask the state of.
    pub fn recipients(&self) -> Vec<SipUri> {
        self.centres.clone()
    }

    /// The queues that have a `NormalNexthopRoutePolicy`, each with its file.
    pub fn next_hops(&self) -> impl Iterator<Item = (&str, &Path)> {
        let of_centres = self.policies.iter().filter(|policy| policy.name.kind == PolicyType::NormalNextHop);
        of_centres.filter_map(|policy| Some((policy.name.qualifier.as_deref()?, policy.file.as_path())))
    }

    /// The centres that rules route to.
    pub fn destinations(&self) -> impl Iterator<Item = &SipUri> {
        self.policies.iter().flat_map(|policy| &policy.rules).filter_map(|rule| match &rule.disposal {
            Some(Disposal::Route { recipient, .. }) => recipient.as_ref(),
            _ => None,
        })
    }

    /// The URIs, hosts and services' names whose state rules ask about, each with its file.
    pub fn watched(&self) -> BTreeSet<(&str, &Path)> {
        let names = self.policies.iter().flat_map(|policy| {
            let conditions = policy.rules.iter().flat_map(|rule| &rule.conditions);
            conditions.filter_map(|condition| Some((condition.watched()?, policy.file.as_path())))
        });
        names.collect()
    }

    fn in_force(&self, at: usize, now: Timestamp) -> Option<&Policy> {
        self.policies.get(at).filter(|policy| policy.expires.is_none_or(|end| now < end))
    }

    /// The policy of the first qualifier that has one, or else the policy that has no qualifier.
    pub(crate) fn find<'a>(
        &self,
        kind: PolicyType,
        qualifiers: impl IntoIterator<Item = &'a str>,
        now: Timestamp,
    ) -> Option<&Policy> {
        if self.policies.is_empty() {
            return None;
        }
        let mut keys = qualifiers.into_iter().map(comparable).map(Some).chain([None]);
        keys.find_map(|key| self.in_force(*self.index.get(&(kind, key))?, now))
    }

    /// The first policy for a call to a queue. If only one was written, it is for every call.
    pub(crate) fn origination(&self, queue: &str, now: Timestamp) -> Option<&Policy> {
        match self.originations[..] {
            [] => None,
            [only] => self.in_force(only, now),
            _ => self.find(PolicyType::Origination, [queue], now),
        }
    }
}
