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
use super::{Condition, Policies, Policy, PolicyName, PolicySettings, PolicyType, Rule, invocations};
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
        if let Some(other) = self.found.index.get(&name.key()).map(|at| &self.found.policies[*at]) {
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
        if expires.is_some_and(|end| end <= Timestamp::now()) {
            self.found
                .warnings
                .push(Fault::new(path, "it has expired, and is not used").at(name.to_string()));
        }
        let at = self.found.policies.len();
        self.found.index.insert(name.key(), at);
        self.found.originations.extend((name.kind == PolicyType::Origination).then_some(at));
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
        let urn = service::check_routable(written.parse().map_err(|error| format!("{error}"))?)?;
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
            match invocations::check(&self.found) {
                Ok(warnings) => self.found.warnings.extend(warnings),
                Err(fault) => self.errors.push(fault),
            }
        }
        let mut seen = HashSet::new();
        self.found.centres.retain(|uri| seen.insert(uri.key().to_owned()));
        if self.errors.is_empty() { Ok(self.found) } else { Err(Faults(self.errors)) }
    }
}
