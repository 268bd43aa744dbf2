//! One run through the rules, which ends with the next step.

use std::collections::HashSet;
use std::sync::Arc;

use bluelight_classifier::ServiceUrn;
use bluelight_formats::{escape, text};
use bluelight_mapping::{Decision, LocationSource, Role, Tables};
use bluelight_sip::SipUri;

use super::step::{Diversion, Effect, Failure, Step, Target};
use crate::cause::{Cause, Kind};
use crate::rules::{Disposal, Facts, MAX_DEPTH, Policy, PolicyName, PolicyType, Remark, Rule};
use crate::{Call, Event, Notice, Obstacle, Policies, RuleName, States};

/// What is fixed when a call arrives.
pub(super) struct Given {
    pub policies: Arc<Policies>,
    pub tables: Arc<Tables>,
    pub call: Call,
    pub decision: Decision,
    pub mappings: Vec<(ServiceUrn, Decision)>,
    pub default_route: Option<SipUri>,
}

/// What has happened to it since.
#[derive(Default)]
pub(super) struct Progress {
    /// The policy of the last rule that routed the call.
    pub routed_by: Option<PolicyName>,
    pub tried: Vec<SipUri>,
    /// The centres whose diversion was reported.
    pub left: Vec<SipUri>,
    /// The centres that states ruled out, kept as a last resort.
    pub reserve: Vec<SipUri>,
    /// The rules that have already logged and notified.
    pub remarked: Vec<(String, String)>,
    pub effects: Vec<Effect>,
    /// Kept only when somebody asks.
    pub reasons: Option<Vec<String>>,
}

pub(super) struct Round<'a> {
    given: &'a Given,
    progress: &'a mut Progress,
    facts: Facts<'a>,
    /// The policies that are running, outermost first.
    running: Vec<&'a Policy>,
    /// The policies that ran and routed nothing, each with its mapping. Without this, policies that
    /// invoke one another from several rules would run exponentially often.
    spent: HashSet<(*const Policy, *const Decision)>,
    /// Whether some rule was false because of a condition on the caller's location.
    missed_by_place: bool,
    /// The centres that the call is diverted from, each with the cause and the reason in words.
    leaving: Vec<(SipUri, Cause, String)>,
}

impl Target {
    fn new(uri: &SipUri, why: &str) -> Self {
        let (name, is_default, ring_limit, diversions, rule, cause) = Default::default();
        Self { uri: uri.clone(), why: why.into(), name, is_default, ring_limit, diversions, rule, cause }
    }
}

enum Outcome {
    Route(Target),
    Busy(RuleName),
    /// No rule of the policy routes the call, which goes back to the one that invoked it.
    Undecided(String),
    /// The policies form a loop.
    Stuck(String),
    /// The centres that it leads to have all failed or can't take calls.
    Exhausted,
}

impl<'a> Round<'a> {
    pub fn new(
        given: &'a Given,
        progress: &'a mut Progress,
        states: &'a States,
        failed: &'a [SipUri],
    ) -> Self {
        let Given { call, tables, mappings, decision, .. } = given;
        let facts = Facts { call, states, tables, failed, mappings, normal: decision };
        let (running, spent, leaving) = Default::default();
        Self { given, progress, facts, running, spent, missed_by_place: false, leaving }
    }

    pub fn run(mut self, after: Option<Failure>) -> Option<Step> {
        if let Some(last) = self.facts.failed.last() {
            let (kind, reason) = after.unwrap_or(Failure::Unreachable).cause();
            self.leaving.push((last.clone(), self.cause(kind), reason));
        }
        let outcome = match self.given.policies.origination(self.given.call.queue(), self.facts.now()) {
            Some(policy) => self.policy(policy),
            None => self.invoke(&PolicyName { kind: PolicyType::NormalNextHop, qualifier: None }),
        };
        let choice = match outcome {
            Outcome::Route(choice) => choice,
            Outcome::Busy(rule) => return Some(Step::Busy { rule }),
            Outcome::Exhausted => self.fall_back(None)?,
            Outcome::Undecided(reason) | Outcome::Stuck(reason) => {
                self.note(|| format!("{reason}, so the default route takes the call"));
                self.fall_back(Some(reason))?
            }
        };
        Some(Step::Try(self.complete(choice)))
    }

    fn policy(&mut self, policy: &'a Policy) -> Outcome {
        if self.running.len() == MAX_DEPTH
            || self.running.iter().any(|running| std::ptr::eq(*running, policy))
        {
            return Outcome::Stuck(format!("{} is invoked in a loop", policy.name));
        }
        let undecided = || Outcome::Undecided(format!("no rule of {} routes the call", policy.name));
        let run = (std::ptr::from_ref(policy), std::ptr::from_ref(self.facts.normal));
        if self.spent.contains(&run) {
            return undecided();
        }
        self.note(|| format!("the rules of {} run", policy.name));
        self.running.push(policy);
        let outcome = policy.rules.iter().find_map(|rule| self.rule(policy, rule));
        self.running.pop();
        outcome.unwrap_or_else(|| {
            self.spent.insert(run);
            undecided()
        })
    }

