//! The body of `GET /api/v1/status`. None of it is about a caller, so it needs no credentials.

use bluelight_classifier::Class;
use bluelight_classifier::handoff::{HeavySender, Report};
use jiff::Timestamp;
use serde_json::{Map, Value, json};

use super::Memory;

/// What the fast path says of itself.
#[derive(Clone, Debug, Default)]
pub struct Wire {
    /// The counts of each worker that is serving.
    pub reports: Vec<Report>,
    /// Whether ordinary traffic is being shed.
    pub is_shedding: bool,
    /// Whether it only watches a mirror port.
    pub is_tap: bool,
    /// The heaviest senders.
    pub senders: Vec<HeavySender>,
}

impl Wire {
    fn total(&self, class: Class, part: fn(&Report) -> &[u64]) -> u64 {
        self.reports.iter().map(|report| part(report)[class.index()]).sum()
    }

    /// Whether every worker is reporting.
    pub fn is_serving(&self) -> bool {
        !self.reports.is_empty()
            && self.reports.iter().all(|report| report.workers as usize <= self.reports.len())
    }

    /// The emergency messages that were shed. A tap sheds none, though it counts what a limit would.
    pub fn shed_emergencies(&self) -> u64 {
        if self.is_tap { 0 } else { self.total(Class::Emergency, |it| &it.shed) }
    }

    /// The `wire` member of `GET /api/v1/senders`.
    pub fn senders(&self) -> Vec<Value> {
        self.senders
            .iter()
            .map(|it| json!({ "address": it.address, "messages_per_second": it.messages_per_second }))
            .collect()
    }
}

/// All that a fast path can say by itself. The control process fills in the members about routing.
pub fn summary(node: &str, wire: &Wire, memory: &Memory) -> Value {
    let totals = |class: Class| {
        let sum = |part| wire.total(class, part);
        let (forwarded, diverted, shed) =
            (sum(|it| &it.forwarded), sum(|it| &it.diverted), sum(|it| &it.shed));
        (class.name().to_owned(), json!({ "forwarded": forwarded, "diverted": diverted, "shed": shed }))
    };
    let test =
        |((target, service), last)| json!({ "target": target, "service": service, "last_result": last });
    json!({
        "node": node,
        "version": env!("CARGO_PKG_VERSION"),
        "process": "run",
        "protected": wire.is_serving() && !wire.is_tap,
        "tap": wire.is_tap,
        "congested": wire.is_shedding,
        "workers": wire.reports.len(),
        "limit": wire.reports.first().map(|report| report.limit).filter(|&limit| limit > 0),
        "messages": Class::ALL.into_iter().map(totals).collect::<Map<_, _>>(),
        "emergency": memory.verdict(Timestamp::now()),
        "test_calls": memory.tests().into_iter().map(test).collect::<Vec<_>>(),
        "calls": { "ended": {}, "default_routed": 0, "in_progress": 0, "held": 0 },
        "centres": [],
        "nodes": [],
        "alarms": [],
        "alarm_causes": {},
        "tables_loaded": 0,
    })
}
