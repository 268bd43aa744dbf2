//! Reading policy files, and finding all that is wrong with them.

use std::collections::HashSet;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bluelight_classifier::ServiceUrn;
use bluelight_mapping::{Fault, Faults, SipUri, service, text};
use jiff::Timestamp;
use serde_json::Value;

use super::action::Action;
use super::object::{Object, one_of};
use super::{Condition, Disposal, MAX_DEPTH, Policies, Policy, PolicyName, PolicySettings, PolicyType, Rule};
use crate::Registries;

const MAX_FILE: u64 = 16 << 20;

/// Each costs every call a look-up.
const MAX_SERVICES: usize = 16;

pub(super) struct Reader<'a> {
    pub settings: &'a PolicySettings,
    pub registries: &'a Registries,
    found: Policies,
    errors: Vec<Fault>,
    /// Warnings about the rule that is being read.
    pub doubts: Vec<String>,
}

impl PolicyName {
    pub(super) fn read(object: &mut Object<'_>, reader: &Reader<'_>) -> Result<Self, String> {
        let registered = reader.registries.check("Policy Type", object.need("policyType", Object::text)?)?;
        let name = one_of("policyType", registered, &PolicyType::ALL.map(PolicyType::as_str))?;
        let kind =
            PolicyType::ALL.into_iter().find(|kind| kind.as_str() == name).unwrap_or(PolicyType::Other);
        let qualifier = match (kind, object.text("policyQueueName")?, object.text("policyId")?) {
            (PolicyType::Other, _, None) => {
                return Err("policyId is missing: an OtherRoutePolicy is known by it".into());
            }
            (PolicyType::Other, _, id) => id,
            (PolicyType::NormalNextHop, Some(queue), _) => {
                queue.parse::<SipUri>().map_err(|error| format!("policyQueueName: {error}"))?;
                Some(queue)
            }
            (_, queue, _) => queue,
        };
        Ok(Self { kind, qualifier: qualifier.map(str::to_owned) })
    }
}

impl<'a> Reader<'a> {
    pub fn new(settings: &'a PolicySettings, registries: &'a Registries) -> Self {
        Self { settings, registries, found: Policies::default(), errors: Vec::new(), doubts: Vec::new() }
    }

    /// Reads a policy, a list of them, or the Policy Store's answer, in which each is a JWS.
    pub fn file(&mut self, path: &Path) {
        let parse = |json: String| {
            serde_json::from_str(&json).map_err(|error| {
                Fault::new(path, format!("it is not valid JSON: {error}"))
                    .at(format!("line {}", error.line()))
            })
        };
        let root: Value = match text::read(path, MAX_FILE).and_then(parse) {
            Ok(root) => root,
            Err(fault) => return self.errors.push(fault),
        };
        let items = root
            .as_array()
            .or_else(|| root["policies"].as_array())
            .map_or(std::slice::from_ref(&root), Vec::as_slice);
        for (index, item) in items.iter().enumerate() {
            let place = format!("policy {}", index + 1);
            let payload = item["payload"].as_str().map(|payload| {
                self.found
                    .warnings
                    .push(Fault::new(path, "it is a JWS, whose signature is not verified").at(&place));
                URL_SAFE_NO_PAD
                    .decode(payload.trim_end_matches('='))
                    .ok()
                    .and_then(|json| serde_json::from_slice(&json).ok())
                    .unwrap_or(Value::Null)
            });
            if let Err(message) = self.policy(path, payload.as_ref().unwrap_or(item)) {
                self.errors.push(Fault::new(path, message).at(place));
            }
        }
    }

