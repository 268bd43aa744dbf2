//! Log events in the shape of NENA's Logging Service.

use std::sync::atomic::{AtomicU64, Ordering};

use bluelight_mapping::{Protocol, Query};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::json;

use crate::state::Aspect;
use crate::{CentreState, Package, RuleName, Target, element_state_body};

/// Stands where a member is required and its value would say who or where a caller is.
const WITHHELD: &str = "withheld";

/// A message or a document is cut to this many bytes.
const MAX_TEXT: usize = 16 << 10;

/// Whether something came to us or went from us.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// To us.
    Incoming,
    /// From us.
    Outgoing,
}

/// A value of the Call States registry.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[allow(missing_docs, reason = "the registry describes them")]
pub enum CallState {
    #[serde(rename = "callBegin")]
    Begin,
    #[serde(rename = "callAlerting")]
    Alerting,
    #[serde(rename = "callAnswered")]
    Answered,
    #[serde(rename = "callHold")]
    Hold,
    #[serde(rename = "callCancel")]
    Cancel,
    #[serde(rename = "callEnd")]
    End,
}

/// Something that happened. The variants are values of the LogEvent registry, and the fields their members.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "logEventType", rename_all_fields = "camelCase")]
#[allow(missing_docs, reason = "the registry and NENA's schema describe them")]
pub enum Event {
    #[serde(rename = "CallStartLogEvent")]
    CallStart {
        direction: Direction,
        #[serde(rename = "standardPrimaryCallType")]
        call_type: String,
        from: String,
        to: String,
    },
    #[serde(rename = "CallEndLogEvent")]
    CallEnd { direction: Direction },
    #[serde(rename = "CallStateChangeLogEvent")]
    CallStateChange {
        state: CallState,
        direction: Direction,
        #[serde(rename = "targetId", skip_serializing_if = "Option::is_none")]
        target: Option<String>,
        #[serde(rename = "changeReason", skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    },
    #[serde(rename = "RouteLogEvent")]
    Route {
        recipient_uri: String,
        rule_id: String,
        policy_owner: String,
        policy_type: &'static str,
        cause: String,
    },
    #[serde(rename = "RouteRuleMsgLogEvent")]
    RouteRuleMessage {
        rule_id: String,
        priority: u64,
        message: String,
        policy_owner: String,
        policy_type: &'static str,
    },
    #[serde(rename = "LostQueryLogEvent")]
    LostQuery { query_adapter: String, direction: Direction, query_id: String },
    #[serde(rename = "LostResponseLogEvent")]
    LostResponse {
        response_adapter: String,
        direction: Direction,
        response_id: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        response_status: Option<String>,
    },
    #[serde(rename = "LocationQueryLogEvent")]
    LocationQuery { uri: String, text: String, direction: Direction, query_id: String },
    #[serde(rename = "LocationResponseLogEvent")]
    LocationResponse {
        text: String,
        direction: Direction,
        response_id: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        response_status: Option<String>,
    },
    #[serde(rename = "MalformedMessageLogEvent")]
    MalformedMessage {
        text: String,
        ip_address: String,
        #[serde(rename = "explanationText")]
        explanation: String,
    },
    #[serde(rename = "KeepAliveFailureLogEvent")]
    KeepAliveFailure { response_status: String },
    #[serde(rename = "ElementStateChangeLogEvent")]
    ElementStateChange { notification_contents: String, direction: Direction, affected_element_id: String },
    #[serde(rename = "ServiceStateChangeLogEvent")]
    ServiceStateChange {
        new_state: String,
        new_security_posture: String,
        affected_service_identifier: String,
        direction: Direction,
    },
    #[serde(rename = "QueueStateChangeLogEvent")]
    QueueStateChange { notification_contents: String, queue_id: String, direction: Direction },
}

impl Event {
    /// A call is offered to a centre. Where no rule chose it, `ruleId` says what did.
    pub fn route(target: &Target) -> Self {
        let (rule_id, policy_owner, policy_type) = match target.rule.clone() {
            Some(rule) => (rule.id, rule.policy_owner, rule.policy_type),
            None => (target.why.clone(), "bluelight".into(), "NormalNexthopRoutePolicy"),
        };
        Self::Route {
            recipient_uri: target.uri.to_string(),
            rule_id,
            policy_owner,
            policy_type,
            cause: target.cause.clone(),
        }
    }

