//! Everything that follows from a change to a call: its record, the metrics, the log, and the location that
//! its centre is sent. Nothing here waits.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bluelight_mapping::http::{Client, Limits, Url};
use bluelight_policy::{CallState, Direction, Entry, Event, EventLog};
use bluelight_records::{Attempt, Kind, Milestone, Outcome, Record, Recorder, Timestamp};
use bluelight_relay::{Failure, Finding, OwnState, Resumable, Snapshot, TestCall, Traced, log_ids};
use bluelight_sip::{Flow, NotSip, SipUri};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::country;
use crate::metrics::Metrics;
use crate::status::{LastResult, Memory, is_retried};
use crate::throttle::Throttle;

/// The most locations on their way to one centre.
const MAX_PUSHES: usize = 256;

/// The pause before each attempt to push a location.
const PUSH_PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_secs(1), Duration::from_secs(4)];

const PUSH_LIMITS: Limits = Limits { deadline: Duration::from_secs(3), max_bytes: 64 * 1024 };

/// Rubbish is cheap to send, so it may not fill the event log.
static MALFORMED: Throttle = Throttle::new(Duration::from_millis(10));

/// The metrics count each failure, and the log needs only to say that there are some.
static FAILED_CALLS: Throttle = Throttle::new(Duration::from_secs(5));
static FAILED_TESTS: Throttle = Throttle::new(Duration::from_secs(5));
static FAILED_PUSHES: Throttle = Throttle::new(Duration::from_secs(5));

/// Where a centre takes locations.
pub(crate) struct Inbox {
    url: Url,
    room: Arc<Semaphore>,
}

impl Inbox {
    pub fn new(url: Url) -> Self {
        Self { url, room: Arc::new(Semaphore::new(MAX_PUSHES)) }
    }
}

pub(crate) struct Reporter {
    pub recorder: Arc<Recorder<Resumable>>,
    pub metrics: Arc<Metrics>,
    pub memory: Arc<Memory>,
    /// By each centre's key.
    pub inboxes: HashMap<String, Inbox>,
    pub client: Client,
    pub log: EventLog,
    pub element: String,
    pub workers: Handle,
}

impl Reporter {
    pub fn changed(&self, snapshot: Snapshot) {
        let (record, metrics) = (&snapshot.record, &self.metrics);
        let kind = if record.observed { "observed" } else { record.kind.as_str() };
        match (snapshot.milestone, &record.routes[..]) {
            (Milestone::Started, _) => metrics.calls.with_label_values(&[kind]).inc(),
            (Milestone::Offered, [earlier @ .., latest]) => self.offered(record, earlier.last(), latest),
            (Milestone::Ended, _) if is_retried(record) => {
                metrics.outcomes.with_label_values(&[kind, "retried"]).inc();
            }
            (Milestone::Ended, routes) => {
                metrics.outcomes.with_label_values(&[kind, record.outcome.as_str()]).inc();
                if let Some(last) = routes.last().filter(|_| {
                    record.outcome == Outcome::Failed && !record.observed && record.kind != Kind::Test
                }) {
                    metrics.failed_routes.with_label_values(&[last.centre.key()]).inc();
                    if FAILED_CALLS.allows() {
                        tracing::error!(call = %record.id, "no centre took a call");
                    }
                }
            }
            _ => {}
        }
        if matches!(snapshot.milestone, Milestone::Offered | Milestone::Answered | Milestone::Ended) {
            self.memory.note_routes(record);
        }
        // A call is counted when it is answered. A message has only its end.
        let was_counted = record.answered.is_some() && record.kind == Kind::Call;
        if snapshot.milestone == Milestone::Answered
            || (snapshot.milestone == Milestone::Ended && !was_counted)
        {
            self.memory.count(record);
        }
        tracing::debug!(call = %record.id, outcome = record.outcome.as_str(), "{:?}", snapshot.milestone);
        if self.log.is_enabled() && !record.observed {
            let ids = log_ids(record);
            for event in events_of(record, snapshot.milestone) {
                self.log.write(Some(&ids), event);
            }
        }
        self.recorder.submit(snapshot);
    }

    pub fn found(&self, centre: &SipUri, finding: &Finding) {
        let (ok, result) = match finding {
            Finding::Reachable => (true, "reachable"),
            Finding::Unreachable(_) => (false, "unreachable"),
            Finding::Reported(_) | Finding::Lapsed(_) => return,
        };
        self.memory
            .note_probe(centre, LastResult { at: Timestamp::now(), by: "probe", ok, result: result.into() });
    }

    pub fn tested(&self, call: &TestCall, result: Result<(), Failure>) {
        let (target, service) = (call.target(), call.service());
        let outcome = match result {
            Ok(()) => "answered",
            Err(Failure::Refused(_)) => "refused",
            Err(_) => "unanswered",
        };
        self.metrics.test_calls.with_label_values(&[target.as_str(), service.as_str(), outcome]).inc();
        self.metrics
            .test_call_ok
            .with_label_values(&[target.as_str(), service.as_str()])
            .set(result.is_ok().into());
        let (ok, result) = (result.is_ok(), result.map_or_else(Failure::describe, |()| outcome.to_owned()));
        if !ok && FAILED_TESTS.allows() {
            tracing::warn!(%target, result, "a test call failed");
        }
        self.memory.note_test(
            target,
            service.as_str(),
            LastResult { at: Timestamp::now(), by: "test", ok, result },
        );
    }