    fn policy(&mut self, path: &Path, value: &Value) -> Result<(), String> {
        let mut object = Object::new(value, "a policy")?;
        let name = PolicyName::read(&mut object, self)?;
        let owner = object.need("policyOwner", Object::text)?.to_owned();
        let expires = object.text("policyExpirationTime")?.map(str::parse::<Timestamp>).transpose();
        let expires =
            expires.map_err(|_| "policyExpirationTime is not a time such as 2030-04-01T00:00:00+09:00")?;
        let written = object.need("policyRules", Object::list)?;
        object.get("policyLastModificationTime");
        object.finish()?;
        if let Some(other) = self.found.policies.iter().find(|other| other.name == name) {
            return Err(format!("{} has the policy {name} too: keep one", other.file.display()));
        }

        let (mut rules, mut ids, mut priorities) = (Vec::new(), HashSet::new(), HashSet::new());
        for (index, rule) in written.iter().enumerate() {
            let place = format!(
                "{name}, rule {}",
                rule["id"].as_str().map_or_else(|| (index + 1).to_string(), text::excerpt)
            );
            match self.rule(rule) {
                Ok(rule) if !ids.insert(rule.id.clone()) => {
                    self.errors.push(Fault::new(path, "another rule has this id too").at(&place))
                }
                Ok(rule) if !priorities.insert(rule.priority) => {
                    self.errors.push(
                        Fault::new(
                            path,
                            format!(
                                "another rule has the priority {} too: each needs its own",
                                rule.priority
                            ),
                        )
                        .at(&place),
                    );
                }
                Ok(rule) => rules.push(rule),
                Err(message) => self.errors.push(Fault::new(path, message).at(&place)),
            }
            self.found.warnings.extend(self.doubts.drain(..).map(|doubt| Fault::new(path, doubt).at(&place)));
        }
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.priority));
        let mut warn =
            |message: &str| self.found.warnings.push(Fault::new(path, message).at(name.to_string()));
        if !rules.iter().any(|rule| rule.conditions.is_empty() && rule.disposal.is_some()) {
            warn(
                "every rule has conditions: when none is true the default route takes the call, not the centre that covers the caller",
            );
        }
        if expires.is_some_and(|end| end <= Timestamp::now()) {
            warn("it has expired, and is not used");
        }
        self.found.policies.push(Policy { name, owner, expires, rules, file: path.to_owned() });
        Ok(())
    }

    fn rule(&mut self, value: &Value) -> Result<Rule, String> {
        let mut object = Object::new(value, "a rule")?;
        let id = text::printable(object.need("id", Object::text)?).into_owned();
        let priority = object.need("priority", Object::number)?;
        let (conditions, actions) =
            (object.list("conditions")?.unwrap_or_default(), object.need("actions", Object::list)?);
        object.finish()?;
        let conditions =
            conditions.iter().map(|condition| Condition::read(condition, self)).collect::<Result<_, _>>()?;
        let mut rule = Rule { id, priority, conditions, disposal: None, remarks: Vec::new() };
        for action in actions {
            match Action::read(action, self)? {
                Action::Remark(remark) => rule.remarks.push(remark),
                Action::Disposal(_) if rule.disposal.is_some() => {
                    return Err("it has more than one action that routes, answers busy or invokes: give each a rule of its own".into());
                }
                Action::Disposal(disposal) => rule.disposal = Some(disposal),
            }
        }
        if actions.is_empty() { Err("it has no actions".into()) } else { Ok(rule) }
    }

    /// Reads the URI of a centre, and notes it.
    pub fn centre(&mut self, written: &str) -> Result<SipUri, String> {
        let uri: SipUri = written.parse().map_err(|error| format!("{error}"))?;
        self.found.centres.push(uri.clone());
        Ok(uri)
    }

    /// Reads a service URN, and notes that calls must be mapped for it.
    pub fn service(&mut self, written: &str) -> Result<ServiceUrn, String> {
        let urn: ServiceUrn = written.parse().map_err(|error| format!("{error}"))?;
        if service::for_call(urn) != service::canonical(urn) {
            return Err(format!("{urn} must not be used to route an emergency call: use urn:service:sos"));
        }
        if let Err(message) = self.registries.resolve(urn.as_str()) {
            self.doubts.push(message);
        }
        if !self.found.services.contains(&urn) {
            self.found.services.push(urn);
        }
        if self.found.services.len() > MAX_SERVICES {
            Err(format!("the rules may name at most {MAX_SERVICES} services"))
        } else {
            Ok(urn)
        }
    }

    /// Judges a value that a registry lacks, where we know that registry only in part.
    pub fn unregistered(&mut self, registry: &str, value: &str, message: String) -> Result<(), String> {
        if self.registries.named(registry)?.rules_out(value) {
            return Err(message);
        }
        self.doubts.push(message);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Policies, Faults> {
        if self.errors.is_empty() {
            let mut depths = vec![None; self.found.policies.len()];
            let checked = (0..depths.len())
                .try_for_each(|start| depth(&self.found.policies, &mut vec![start], &mut depths).map(drop));
            self.errors.extend(checked.err());
        }
        let mut seen = HashSet::new();
        self.found.centres.retain(|uri| seen.insert(uri.key().to_owned()));
        if self.errors.is_empty() { Ok(self.found) } else { Err(Faults(self.errors)) }
    }
}

/// How deep the invocations go from the last policy of `path`. A loop or a missing policy is a fault.
fn depth(policies: &[Policy], path: &mut Vec<usize>, known: &mut [Option<usize>]) -> Result<usize, Fault> {
    let here = path[path.len() - 1];
    if let Some(depth) = known[here] {
        return Ok(depth);
    }
    let mut deepest = 1;
    for rule in &policies[here].rules {
        // Which policy the Normal-NextHop has depends on the call, so that loop is caught when it runs.
        let Some(Disposal::Invoke(name @ PolicyName { qualifier: Some(_), .. })) = &rule.disposal else {
            continue;
        };
        let fault = |message| {
            Fault::new(&policies[here].file, message).at(format!(
                "{}, rule {}",
                policies[here].name,
                text::excerpt(&rule.id)
            ))
        };
        let next = policies
            .iter()
            .position(|policy| policy.name == *name)
            .ok_or_else(|| fault(format!("it invokes {name}, which no file holds")))?;
        if path.contains(&next) {
            let names: Vec<String> =
                path.iter().chain([&next]).map(|at| policies[*at].name.to_string()).collect();
            return Err(fault(format!("the policies form a loop: {}", names.join(" -> "))));
        }
        path.push(next);
        let below = if path.len() > MAX_DEPTH { MAX_DEPTH } else { depth(policies, path, known)? };
        path.pop();
        deepest = deepest.max(below + 1);
        if deepest > MAX_DEPTH {
            return Err(fault(format!("policies may invoke one another at most {MAX_DEPTH} deep")));
        }
    }
    known[here] = Some(deepest);
    Ok(deepest)
}
