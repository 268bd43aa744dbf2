//! The words and tables of a test that counts frames.

use std::fmt;

use super::table::rate;
use super::{
    FrameReport, Layout, Presentable, Report, Results, Table, frame_plots, grouped, milliseconds, percent,
};
use crate::measure::{Classes, Counts, DeviceDelays, Latency, Run, Search, Tried};
use crate::traffic::Category;

/// A lag that would show in the latencies.
pub(super) const NOTABLE_LAG_MS: f64 = 10.0;

impl Presentable for FrameReport {
    fn layout(&self) -> Layout {
        self.report.layout(&self.device_latency_ms, self.interrupted)
    }
}

impl Report {
    /// The whole page.
    pub fn html(&self) -> String {
        self.layout(&DeviceDelays::new(), false).html()
    }

    fn layout(&self, in_device: &DeviceDelays, is_interrupted: bool) -> Layout {
        let mut layout = Layout {
            title: self.traffic.clone(),
            subtitle: self.path.clone(),
            warnings: self.warnings(),
            verdicts: self.thresholds.iter().map(Into::into).collect(),
            plots: frame_plots::of(&self.results),
            footnote: "Counts are of frames. Latency runs from the time when a frame was due to its arrival, for the \
                       frames that arrived. The device's own part runs from the time when it left.",
            ..Layout::default()
        };
        match &self.results {
            Results::Run(run) => {
                layout.tables.extend(run.receiving.map(|_| classes(&run.classes, in_device)));
                (layout.headlines, layout.findings) = (headlines(run), self.findings_of(run));
                layout.seconds = run.sending.seconds;
            }
            Results::Search { search } => {
                layout.tables.push(trials(search));
                layout.add_findings([search.no_emergency_loss, search.no_loss], "frames", is_interrupted);
            }
        }
        layout
    }

    fn findings_of(&self, run: &Run) -> Vec<String> {
        let sending = &run.sending;
        let mut findings = vec![format!(
            "Sent {} frames in {:.2} s through {}: {} frames/s, {:.1} Mbit/s.",
            grouped(sending.frames),
            sending.seconds,
            self.driver,
            rate(sending.pps),
            sending.mbps,
        )];
        if let Some(receiving) = run.receiving {
            let (device, tester) = (receiving.lost_by_device, sending.dropped + receiving.dropped);
            findings.push(format!(
                "The device lost {}; the tester dropped {}.",
                grouped(device),
                grouped(tester)
            ));
        }
        findings
    }

    /// What the reader must know before trusting the figures.
    pub fn warnings(&self) -> Vec<String> {
        let Results::Run(run) = &self.results else { return Vec::new() };
        let (sending, mut warnings) = (&run.sending, Vec::new());
        if sending.interrupted {
            warnings.push("The run was interrupted: these are the figures so far.".to_owned());
        }
        match sending.asked_pps {
            Some(asked) if !sending.rate_reached => warnings.push(format!(
                "The tester could not reach the rate asked for: it sent {} of {} frames/s.",
                rate(sending.pps),
                rate(asked),
            )),
            _ if sending.worst_lag_ms > NOTABLE_LAG_MS && run.receiving.is_some() => warnings.push(format!(
                "The sender fell up to {} behind its schedule; the latencies include that, and the device's own don't.",
                milliseconds(sending.worst_lag_ms),
            )),
            _ => {}
        }
        let receiver_dropped = run.receiving.map_or(0, |receiving| receiving.dropped);
        for (count, fate) in [
            (sending.skipped, "were left out, being too long or too short for the interface"),
            (sending.dropped, "were dropped by the sending interface, not by the device"),
            (receiver_dropped, "were dropped by the tester's receiver, not by the device"),
        ] {
            warnings.extend((count > 0).then(|| format!("{} frames {fate}.", grouped(count))));
        }
        if !run.classes.is_empty() && run.classes.values().all(|counts| counts.delivered == 0) {
            warnings.push(
                "Nothing that was sent arrived. A router needs --destination-mac, and a proxy or a NAT \
                 needs --match sip."
                    .to_owned(),
            );
        }
        warnings
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.layout(&DeviceDelays::new(), false).fmt(f)
    }
}

fn headlines(run: &Run) -> Vec<(String, String)> {
    let mut headlines = Vec::new();
    if let Some(counts) = run.classes.get(&Category::Emergency) {
        headlines
            .push((percent(counts.delivered, counts.offered), "of emergency signalling delivered".into()));
        headlines
            .extend(counts.latency_ms.map(|latency| (milliseconds(latency.p99), "its latency, p99".into())));
    }
    if let Some(counts) = run.classes.get(&Category::Normal) {
        headlines.push((percent(counts.delivered, counts.offered), "of normal signalling delivered".into()));
    }
    let peak = run.by_load.last().map_or(run.sending.pps, |level| level.offered_pps);
    headlines.push((grouped(peak.round() as u64), "frames/s offered at the peak".into()));
    headlines
}

fn classes(classes: &Classes, in_device: &DeviceDelays) -> Table {
    let mut table = Table::new([
        "class",
        "offered",
        "delivered",
        "lost",
        "loss",
        "reordered",
        "marked",
        "p50",
        "p99",
        "p99.9",
        "max",
        "device p99",
    ]);
    for (category, counts) in classes {
        let Counts { offered, delivered, lost, reordered, marked, latency_ms, .. } = *counts;
        let delays =
            latency_ms.map(|Latency { p50, p99, p99_9, max }| [p50, p99, p99_9, max].map(milliseconds));
        let mut row = vec![category.to_string()];
        row.extend([offered, delivered, lost].map(grouped));
        row.extend([percent(lost, offered), grouped(reordered), grouped(marked)]);
        row.extend(delays.unwrap_or(["-"; 4].map(str::to_owned)));
        row.push(in_device.get(category).map_or("-".to_owned(), |delay| milliseconds(delay.p99)));
        table.row(row);
    }
    table
}

fn trials(search: &Search) -> Table {
    let mut table =
        Table::new(["trial", "frames/s", "emergency loss", "emergency p99", "all loss", "dropped by tester"]);
    for (number, trial) in (1..).zip(&search.trials) {
        let loss = |of_emergencies| {
            let (offered, lost) = trial.losses(of_emergencies);
            percent(lost, offered)
        };
        let latency = trial.classes.get(&Category::Emergency).and_then(|counts| counts.latency_ms);
        table.row([
            grouped(number),
            rate(trial.offered_pps),
            loss(true),
            latency.map_or("-".to_owned(), |latency| milliseconds(latency.p99)),
            loss(false),
            grouped(trial.tester_dropped),
        ]);
    }
    table
}
