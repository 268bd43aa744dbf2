//! Log events in the shape of NENA's Logging Service.

use std::sync::atomic::{AtomicU64, Ordering};

use bluelight_mapping::{Protocol, Query};
use jiff::Timestamp;
use serde::Serialize;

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
    /// A request that we made to a LoST or location server, and its outcome.
    pub fn of_query(query: &Query) -> [Self; 2] {
        let Query { protocol, url: uri, request, response } = query.clone();
        let (text, response_status) =
            (response.unwrap_or_default(), query.status().map(|code| code.to_string()));
        let (query_id, outgoing, direction) = (unique_id(), Direction::Outgoing, Direction::Incoming);
        let response_id = query_id.clone();
        match protocol {
            Protocol::Lost => [
                Self::LostQuery { query_adapter: request, direction: outgoing, query_id },
                Self::LostResponse { response_adapter: text, direction, response_id, response_status },
            ],
            Protocol::Held => [
                Self::LocationQuery { uri, text: request, direction: outgoing, query_id },
                Self::LocationResponse { text, direction, response_id, response_status },
            ],
        }
    }

    /// A LoST request that we answered.
    pub fn of_lost_request(request: &[u8], answer: &str) -> [Self; 2] {
        let (id, query_adapter) = (unique_id(), String::from_utf8_lossy(request).into_owned());
        let query = Self::LostQuery { query_adapter, direction: Direction::Incoming, query_id: id.clone() };
        let (response_adapter, direction) = (answer.into(), Direction::Outgoing);
        [query, Self::LostResponse { response_adapter, direction, response_id: id, response_status: None }]
    }

    /// The members that come from outside, and may say who or where a caller is.
    pub(super) fn personal_members(&mut self) -> Vec<&mut String> {
        match self {
            Self::CallStart { from, to, .. } => vec![from, to],
            Self::LocationQuery { uri, text, .. } => vec![uri, text],
            Self::LostQuery { query_adapter: text, .. }
            | Self::LostResponse { response_adapter: text, .. }
            | Self::LocationResponse { text, .. }
            | Self::MalformedMessage { text, .. } => vec![text],
            _ => Vec::new(),
        }
    }
}

/// Unique within this element, across restarts.
pub(super) fn unique_id() -> String {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let count = COUNT.fetch_add(1, Ordering::Relaxed) & 0xff_ffff;
    format!("{:x}{count:06x}", Timestamp::now().as_microsecond())
}
