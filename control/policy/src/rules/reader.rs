//! Reading policy files, and finding all that is wrong with them.

use std::collections::HashSet;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bluelight_formats::{Fault, Faults, encoding, escape, text};
use jiff::Timestamp;
use serde_json::Value;

use super::action::Action;
use super::context::Context;
use super::object::Object;
use super::{Condition, Policies, Policy, PolicyName, PolicySettings, PolicyType, Rule, invocations};
use crate::Registries;

const MAX_FILE: u64 = 16 << 20;

impl Policies {
    /// Reads every file. One fault refuses them all.
    pub fn load(settings: &PolicySettings) -> Result<Self, Faults> {
        let registries = Registries::load(&settings.registries)?;
        let context = Context { registries, time_zone: settings.time_zone.clone(), ..Context::default() };
        let mut reader = Reader { context, ..Reader::default() };
        for path in &settings.policies {
            if let Err(fault) = reader.file(path) {
                reader.errors.push(fault);
            }
        }
        let Reader { context: Context { registries, services, mut centres, .. }, found, errors } = reader;
        let mut found = errors.or(found)?;
        found.warnings.extend(invocations::check(&found)?);
        found.warnings.extend(registries.iter().flat_map(|registry| registry.warnings.clone()));
        let mut seen = HashSet::new();
        centres.retain(|uri| seen.insert(uri.key().to_owned()));
        Ok(Self { registries, services, centres, ..found })
    }
}

#[derive(Default)]
struct Reader {
    context: Context,
    found: Policies,
    errors: Faults,
}

impl Reader {
    /// Reads a policy, a list of them, or the Policy Store's answer, in which each is a JWS.
    fn file(&mut self, path: &Path) -> Result<(), Fault> {
        let bytes = encoding::read_bytes(path, MAX_FILE)?;
        let (json, encoding) = encoding::decode(&bytes).map_err(|message| Fault::new(path, message))?;
        self.found.warnings.extend(encoding::doubt(path, encoding));
        let root: Value = serde_json::from_str(&json).map_err(|error| {
            Fault::new(path, format!("it is not valid JSON: {error}")).at(format!("line {}", error.line()))
        })?;
        let list = root.as_array().or_else(|| root["policies"].as_array());
        for (index, item) in list.map_or(std::slice::from_ref(&root), Vec::as_slice).iter().enumerate() {
            let fault = |message: &str| Fault::new(path, message).at(format!("policy {}", index + 1));
            let outcome = if self.errors.is_full() {
                break;
            } else if let Some(payload) = item["payload"].as_str() {
                self.found.warnings.push(fault("it is a JWS, whose signature is not verified"));
                let json = URL_SAFE_NO_PAD.decode(payload.trim_end_matches('=')).unwrap_or_default();
                self.policy(path, &serde_json::from_slice(&json).unwrap_or_default())
            } else {
                self.policy(path, item)
            };
            self.errors.extend(outcome.err().as_deref().map(fault));
        }
        Ok(())
    }

    fn policy(&mut self, path: &Path, value: &Value) -> Result<(), String> {
        let mut object = Object::new(value, "a policy")?;
        let name = PolicyName::read(&mut object, &self.context.registries)?;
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
            let label = rule["id"].as_str().map_or_else(|| (index + 1).to_string(), text::excerpt);
            let fault = |message: String| Fault::new(path, message).at(format!("{name}, rule {label}"));
            match self.rule(rule) {
                _ if self.errors.is_full() => break,
                Ok(rule) if !ids.insert(rule.id.clone()) => {
                    self.errors.push(fault("another rule has this id too".into()));
                }
                Ok(Rule { priority, .. }) if !priorities.insert(priority) => {
                    let message = format!("another rule has the priority {priority} too: each needs its own");
                    self.errors.push(fault(message));
                }
                Ok(rule) => rules.push(rule),
                Err(message) => self.errors.push(fault(message)),
            }
            self.found.warnings.extend(self.context.doubts.drain(..).map(fault));
        }
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.priority));
        let Policies { policies, index, originations, warnings, .. } = &mut self.found;
        if expires.is_some_and(|end| end <= Timestamp::now()) {
            warnings.push(Fault::new(path, "it has expired, and is not used").at(name.to_string()));
        }
        index.insert(name.key(), policies.len());
        originations.extend((name.kind == PolicyType::Origination).then_some(policies.len()));
        policies.push(Policy { name, owner, expires, rules, file: path.to_owned() });
        Ok(())
    }

    fn rule(&mut self, value: &Value) -> Result<Rule, String> {
        let mut object = Object::new(value, "a rule")?;
        let id = escape::sanitized(object.need("id", Object::text)?);
        let priority = object.need("priority", Object::number)?;
        let (conditions, actions) =
            (object.list("conditions")?.unwrap_or_default(), object.need("actions", Object::list)?);
        object.finish()?;
        let read = |condition| Condition::read(condition, &mut self.context);
        let conditions = conditions.iter().map(read).collect::<Result<_, _>>()?;
        let mut rule = Rule { id, priority, conditions, disposal: None, remarks: Vec::new() };
        for action in actions {
            match Action::read(action, &mut self.context)? {
                Action::Remark(remark) => rule.remarks.push(remark),
                Action::Disposal(_) if rule.disposal.is_some() => {
                    return Err("it has more than one action that routes, answers busy or invokes: give each a rule of its own".into());
                }
                Action::Disposal(disposal) => rule.disposal = Some(disposal),
            }
        }
        if actions.is_empty() { Err("it has no actions".into()) } else { Ok(rule) }
    }
}
