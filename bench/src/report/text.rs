//! A report in words and tables, which the terminal and the page share.

use std::fmt;

use super::{Report, Results, Table, grouped, milliseconds, percent};
use crate::measure::{Bound, Classes, Counts, Finding, Latency, Run, Search};
use crate::traffic::Category;

/// A lag that would show in the latencies.
const NOTABLE_LAG_MS: f64 = 10.0;

impl Report {
    /// The main results, a sentence each.
    pub(super) fn findings(&self) -> Vec<String> {
        match &self.results {
            Results::Run(run) => self.findings_of(run),
            Results::Search { search } => vec![
                format!("Highest rate with no emergency loss: {}.", describe(search.no_emergency_loss)),
                format!("Highest rate with no loss at all: {}.", describe(search.no_loss)),
            ],
        }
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
                "The sender fell up to {} behind its schedule; the latencies include that.",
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

    /// The classes of a run, or the trials of a search.
    pub(super) fn table(&self) -> Option<Table> {
        match &self.results {
            Results::Run(run) => run.receiving.map(|_| classes(&run.classes)),
            Results::Search { search } => Some(trials(search)),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Descriptions and file names come from outside, and must not drive the terminal.
        let plain = |text: &str| text.replace(char::is_control, " ");
        writeln!(f, "{}\n{}\n", plain(&self.traffic), plain(&self.path))?;
        if let Some(table) = self.table() {
            writeln!(f, "{table}")?;
        }
        self.findings().iter().chain(&self.warnings()).try_for_each(|line| writeln!(f, "{line}"))?;
        self.thresholds.iter().try_for_each(|check| writeln!(f, "{check}"))
    }
}

fn classes(classes: &Classes) -> Table {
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
    ]);
    for (category, counts) in classes {
        let Counts { offered, delivered, lost, reordered, marked, latency_ms, .. } = *counts;
        let delays =
            latency_ms.map(|Latency { p50, p99, p99_9, max }| [p50, p99, p99_9, max].map(milliseconds));
        let mut row = vec![category.to_string()];
        row.extend([offered, delivered, lost].map(grouped));
        row.extend([percent(lost, offered), grouped(reordered), grouped(marked)]);
        row.extend(delays.unwrap_or(["-"; 4].map(str::to_owned)));
        table.row(row);
    }
    table
}

fn trials(search: &Search) -> Table {
    let mut table =
        Table::new(["trial", "frames/s", "emergency loss", "emergency p99", "all loss", "dropped by tester"]);
    for (number, trial) in (1..).zip(&search.trials) {
        let loss = |matters: fn(Category) -> bool| {
            let rows = trial.classes.iter().filter(|(category, _)| matters(**category)).map(|(_, row)| row);
            percent(rows.clone().map(|row| row.lost).sum(), rows.map(|row| row.offered).sum())
        };
        let latency = trial.classes.get(&Category::Emergency).and_then(|counts| counts.latency_ms);
        table.row([
            grouped(number),
            rate(trial.offered_pps),
            loss(Category::is_emergency),
            latency.map_or("-".to_owned(), |latency| milliseconds(latency.p99)),
            loss(|_| true),
            grouped(trial.tester_dropped),
        ]);
    }
    table
}

fn describe(finding: Finding) -> String {
    match (finding.pps.map(rate), finding.limited_by) {
        (Some(pps), Bound::Device | Bound::Traffic) => format!("{pps} frames/s"),
        (Some(pps), Bound::Tester) => format!("at least {pps} frames/s, which is the tester's own limit"),
        (Some(pps), Bound::Ceiling) => format!("at least {pps} frames/s, the highest that was asked for"),
        (None, Bound::Traffic) => "unknown, since the traffic holds no such frames".to_owned(),
        (None, Bound::Tester) => "unknown, since the tester itself dropped frames at every rate".to_owned(),
        (None, _) => "none, since every trial that held such frames lost some".to_owned(),
    }
}

fn rate(pps: f64) -> String {
    if pps < 100.0 { format!("{pps:.1}") } else { grouped(pps.round() as u64) }
}
