//! A district with the centre `own` and its alternate `spare`, and short ways to write rules and calls.

use std::sync::Arc;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::{Location, LocationSource, Mapper, Settings, SipUri};
use bluelight_policy::{Call, Failure, Plan, Policies, PolicySettings, Request, States, Step};
use jiff::Timestamp;
use serde_json::{Value, json};

const TABLE: &str = "A1,ServiceURN,ServiceURI,Alternates,DsplayName
MD,,sip:own@own.example,sip:spare@h,Own
MD,urn:service:sos.fire,sip:fire@h,,Fire
VA,,sip:double@h sips:double@other,,Double
";

pub struct Invite {
    pub headers: Vec<(&'static str, &'static str)>,
    pub body: &'static str,
}

impl Request for Invite {
    fn method(&self) -> &str {
        "INVITE"
    }

    fn uri(&self) -> &str {
        "urn:service:sos"
    }

    fn headers(&self, name: &str) -> Vec<&str> {
        self.headers
            .iter()
            .filter(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| *value)
            .collect()
    }

    fn body(&self) -> &[u8] {
        self.body.as_bytes()
    }
}

/// A call from the state `a1`, at 23:00 UTC on a Monday.
pub fn call(a1: &str) -> Call {
    let location = Location {
        civic: format!("country=US,A1={a1}").parse().ok(),
        ..Location::at("39,-77".parse().unwrap())
    };
    Call {
        request: Arc::new(Invite { headers: Vec::new(), body: "" }),
        source: [192, 0, 2, 7].into(),
        location: Some(location),
        location_source: LocationSource::Value,
        time: "2030-04-01T23:00:00Z".parse::<Timestamp>().unwrap().into(),
    }
}

pub fn uri(user: &str) -> SipUri {
    format!("sip:{user}@{}", if user == "own" { "own.example" } else { "h" }).parse().unwrap()
}

pub fn load(policies: &Value) -> Result<Policies, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, policies.to_string()).unwrap();
    Policies::load(&PolicySettings { policies: vec![file.path().into()], ..PolicySettings::default() })
        .map_err(|faults| faults.to_string())
}

/// A policy whose rules have the ids `r0`, `r1` and so on, and falling priorities. Each is its conditions and
/// its actions.
pub fn policy(kind: &str, name: Option<&str>, rules: &[(Value, Value)]) -> Value {
    let list = |value: &Value| if value.is_array() { value.clone() } else { json!([value]) };
    let rule = |(at, (conditions, actions)): (usize, &(Value, Value))| json!({"id": format!("r{at}"), "priority": 100 - at, "conditions": list(conditions), "actions": list(actions)});
    let mut policy = json!({"policyType": format!("{kind}RoutePolicy"), "policyOwner": "authority.example", "policyRules": rules.iter().enumerate().map(rule).rev().collect::<Vec<_>>()});
    policy[if kind == "Other" { "policyId" } else { "policyQueueName" }] = json!(name);
    policy
}

pub fn route(user: &str) -> Value {
    json!({"actionType": "RouteAction", "recipientUri": uri(user)})
}

pub fn invoke(id: &str) -> Value {
    json!({"actionType": "InvokePolicyAction", "policyType": "OtherRoutePolicy", "policyId": id})
}

pub fn always(action: Value) -> (Value, Value) {
    (json!([]), action)
}

pub fn as_mapped() -> (Value, Value) {
    (json!([]), json!({"actionType": "InvokePolicyAction", "policyType": "NormalNextHopRoutePolicy"}))
}

/// The states after reports such as `{"queueState": "Full"}`.
pub fn states(reports: &[(&str, Value)]) -> States {
    let mut states = States::default();
    for (user, report) in reports {
        states.report(&uri(user), &serde_json::from_value(report.clone()).unwrap());
    }
    states
}

pub async fn plan(policies: &Value, call: Call) -> Plan {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, TABLE).unwrap();
    let mapper = Mapper::load(Settings {
        tables: vec![file.path().into()],
        default_route: Some(uri("default")),
        ..Settings::default()
    })
    .unwrap();
    let decision = mapper.map(call.location.as_ref(), ServiceUrn::SOS).await;
    Plan::prepare(load(policies).unwrap().into(), call, &decision, &mapper).await
}

/// A step in a few words: `spare after own 902` is a target, with the centre left and the cause.
pub fn gist(step: &Step) -> String {
    let user = |uri: &SipUri| uri.key().split('@').next().unwrap().to_owned();
    match step {
        Step::Try(target) => target.diversions.iter().fold(user(&target.uri), |gist, left| {
            format!("{gist} after {} {}", user(&left.from), left.cause)
        }),
        Step::Busy { rule } => format!("busy by {}", rule.id),
    }
}

pub async fn first(policies: &Value, states: &States) -> String {
    gist(&plan(policies, call("MD")).await.next(states, None).unwrap())
}

/// Every step, if each centre fails in the same way.
pub fn all(mut plan: Plan, states: &States, failure: Failure) -> Vec<String> {
    let first = plan.next(states, None);
    std::iter::successors(first, |_| plan.next(states, Some(failure)))
        .take(20)
        .map(|step| gist(&step))
        .collect()
}