    pub(crate) fn rule_message(rule: RuleName, message: String) -> Self {
        let RuleName { id: rule_id, priority, policy_type, policy_owner } = rule;
        Self::RouteRuleMessage { rule_id, priority, message, policy_owner, policy_type }
    }

    /// A request that we made to a LoST or location server, and its outcome.
    pub fn of_query(query: &Query) -> [Self; 2] {
        let (query_id, request) = (unique_id(), query.request.clone());
        let (text, response_status) =
            (query.response.clone().unwrap_or_default(), query.response.clone().err());
        let (response_id, direction) = (query_id.clone(), Direction::Incoming);
        match query.protocol {
            Protocol::Lost => [
                Self::LostQuery { query_adapter: request, direction: Direction::Outgoing, query_id },
                Self::LostResponse { response_adapter: text, direction, response_id, response_status },
            ],
            Protocol::Held => [
                Self::LocationQuery {
                    uri: query.url.clone(),
                    text: request,
                    direction: Direction::Outgoing,
                    query_id,
                },
                Self::LocationResponse { text, direction, response_id, response_status },
            ],
        }
    }

    /// A LoST request that we answered.
    pub fn of_lost_request(request: &[u8], answer: &str) -> [Self; 2] {
        let (id, query_adapter) = (unique_id(), String::from_utf8_lossy(request).into_owned());
        [
            Self::LostQuery { query_adapter, direction: Direction::Incoming, query_id: id.clone() },
            Self::LostResponse {
                response_adapter: answer.into(),
                direction: Direction::Outgoing,
                response_id: id,
                response_status: None,
            },
        ]
    }

    /// Our own element and service have a new state.
    pub fn own_state(domain: &str, state: &str, reason: &str) -> [Self; 2] {
        let mut own = CentreState::default();
        (own.element_state, own.service_state) = (state.into(), state.into());
        [Package::ElementState, Package::ServiceState]
            .map(|package| Self::state_change(package, domain, &own, reason, Direction::Outgoing))
    }

    pub(crate) fn state_change(
        package: Package,
        whose: &str,
        state: &CentreState,
        reason: &str,
        direction: Direction,
    ) -> Self {
        match package {
            Package::ElementState => Self::ElementStateChange {
                notification_contents: element_state_body(whose, state.value(Aspect::Element), reason),
                direction,
                affected_element_id: whose.into(),
            },
            Package::QueueState => Self::QueueStateChange {
                notification_contents:
                    json!({"queueState": {"queueUri": whose, "state": state.value(Aspect::Queue)}})
                        .to_string(),
                queue_id: whose.into(),
                direction,
            },
            Package::ServiceState | Package::EsrpNotify => Self::ServiceStateChange {
                new_state: state.value(Aspect::Service).into(),
                new_security_posture: state.value(Aspect::SecurityPosture).into(),
                affected_service_identifier: whose.into(),
                direction,
            },
        }
    }

    /// Bounds the members that come from outside, or withholds them.
    pub(super) fn limit(&mut self, keep_personal_data: bool) {
        let members = match self {
            Self::CallStart { from, to, .. } => vec![from, to],
            Self::LocationQuery { uri, text, .. } => vec![uri, text],
            Self::LostQuery { query_adapter: text, .. }
            | Self::LostResponse { response_adapter: text, .. }
            | Self::LocationResponse { text, .. }
            | Self::MalformedMessage { text, .. } => vec![text],
            _ => Vec::new(),
        };
        for member in members.into_iter().filter(|member| !member.is_empty()) {
            *member =
                if keep_personal_data { &member[..member.floor_char_boundary(MAX_TEXT)] } else { WITHHELD }
                    .to_owned();
        }
    }
}

/// Unique within this element, across restarts.
pub(super) fn unique_id() -> String {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    format!(
        "{:x}{:06x}",
        Timestamp::now().as_microsecond(),
        COUNT.fetch_add(1, Ordering::Relaxed) & 0xff_ffff
    )
}