    pub fn own_state(&self, state: OwnState) {
        let (state, reason) = state.describe();
        tracing::info!(state, reason, "this element's state has changed");
        Event::own_state(&self.element, state, reason)
            .into_iter()
            .for_each(|event| self.log.write(None, event));
    }

    fn offered(&self, record: &Record, failed: Option<&Attempt>, latest: &Attempt) {
        let metrics = &self.metrics;
        metrics.routes.with_label_values(&[latest.centre.key()]).inc();
        // A centre may refuse tests and still take every call, and these two raise alerts.
        let is_real = record.kind != Kind::Test;
        metrics.default_routed.inc_by((latest.default && is_real).into());
        match failed {
            Some(_) if !is_real => {}
            Some(failed) => metrics.failed_routes.with_label_values(&[failed.centre.key()]).inc(),
            None => {
                let source = record.location.as_ref().map_or("none", |location| &location.source);
                metrics.locations.with_label_values(&[source]).inc();
                metrics.routing_time.observe(latest.at.duration_since(record.started).as_secs_f64());
            }
        }
        if let Some(inbox) = self.inboxes.get(latest.centre.key()).filter(|_| !record.caller.withheld) {
            self.push(record, inbox);
        }
    }

    fn push(&self, record: &Record, inbox: &Inbox) {
        let Ok(permit) = Arc::clone(&inbox.room).try_acquire_owned() else {
            return self.metrics.pushes.with_label_values(&["dropped"]).inc();
        };
        let (url, id, report) = (inbox.url.clone(), record.id.to_string(), country::report(record));
        let (client, metrics) = (self.client.clone(), Arc::clone(&self.metrics));
        self.workers.spawn(async move {
            let (_permit, headers) = (permit, [("Bluelight-Call", id.as_str())]);
            for pause in PUSH_PAUSES {
                tokio::time::sleep(pause).await;
                let sent = client
                    .post(&url, country::REPORT_TYPE, report.clone().into_bytes(), &headers, PUSH_LIMITS)
                    .await;
                if sent.is_ok_and(|response| (200..300).contains(&response.status)) {
                    return metrics.pushes.with_label_values(&["delivered"]).inc();
                }
            }
            if FAILED_PUSHES.allows() {
                tracing::warn!(call = %id, host = url.host(), "a centre did not take a call's location");
            }
            metrics.pushes.with_label_values(&["failed"]).inc();
        });
    }

    pub fn traced(&self, Traced { call, direction, content, text, .. }: Traced) {
        let message = content.as_ref().map(|(bytes, peer)| (&bytes[..], *peer));
        self.log.write(Some(&call), Entry::sip_message(direction, message));
        if let Some(text) = text {
            self.log.write(Some(&call), Entry::text_message(direction, text));
        }
    }

    pub fn malformed(&self, bytes: &[u8], flow: &Flow) {
        self.metrics.malformed.inc();
        if self.log.is_enabled() && MALFORMED.allows() {
            let text = String::from_utf8_lossy(&bytes[..bytes.len().min(1024)]).into_owned();
            let (ip_address, explanation) = (flow.peer.ip().to_string(), NotSip.to_string());
            self.log.write(None, Event::MalformedMessage { text, ip_address, explanation });
        }
    }
}

fn events_of(record: &Record, milestone: Milestone) -> Vec<Event> {
    let direction = if record.kind == Kind::Callback { Direction::Outgoing } else { Direction::Incoming };
    let target = || record.centre.as_ref().map(ToString::to_string);
    let change = |state, reason: Option<&str>| Event::CallStateChange {
        state,
        direction,
        target: target(),
        reason: reason.map(str::to_owned),
    };
    match milestone {
        Milestone::Started => {
            let call_type = if record.kind == Kind::Test { "test" } else { "emergency" };
            let from =
                if record.caller.withheld { "sip:anonymous@anonymous.invalid" } else { &record.caller.uri };
            let (call_type, from, to) = (call_type.to_owned(), from.to_owned(), record.service.to_string());
            vec![Event::CallStart { direction, call_type, from, to }, change(CallState::Begin, None)]
        }
        Milestone::Alerting => vec![change(CallState::Alerting, None)],
        Milestone::Answered => vec![change(CallState::Answered, None)],
        Milestone::Held => vec![change(CallState::Hold, Some("the caller hung up"))],
        Milestone::Resumed => vec![change(CallState::Answered, Some("the caller is back"))],
        Milestone::Ended => {
            let state = if record.outcome == Outcome::Abandoned { CallState::Cancel } else { CallState::End };
            vec![change(state, Some(record.outcome.as_str())), Event::CallEnd { direction }]
        }
        Milestone::Offered | Milestone::Changed => Vec::new(),
    }
}
