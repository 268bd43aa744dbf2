//! The control process's Prometheus metrics. No label takes its value from a caller.

use std::sync::atomic::AtomicU64;

use bluelight_cluster::{Lag, Node};
use bluelight_policy::Counts;
use bluelight_records::Backlog;
use bluelight_relay::Census;
use parking_lot::Mutex;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

use crate::centres::Centres;
use crate::status::Wire;

/// Declares each metric once: its field, its type, its name after `bluelight_`, any labels, and its help.
macro_rules! metrics {
    ($($field:ident: $kind:ident $name:literal $([$($label:literal),*])? $help:literal,)*) => {
        pub(crate) struct Metrics {
            registry: Registry,
            /// The latest from the fast path, which publishes its own metrics.
            pub wire: Mutex<Wire>,
            /// Rises for as long as the relay's thread runs.
            pub beats: AtomicU64,
            /// One scrape at a time refills the centres' series.
            scraping: Mutex<()>,
            pub routing_time: Histogram,
            $(pub $field: $kind,)*
        }

        impl Metrics {
            fn register(routing_time: Histogram) -> prometheus::Result<Self> {
                let (registry, wire, beats, scraping): (Registry, _, _, _) = Default::default();
                registry.register(Box::new(routing_time.clone()))?;
                $(let $field = metrics!(@new $kind, Opts::new($name, $help).namespace("bluelight") $(, [$($label),*])?)?;
                registry.register(Box::new($field.clone()))?;)*
                Ok(Self { registry, wire, beats, scraping, routing_time, $($field),* })
            }
        }
    };
    (@new $kind:ident, $options:expr) => { $kind::with_opts($options) };
    (@new $kind:ident, $options:expr, $labels:expr) => { $kind::new($options, &$labels) };
}

metrics! {
    calls: IntCounterVec "calls_total" ["kind"] "Calls that arrived",
    outcomes: IntCounterVec "calls_ended_total" ["kind", "outcome"] "Calls that ended",
    routes: IntCounterVec "routes_total" ["centre"] "Calls offered to each centre",
    failed_routes: IntCounterVec "route_failures_total" ["centre"] "Offers that a centre didn't take",
    default_routed: IntCounter "default_routed_calls_total" "Calls offered to the default route",
    locations: IntCounterVec "locations_total" ["source"] "Calls by where their location came from",
    refused: IntCounterVec "refused_requests_total" ["status"] "Requests that the relay refused or declined",
    malformed: IntCounter "malformed_messages_total" "Messages to the relay that were not SIP",
    handed_off: IntCounterVec "handoff_messages_total" ["result"] "Messages from the fast path",
    workers: IntGauge "handoff_workers" "Fast-path workers connected",
    shedding: IntGauge "handoff_shedding" "1 while a fast-path worker reports dropping ordinary traffic",
    queued: IntGauge "calls_queued" "Calls that wait their turn for a centre",
    active: IntGauge "calls_active" "Calls in progress",
    held: IntGauge "calls_held" "Calls whose caller has hung up and whose connection is kept",
    pending: IntGauge "pending_requests" "Requests that await their final response",
    windows: IntGauge "callback_windows" "Open call-back windows",
    pushes: IntCounterVec "location_pushes_total" ["result"] "Locations sent to centres over HTTP",
    test_calls: IntCounterVec "test_calls_total" ["target", "service", "outcome"] "Scheduled test calls",
    test_call_ok: IntGaugeVec "test_call_ok" ["target", "service"] "1 if the last scheduled test call was answered",
    lost_requests: IntCounter "lost_requests_total" "LoST requests served",
    tables_loaded: IntGauge "tables_loaded_timestamp_seconds" "When the routing tables in force were loaded",
    reload_failing: IntGauge "reload_failing" "1 while a changed table or policy is being refused",
    certificates_expire: IntGaugeVec "certificate_expiry_timestamp_seconds" ["key"]
        "When the certificate or the authorities in force expire",
    certificates_refused: IntCounter "client_certificates_refused_total"
        "Clients that showed a bad certificate, or none where one is required",
    records_failing: IntGauge "records_failing" "1 while records can't be stored, or are stored late",
    records_waiting: IntGauge "records_waiting" "Records not stored yet",
    records_dropped: IntCounter "records_dropped_total" "Changes to records that were lost for lack of room",
    database_failing: IntGauge "database_failing" "1 while the cluster's database can't be used, or is slow",
    database_waiting: IntGauge "database_waiting" "Changes to records that are not in the cluster's database yet",
    nodes_up: IntGauge "cluster_nodes_up" "Nodes that report to the cluster's database, as this one last heard",
    centre_states: IntGaugeVec "centre_state" ["centre", "kind", "state"]
        "1 for the present value of each kind of a centre's state",
    centres_available: IntGaugeVec "centre_available" ["centre"] "0 while calls pass a centre over",
    events_dropped: IntCounter "log_events_dropped_total" "Log events that were lost for lack of room",
    events_spooled: IntGauge "log_events_spooled_bytes" "Log events that wait for the logging service",
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let help = "From a call's arrival to its first offer to a centre";
        let time = HistogramOpts::new("bluelight_routing_duration_seconds", help);
        let metrics = Self::register(Histogram::with_opts(
            time.buckets(vec![0.001, 0.005, 0.025, 0.1, 0.5, 2.0, 8.0]),
        )?)?;
        // A series that first appears at 1 shows no increase.
        for result in ["taken", "declined", "late", "observed"] {
            metrics.handed_off.with_label_values(&[result]);
        }
        Ok(metrics)
    }

    pub fn count(&self, census: Census) {
        let Census { calls, held, pending, windows } = census;
        for (gauge, value) in
            [(&self.active, calls), (&self.held, held), (&self.pending, pending), (&self.windows, windows)]
        {
            gauge.set(value as i64);
        }
    }

    pub fn note_cluster(&self, lag: &Lag, nodes: &[Node]) {
        self.database_failing.set(lag.alarm.is_some().into());
        self.database_waiting.set(lag.waiting as i64);
        self.nodes_up.set(nodes.iter().filter(|node| node.is_up).count() as i64);
    }

    /// The text format.
    pub fn render(&self, centres: &Centres, counts: Counts, records: Backlog) -> String {
        let _scraping = self.scraping.lock();
        self.records_dropped.inc_by(records.dropped.saturating_sub(self.records_dropped.get()));
        self.records_waiting.set(records.waiting as i64);
        self.records_failing.set(records.alarm.is_some().into());
        self.events_dropped.inc_by(counts.dropped.saturating_sub(self.events_dropped.get()));
        self.events_spooled.set(counts.spooled_bytes as i64);
        self.centre_states.reset();
        self.centres_available.reset();
        for (key, route) in centres.known.load().iter() {
            let state = centres.states.read().get(&route.uri);
            self.centres_available.with_label_values(&[key]).set(state.obstacle().is_none().into());
            for (kind, value) in [
                ("service", &state.service_state),
                ("element", &state.element_state),
                ("queue", &state.queue_state),
                ("security_posture", &state.security_posture),
            ] {
                self.centre_states.with_label_values(&[key, kind, value]).set(1);
            }
        }
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