    /// What a rule does with the call, or `None` if the next rule has its turn.
    fn rule(&mut self, policy: &'a Policy, rule: &'a Rule) -> Option<Outcome> {
        let mut facts = self.facts;
        let label = || format!("rule {:?} (priority {})", rule.id, rule.priority);
        if let Some(unmet) = rule.conditions.iter().find(|condition| !facts.test(condition)) {
            self.note(|| format!("{} is false: its {} does not hold", label(), unmet.name));
            self.missed_by_place |= unmet.is_about_place();
            return None;
        }
        self.note(|| match rule.conditions.iter().map(|condition| condition.name).collect::<Vec<_>>() {
            names if names.is_empty() => format!("{} is true: it has no conditions", label()),
            names => format!("{} is true, by its {}", label(), names.join(" and ")),
        });
        let before = std::mem::replace(&mut self.facts, facts);
        self.remark(policy, rule);
        let outcome = match &rule.disposal {
            None => Outcome::Exhausted,
            Some(Disposal::Busy) => {
                self.instead_of_busy(rule).map_or(Outcome::Busy(policy.name_of(rule)), Outcome::Route)
            }
            Some(Disposal::Invoke(name)) => self.invoke(name),
            Some(Disposal::Route { recipient, ring_limit, cause }) => {
                let choice = match recipient {
                    Some(recipient) => self.divert(rule, cause.as_ref(), recipient),
                    None => self.mapped(),
                };
                self.progress.routed_by = Some(policy.name.clone());
                let (ring_limit, rule) = (*ring_limit, Some(policy.name_of(rule)));
                choice.map_or(Outcome::Exhausted, |it| Outcome::Route(Target { ring_limit, rule, ..it }))
            }
        };
        match outcome {
            Outcome::Undecided(reason) => self.note(|| reason),
            Outcome::Exhausted => {}
            outcome => return Some(outcome),
        }
        self.facts = before;
        None
    }

    /// The Normal-NextHop, if a rule would answer busy only because the call is unlocated or uncovered.
    fn instead_of_busy(&mut self, rule: &Rule) -> Option<Target> {
        let is_placeless = self.is_unmapped() || self.given.call.location_source == LocationSource::Default;
        let is_for_place = rule.conditions.iter().all(|condition| condition.is_about_place())
            && (self.missed_by_place || !rule.conditions.is_empty());
        if !(is_placeless && is_for_place) {
            return None;
        }
        let choice = self.mapped()?;
        self.note(|| "but no call is refused for being unlocated or uncovered".into());
        Some(choice)
    }

    fn invoke(&mut self, name: &PolicyName) -> Outcome {
        let qualifiers = match (&name.qualifier, name.kind) {
            (None, PolicyType::NormalNextHop) => {
                self.facts.normal_uris().into_iter().map(SipUri::as_str).collect()
            }
            (qualifier, _) => Vec::from_iter(qualifier.as_deref()),
        };
        match self.given.policies.find(name.kind, qualifiers, self.facts.now()) {
            Some(policy) => self.policy(policy),
            None if name.kind == PolicyType::NormalNextHop => {
                self.mapped().map_or(Outcome::Exhausted, Outcome::Route)
            }
            None => Outcome::Undecided(format!("{name} is not in force")),
        }
    }

    /// Whether no centre covers the call, so that its Normal-NextHop is the default route.
    fn is_unmapped(&self) -> bool {
        self.facts.normal.routes.iter().all(|route| route.role == Role::Default)
    }

    /// The first of the Normal-NextHop and its alternates that can take the call.
    fn mapped(&mut self) -> Option<Target> {
        let (normal, is_default) = (self.facts.normal, self.is_unmapped());
        let mut routes = normal.routes.iter().filter(|route| is_default || route.role != Role::Default);
        let route = routes.find(|route| self.is_open(&route.uri, |_| true))?;
        let why = if route.role == Role::Primary { normal.basis_name() } else { route.role.as_str() };
        Some(Target { is_default, ..Target::new(&route.uri, why) })
    }

    /// The default route, then the mapped centres that rules passed by, then those that states ruled out.
    fn fall_back(&mut self, stuck: Option<String>) -> Option<Target> {
        if let Some(uri) = self.given.default_route.as_ref().filter(|uri| self.is_open(uri, |_| true)) {
            if let Some((normal, reason)) = self.facts.normal_next_hop().zip(stuck) {
                self.leave(normal, self.cause(Kind::NoRule), reason);
            }
            return Some(Target { is_default: true, ..Target::new(uri, "default") });
        }
        if let Some(choice) = self.mapped() {
            return Some(choice);
        }
        let uri = self.progress.reserve.iter().find(|uri| !self.facts.failed.contains(uri))?.clone();
        self.note(|| format!("nothing else is left, so {uri} is tried whatever its state"));
        let is_default = self.given.default_route.as_ref() == Some(&uri);
        Some(Target { is_default, ..Target::new(&uri, "last resort") })
    }

