//! What each node reports of itself, and the status of all of them together.

use std::collections::BTreeMap;
use std::net::IpAddr;

use bluelight_classifier::handoff::HeavySender;
use bluelight_cluster::Node;
use jiff::Timestamp;
use prometheus::core::Collector;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::services::Services;
use crate::metrics::Metrics;
use crate::status::{Tally, Wire};

const SENDERS_SHOWN: usize = 10;

/// The `calls` member of the status.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
struct Calls {
    ended: BTreeMap<String, u64>,
    default_routed: u64,
    in_progress: i64,
    held: i64,
}

impl Calls {
    fn of(metrics: &Metrics) -> Self {
        let mut ended = BTreeMap::new();
        for metric in metrics.outcomes.collect().iter().flat_map(|family| family.get_metric()) {
            for outcome in metric.get_label().iter().filter(|pair| pair.name() == "outcome") {
                *ended.entry(outcome.value().to_owned()).or_default() +=
                    metric.get_counter().get_value() as u64;
            }
        }
        let Metrics { default_routed, active, held, .. } = metrics;
        Self { ended, default_routed: default_routed.get(), in_progress: active.get(), held: held.get() }
    }

    fn add(&mut self, other: &Self) {
        for (outcome, count) in &other.ended {
            let sum = self.ended.entry(outcome.clone()).or_default();
            *sum = sum.saturating_add(*count);
        }
        self.default_routed = self.default_routed.saturating_add(other.default_routed);
        self.in_progress = self.in_progress.saturating_add(other.in_progress);
        self.held = self.held.saturating_add(other.held);
    }
}

/// Nodes of different releases read each other's, so a field may be added but never changed.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct NodeReport {
    name: String,
    version: String,
    wire: String,
    alarms: Vec<String>,
    calls: Calls,
    tally: Tally,
    senders: Vec<(IpAddr, u32)>,
}

impl NodeReport {
    pub fn of(services: &Services) -> Self {
        let wire = services.metrics.wire.lock().clone();
        let state = match (wire.is_serving() && !wire.is_tap, wire.is_shedding) {
            (true, false) => "protected",
            (true, true) => "congested",
            (false, _) => "unprotected",
        };
        Self {
            name: services.node.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            wire: state.into(),
            alarms: services.alarms().into_keys().map(String::from).collect(),
            calls: Calls::of(&services.metrics),
            tally: services.memory.tally(),
            senders: rates_of(&wire),
        }
    }
}

fn rates_of(wire: &Wire) -> Vec<(IpAddr, u32)> {
    wire.senders.iter().map(|sender| (sender.address, sender.messages_per_second)).collect()
}

/// Each node of the cluster, with whether it is `up`, `down` or `unknown`, and its latest report.
fn reports(services: &Services) -> Vec<(Node, &'static str, NodeReport)> {
    let Some(cluster) = &services.cluster else { return Vec::new() };
    let is_in_touch = cluster.is_in_touch();
    let read = |node: Node| {
        if node.is_this {
            return (Node { seen: Timestamp::now(), ..node }, "up", NodeReport::of(services));
        }
        let (state, report) = (if node.is_up { "up" } else { "down" }, NodeReport::deserialize(&node.report));
        (node, if is_in_touch { state } else { "unknown" }, report.unwrap_or_default())
    };
    cluster.nodes().into_iter().map(read).collect()
}

/// Fills in `calls`. In a cluster, it lists the nodes, and makes `calls` and `emergency` those of all of them.
pub(super) fn add_to(status: &mut Value, services: &Services) {
    let (mut calls, mut tally, mut listed) =
        (Calls::of(&services.metrics), services.memory.tally(), Vec::new());
    for (node, state, report) in reports(services) {
        // A call that failed on a node still counts after that node has gone.
        if !node.is_this {
            tally.add(&report.tally);
        }
        if !node.is_this && state == "up" {
            calls.add(&report.calls);
        }
        let NodeReport { name, version, wire, alarms, calls, .. } = report;
        listed.push(json!({
            "id": node.id, "name": name, "version": version, "this_node": node.is_this, "state": state,
            "seen": node.seen, "wire": wire, "in_progress": calls.in_progress, "held": calls.held, "alarms": alarms,
        }));
    }
    status["calls"] = json!(calls);
    if services.cluster.is_some() {
        (status["emergency"], status["nodes"]) = (json!(tally.verdict(Timestamp::now())), listed.into());
    }
}

/// The heaviest senders on all the nodes' wires together.
pub(super) fn heaviest_senders(services: &Services) -> Vec<Value> {
    let own = rates_of(&services.metrics.wire.lock());
    let others = reports(services).into_iter().filter(|(node, state, _)| !node.is_this && *state == "up");
    let mut rates = BTreeMap::<IpAddr, u32>::new();
    for (address, rate) in others.flat_map(|(.., report)| report.senders).chain(own) {
        let sum = rates.entry(address).or_default();
        *sum = sum.saturating_add(rate);
    }
    let mut senders = rates
        .into_iter()
        .map(|(address, messages_per_second)| HeavySender { address, messages_per_second })
        .collect::<Vec<_>>();
    senders.sort_by_key(|sender| std::cmp::Reverse(sender.messages_per_second));
    senders.truncate(SENDERS_SHOWN);
    Wire { senders, ..Wire::default() }.senders()
}
