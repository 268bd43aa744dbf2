//! The control process's Prometheus metrics. No label takes its value from a caller.

use std::sync::atomic::AtomicU64;

use bluelight_classifier::handoff::Report;
use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

use crate::planner::Planner;
use crate::relay::Census;

pub(crate) struct Metrics {
    registry: Registry,
    /// The latest counts of each fast-path worker, which publishes its own metrics.
    pub reports: Mutex<Vec<Report>>,
    /// Rises for as long as the relay's thread runs.
    pub beats: AtomicU64,
    pub calls: IntCounterVec,
    pub outcomes: IntCounterVec,
    pub routes: IntCounterVec,
    pub failed_routes: IntCounterVec,
    pub default_routed: IntCounter,
    pub locations: IntCounterVec,
    pub routing_time: Histogram,
    pub refused: IntCounterVec,
    pub malformed: IntCounter,
    pub handed_off: IntCounterVec,
    pub workers: IntGauge,
    pub shedding: IntGauge,
    pub queued: IntGauge,
    pub pushes: IntCounterVec,
    pub lost_requests: IntCounter,
    pub tables_loaded: IntGauge,
    pub reload_failing: IntGauge,
    pub records_failing: IntGauge,
    pub records_waiting: IntGauge,
    pub records_dropped: IntCounter,
    centre_states: IntGaugeVec,
    centres_available: IntGaugeVec,
    events_dropped: IntCounter,
    events_spooled: IntGauge,
    /// One scrape at a time refills the centres' series.
    scraping: Mutex<()>,
    active: IntGauge,
    held: IntGauge,
    pending: IntGauge,
    windows: IntGauge,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        fn add<C: Collector + Clone + 'static>(
            registry: &Registry,
            made: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            made.and_then(|collector| registry.register(Box::new(collector.clone())).map(|()| collector))
        }
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("bluelight");
        let counter = |name, help| add(&registry, IntCounter::with_opts(opts(name, help)));
        let counters =
            |name, labels: &[&str], help| add(&registry, IntCounterVec::new(opts(name, help), labels));
        let gauge = |name, help| add(&registry, IntGauge::with_opts(opts(name, help)));
        let time = opts("routing_duration_seconds", "From a call's arrival to its first offer to a centre");
        let time = HistogramOpts::from(time).buckets(vec![0.001, 0.005, 0.025, 0.1, 0.5, 2.0, 8.0]);
        let states = opts("centre_state", "1 for the present value of each kind of a centre's state");
        let handed_off = counters("handoff_messages_total", &["result"], "Messages from the fast path")?;
        // A series that first appears at 1 shows no increase.
        ["taken", "declined", "late", "observed"]
            .iter()
            .for_each(|it| drop(handed_off.with_label_values(&[it])));
        Ok(Self {
            calls: counters("calls_total", &["kind"], "Calls that arrived")?,
            outcomes: counters("calls_ended_total", &["kind", "outcome"], "Calls that ended")?,
            routes: counters("routes_total", &["centre"], "Calls offered to each centre")?,
            failed_routes: counters("route_failures_total", &["centre"], "Offers that a centre didn't take")?,
            default_routed: counter("default_routed_calls_total", "Calls offered to the default route")?,
            locations: counters("locations_total", &["source"], "Calls by where their location came from")?,
            routing_time: add(&registry, Histogram::with_opts(time))?,
            refused: counters(
                "refused_requests_total",
                &["status"],
                "Requests that the relay refused or declined",
            )?,
            malformed: counter("malformed_messages_total", "Messages to the relay that were not SIP")?,
            handed_off,
            workers: gauge("handoff_workers", "Fast-path workers connected")?,
            shedding: gauge(
                "handoff_shedding",
                "1 while a fast-path worker reports dropping ordinary traffic",
            )?,
            queued: gauge("calls_queued", "Calls that wait their turn for a centre")?,
            pushes: counters("location_pushes_total", &["result"], "Locations sent to centres over HTTP")?,
            lost_requests: counter("lost_requests_total", "LoST requests served")?,
            tables_loaded: gauge(
                "tables_loaded_timestamp_seconds",
                "When the routing tables in force were loaded",
            )?,
            reload_failing: gauge("reload_failing", "1 while a changed table or policy is being refused")?,
            records_failing: gauge("records_failing", "1 while records can't be stored, or are stored late")?,
            records_waiting: gauge("records_waiting", "Records not stored yet")?,
            records_dropped: counter(
                "records_dropped_total",
                "Changes to records that were lost for lack of room",
            )?,
            centre_states: add(&registry, IntGaugeVec::new(states, &["centre", "kind", "state"]))?,
            centres_available: add(
                &registry,
                IntGaugeVec::new(opts("centre_available", "0 while calls pass a centre over"), &["centre"]),
            )?,
            events_dropped: counter(
                "log_events_dropped_total",
                "Log events that were lost for lack of room",
            )?,
            events_spooled: gauge(
                "log_events_spooled_bytes",
                "Log events that wait for the logging service",
            )?,
            scraping: Mutex::default(),
            active: gauge("calls_active", "Calls in progress")?,
            held: gauge("calls_held", "Calls whose caller has hung up and whose connection is kept")?,
            pending: gauge("pending_requests", "Requests that await their final response")?,
            windows: gauge("callback_windows", "Open call-back windows")?,
            reports: Mutex::default(),
            beats: AtomicU64::default(),
            registry,
        })
    }

    pub fn count(&self, census: Census) {
        let Census { calls, held, pending, windows } = census;
        for (gauge, value) in
            [(&self.active, calls), (&self.held, held), (&self.pending, pending), (&self.windows, windows)]
        {
            gauge.set(value as i64);
        }
    }

    /// The text format.
    pub fn render(&self, planner: &Planner) -> String {
        let (_scraping, counts) = (self.scraping.lock(), planner.log.counts());
        self.events_dropped.inc_by(counts.dropped.saturating_sub(self.events_dropped.get()));
        self.events_spooled.set(counts.spooled_bytes as i64);
        self.centre_states.reset();
        self.centres_available.reset();
        for (key, route) in planner.centres.known.load().iter() {
            let state = planner.centres.states.read().get(&route.uri);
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