    /// Whether the call may go there. A centre with an obstacle that `counts` is left, and kept in reserve.
    fn is_open(&mut self, uri: &SipUri, counts: impl Fn(&Obstacle) -> bool) -> bool {
        if self.facts.failed.contains(uri) {
            self.note(|| format!("{uri} has already failed this call"));
            return false;
        }
        let Some(obstacle) = self.obstacle(uri).filter(counts) else { return true };
        self.note(|| format!("{uri} is passed over: {obstacle}"));
        self.leave(uri, self.cause(obstacle.cause), obstacle.to_string());
        if !self.progress.reserve.contains(uri) {
            self.progress.reserve.push(uri.clone());
        }
        false
    }

    /// A centre's state holds at all of its URIs, but each is reachable or not by itself.
    fn obstacle(&self, uri: &SipUri) -> Option<Obstacle> {
        let states = self.facts.states;
        let mut shared = self.facts.uris_of(uri).into_iter().filter_map(|other| states.obstacle(other));
        states.obstacle(uri).or_else(|| shared.find(|obstacle| obstacle.cause != Kind::Unreachable))
    }

    fn leave(&mut self, uri: &SipUri, cause: Cause, reason: String) {
        let mut left = self.progress.left.iter().chain(self.leaving.iter().map(|(from, ..)| from));
        if !left.any(|from| from == uri) {
            self.leaving.push((uri.clone(), cause, reason));
        }
    }

    /// The first open URI of a rule's recipient. Records why the call goes there and not where it was going.
    fn divert(&mut self, rule: &Rule, written: Option<&Cause>, recipient: &SipUri) -> Option<Target> {
        let uris = self.facts.uris_of(recipient);
        let recipient = uris.into_iter().find(|uri| self.is_open(uri, |obstacle| obstacle.is_total))?;
        let stays = self.facts.normal_uris().iter().any(|normal| normal.key() == recipient.key());
        if let Some(normal) = self.facts.normal_next_hop().filter(|_| !stays) {
            let suggested = rule.conditions.iter().find_map(|condition| condition.cause());
            let cause = written.cloned().unwrap_or_else(|| self.cause(suggested.unwrap_or(Kind::Policy)));
            self.leave(normal, cause.clone(), cause.text);
        }
        // The centre that gets the call reads the last entry, so that one has the rule's id and its stated cause.
        if let Some((_, cause, reason)) = self.leaving.last_mut() {
            *reason = format!("{}: {reason}", rule.id);
            *cause = written.unwrap_or(cause).clone();
        }
        Some(Target::new(recipient, &format!("rule {}", rule.id)))
    }

    fn remark(&mut self, policy: &Policy, rule: &Rule) {
        let key = || (policy.name.to_string(), rule.id.clone());
        if rule.remarks.is_empty() || self.progress.remarked.contains(&key()) {
            return;
        }
        self.progress.remarked.push(key());
        for remark in &rule.remarks {
            let message = match remark {
                Remark::Log(message) => message.clone(),
                Remark::Notify(notice) => {
                    let (queue, rule) = (self.facts.normal_next_hop().cloned(), rule.id.clone());
                    self.progress.effects.push(Effect::Notify(Notice { queue, rule, ..notice.clone() }));
                    let Notice { event_code, urgency, comment, .. } = notice;
                    format!("notify {event_code} with urgency {urgency}: {comment}")
                }
            };
            self.note(|| format!("it logs {}", text::excerpt(&message)));
            let RuleName { id: rule_id, priority, policy_type, policy_owner } = policy.name_of(rule);
            let event = Event::RouteRuleMessage { rule_id, priority, message, policy_owner, policy_type };
            self.progress.effects.push(Effect::Log(event));
        }
    }

    /// Adds the centre's name, and why the call comes to it.
    fn complete(mut self, choice: Target) -> Target {
        let uri = &choice.uri;
        self.leaving.retain(|(from, ..)| from != uri);
        let last = self.leaving.last().map(|(_, cause, _)| cause.clone());
        let cause = last.unwrap_or_else(|| self.cause(Kind::NormalNextHop)).value;
        let diversions = self.leaving.into_iter().map(|(from, cause, reason)| {
            let text = escape::sanitized(&reason).replace(['"', '\\'], "'").chars().take(160).collect();
            Diversion { from, cause: cause.code, text }
        });
        let mapped =
            self.facts.normal.routes.iter().find(|route| route.uri == *uri).map(|route| &route.centre);
        let name = mapped.or_else(|| self.given.tables.centre(uri)).and_then(|centre| centre.name.clone());
        Target { name, diversions: diversions.collect(), cause, ..choice }
    }

    fn cause(&self, kind: Kind) -> Cause {
        Cause::of(kind, self.given.policies.registries())
    }

    fn note(&mut self, reason: impl FnOnce() -> String) {
        if let Some(reasons) = &mut self.progress.reasons {
            reasons.push(reason());
        }
    }
}
