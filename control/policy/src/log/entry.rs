//! What is written to the log: an [`Event`] with further members, or a message of a call.

use std::net::SocketAddr;

use bluelight_mapping::Query;
use serde::Serialize;

use super::event::{Direction, Event};

/// Stands where a member is required and its value would say who or where a caller is.
const WITHHELD: &str = "withheld";

/// A message or a document is cut to this many bytes.
const MAX_TEXT: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "logEventType")]
enum Message {
    #[serde(rename = "CallSignalingMessageLogEvent")]
    Sip { text: String, direction: Direction },
    #[serde(rename = "MessageLogEvent")]
    Text { text: String, direction: Direction },
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
enum Subject {
    Event(Event),
    Message(Message),
}

/// The members that only some events of a type have.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Members {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy_queue_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    malformed_response: Option<String>,
    /// Why there was no answer, in words.
    #[serde(skip_serializing_if = "Option::is_none")]
    response_error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ip_address_port: Option<SocketAddr>,
}

/// One line of the log, without its time and its identifiers.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Entry {
    #[serde(flatten)]
    subject: Subject,
    #[serde(flatten)]
    pub(crate) members: Members,
}

impl From<Event> for Entry {
    fn from(event: Event) -> Self {
        Self { subject: Subject::Event(event), members: Members::default() }
    }
}

impl Entry {
    /// A request that we made to a LoST or location server, and its outcome.
    pub fn of_query(query: &Query) -> [Self; 2] {
        let [asked, mut answered] = Event::of_query(query).map(Self::from);
        answered.members.malformed_response = query.malformed().map(str::to_owned);
        answered.members.response_error = query.response.as_ref().err().cloned();
        [asked, answered]
    }

    /// A SIP message of a call, and the peer that sent or got it. Without them, it says only that there was one.
    pub fn sip_message(direction: Direction, message: Option<(&[u8], SocketAddr)>) -> Self {
        let (bytes, ip_address_port) = message.unzip();
        let text = bytes.map_or(WITHHELD.into(), String::from_utf8_lossy).into_owned();
        let members = Members { ip_address_port, ..Members::default() };
        Self { subject: Subject::Message(Message::Sip { text, direction }), members }
    }

    /// What somebody wrote in a MESSAGE.
    pub fn text_message(direction: Direction, text: String) -> Self {
        Self { subject: Subject::Message(Message::Text { text, direction }), members: Members::default() }
    }

    /// The same without what may say who or where a caller is, whatever the settings allow.
    #[must_use]
    pub fn withheld(mut self) -> Self {
        self.limit(false);
        self
    }

    pub(super) fn is_sip_message(&self) -> bool {
        matches!(self.subject, Subject::Message(Message::Sip { .. }))
    }

    /// Bounds the members that come from outside, or withholds them.
    pub(super) fn limit(&mut self, keep_personal_data: bool) {
        let mut texts = match &mut self.subject {
            Subject::Event(event) => event.personal_members(),
            Subject::Message(Message::Sip { text, .. } | Message::Text { text, .. }) => vec![text],
        };
        texts.extend(&mut self.members.malformed_response);
        for text in texts.into_iter().filter(|text| !text.is_empty()) {
            let start = &text[..text.floor_char_boundary(MAX_TEXT)];
            *text = if keep_personal_data { start } else { WITHHELD }.to_owned();
        }
    }
}
