//! Says which call each message belongs to, for the event log. Messages of no call are left out.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use bluelight_formats::xml;
use bluelight_policy::{CallIds, Direction};
use bluelight_records::{Milestone, Record, RecordId, clipped};
use bluelight_sip::{LIFETIME, Message, Name, mime};
use bytes::Bytes;

use crate::identifiers::log_ids;
use crate::proxy::Proxy;

/// The most calls that have ended and whose last messages are still recognised.
const MAX_ENDED: usize = 32 * 1024;

/// Which of a call's messages are wanted.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Tracing {
    /// Each MESSAGE that arrives.
    Texts,
    /// Every one.
    All,
}

/// A message of a call, as it crossed the network.
#[derive(Debug)]
#[non_exhaustive]
pub struct Traced {
    /// The call.
    pub call: Arc<CallIds>,
    /// Which way it went.
    pub direction: Direction,
    /// Its bytes, and who sent or got it. `None` if the caller withheld their identity, which any part may betray.
    pub content: Option<(Bytes, SocketAddr)>,
    /// What its sender wrote, if it is a MESSAGE that has just arrived for the first time.
    pub text: Option<String>,
}

struct Followed {
    id: RecordId,
    ids: Arc<CallIds>,
    is_withheld: bool,
    /// The From tag and sequence number of the last MESSAGE, which a retransmission repeats.
    last_text: Option<(String, u32)>,
}

#[derive(Default)]
pub(crate) struct Tracer {
    pub wanted: Option<Tracing>,
    /// A call's first message comes before its record, so these wait to be sorted.
    messages: Vec<(Direction, Bytes, SocketAddr)>,
    calls: HashMap<String, Followed>,
    /// The keys of `calls` to forget, and when.
    ended: VecDeque<(Instant, String, RecordId)>,
}

/// What a call's messages are known by: its Call-ID, and its id where the relay writes that in Call-ID or a tag.
fn keys(record: &Record) -> [String; 2] {
    [record.call_id.clone(), record.id.to_string()]
}

impl Tracer {
    pub fn note(&mut self, direction: Direction, bytes: &Bytes, peer: SocketAddr) {
        let is_text = || {
            direction == Direction::Incoming
                && bytes.trim_ascii_start().get(..8).is_some_and(|it| it.eq_ignore_ascii_case(b"MESSAGE "))
        };
        if self.wanted.is_some_and(|wanted| wanted == Tracing::All || is_text()) {
            self.messages.push((direction, bytes.clone(), peer));
        }
    }

    pub fn follow(&mut self, record: &Record) {
        if self.wanted.is_none() || record.observed {
            return;
        }
        let ids = Arc::new(log_ids(record));
        for key in keys(record) {
            // A second call with the same Call-ID must not lay the first one open.
            let is_withheld = record.caller.withheld || self.calls.get(&key).is_some_and(|it| it.is_withheld);
            self.calls
                .insert(key, Followed { id: record.id, ids: Arc::clone(&ids), is_withheld, last_text: None });
        }
    }

    pub fn changed(&mut self, record: &Record, milestone: Milestone, now: Instant) {
        match milestone {
            Milestone::Started => self.follow(record),
            Milestone::Ended if self.wanted.is_some() => {
                self.ended.extend(keys(record).map(|key| (now + LIFETIME, key, record.id)));
            }
            _ => {}
        }
    }

    /// Nothing depends on when a call is forgotten, so this has no deadline.
    pub fn run_timers(&mut self, now: Instant) {
        while self.ended.len() > 2 * MAX_ENDED || self.ended.front().is_some_and(|(at, ..)| *at <= now) {
            if let Some((_, key, id)) = self.ended.pop_front()
                && self.calls.get(&key).is_some_and(|call| call.id == id)
            {
                self.calls.remove(&key);
            }
        }
    }

    pub fn take(&mut self, proxy: &Proxy) -> Vec<Traced> {
        let messages = std::mem::take(&mut self.messages).into_iter();
        messages.filter_map(|(direction, bytes, peer)| self.sort(proxy, direction, bytes, peer)).collect()
    }

    fn sort(
        &mut self,
        proxy: &Proxy,
        direction: Direction,
        bytes: Bytes,
        peer: SocketAddr,
    ) -> Option<Traced> {
        let message = Message::parse(bytes.clone()).ok()?;
        let tags = [Name::From, Name::To].map(|name| message.tag(name));
        // A caller who dials again and rejoins a held call has a Call-ID that only their leg knows.
        let rejoined = tags.iter().filter_map(|tag| proxy.calls.with_leg(message.call_id(), tag));
        let mut keys = [message.call_id()]
            .into_iter()
            .chain(tags)
            .map(clipped)
            .chain(rejoined.map(|(id, _)| id.to_string()));
        let key = keys.find(|key| self.calls.contains_key(key))?;
        let call = self.calls.get_mut(&key)?;
        let mut text = None;
        if direction == Direction::Incoming && message.status().is_none() && message.is("MESSAGE") {
            let this = Some((clipped(tags[0]), message.cseq().number));
            if std::mem::replace(&mut call.last_text, this) != call.last_text {
                text = Some(text_of(&message));
            }
        }
        let content = (!call.is_withheld).then_some((bytes, peer));
        Some(Traced { call: Arc::clone(&call.ids), direction, content, text })
    }
}

/// The text in a message's body, without its location or other parts.
fn text_of(message: &Message) -> String {
    let parts = mime::parts(message.get(Name::ContentType), message.content());
    let is_text =
        |part: &&mime::Part| matches!(&*part.media_type, "" | "text/plain" | "text/html" | "message/cpim");
    let texts = parts.iter().filter(is_text).map(|part| xml::decode(&part.body, part.charset.as_deref()));
    texts.collect::<Vec<_>>().join("\n")
}
