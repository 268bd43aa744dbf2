//! The results of a test that makes whole calls.

use std::cmp::Reverse;
use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::json;

use super::frames::NOTABLE_LAG_MS;
use super::plot::{Plot, Point, Scale, lines, over_time, section};
use super::table::rate;
use super::{Check, Layout, Presentable, Report, Table, grouped, milliseconds, percent};
use crate::calls::{
    AudioCounts, CallClass, CallCounts, CallRun, CallsByClass, Dialling, Failures, FarEndCounts, Numbers,
};
use crate::measure::{Finding, Found, Latency, Tried};

/// The table shows this many of each class's answerers. The JSON has all.
const ANSWERERS_SHOWN: usize = 10;

/// Everything that a test of whole calls found. Its JSON form only gains fields while `version` stays the same.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct CallReport {
    /// The version of the JSON form.
    pub version: u32,
    /// The calls, in words.
    pub traffic: String,
    /// Where they went, in words.
    pub path: String,
    /// Whether emergency calls dialled real numbers, and not the test URN.
    pub real_numbers: bool,
    /// A single run, or a search.
    #[serde(flatten)]
    pub results: CallResults,
    /// What reached our own far end, if there was one.
    pub far_end: Option<FarEndCounts>,
    /// The thresholds that were set, and how the run did.
    pub thresholds: Vec<Check>,
    /// Whether a signal ended the test.
    pub interrupted: bool,
}

/// What kind of test it was.
#[derive(Debug, Serialize)]
#[serde(untagged)]
pub enum CallResults {
    /// One run.
    Run(CallRun),
    /// A search over many.
    Search {
        /// What it found.
        #[serde(serialize_with = "in_calls")]
        search: Found<CallRun>,
    },
}

fn in_calls<S: Serializer>(found: &Found<CallRun>, serializer: S) -> Result<S::Ok, S::Error> {
    let [no_emergency_loss, no_loss] = [found.no_emergency_loss, found.no_loss]
        .map(|Finding { pps, limited_by }| json!({ "cps": pps, "limited_by": limited_by }));
    json!({ "no_emergency_loss": no_emergency_loss, "no_loss": no_loss, "trials": found.trials })
        .serialize(serializer)
}

impl CallReport {
    /// A report with no far end and no thresholds yet.
    pub fn new(traffic: String, path: String, numbers: &Numbers, results: CallResults) -> Self {
        let interrupted = match &results {
            CallResults::Run(run) => run.dialling.interrupted,
            CallResults::Search { search } => search.is_interrupted,
        };
        let (version, real_numbers) = (Report::VERSION, numbers.are_real());
        Self {
            version,
            traffic,
            path,
            real_numbers,
            results,
            far_end: None,
            thresholds: Vec::new(),
            interrupted,
        }
    }

    fn add_run(&self, layout: &mut Layout, run: &CallRun) {
        let Dialling { calls, seconds, cps, messages, retransmissions, .. } = run.dialling;
        for class in [CallClass::Emergency, CallClass::Normal] {
            let Some(counts) = run.calls.get(&class) else { continue };
            layout
                .headlines
                .push((percent(counts.completed, counts.attempted), format!("of {class} calls completed")));
            layout
                .headlines
                .extend(counts.setup_ms.map(|setup| (milliseconds(setup.p99), "their set-up, p99".into())));
        }
        layout.tables.extend(
            [outcomes(&run.calls), responses(&run.calls)].into_iter().filter(|table| table.rows.len() > 1),
        );
        layout.findings.push(format!(
            "Made {} calls in {seconds:.2} s: {} calls/s. Of {} messages, {} were retransmissions.",
            grouped(calls),
            rate(cps),
            grouped(messages),
            grouped(retransmissions),
        ));
        let audio = AudioCounts::of(run.calls.values());
        if audio.calls > 0 {
            let reached = self
                .far_end
                .map(|far_end| format!(", {} reached the far end", grouped(far_end.audio_packets)));
            layout.findings.push(format!(
                "Audio flowed both ways in {} of {} calls: {} packets were sent{}, and {} came back.",
                grouped(audio.both_ways),
                grouped(audio.calls),
                grouped(audio.sent),
                reached.unwrap_or_default(),
                grouped(audio.returned),
            ));
        }
        layout.findings.extend(self.far_end.map(|far_end| far_end.to_string().trim_end().to_owned()));
        (layout.warnings, layout.seconds) = (self.warnings(run), seconds);

        let (lengths, points) = over_time(run.timeline.iter().map(|it| (it.start, it.seconds, &it.calls)));
        let across = ("seconds", Scale::Linear);
        let per_second = |title, count: fn(&CallCounts) -> u64| {
            let lines = lines(&points, |index, counts| Some(count(counts) as f64 / lengths[index]));
            Plot { title, across, up: ("calls/s", Scale::Linear), lines }
        };
        let rates = [per_second("Attempted", |it| it.attempted), per_second("Completed", |it| it.completed)];
        layout.plots = section("Over time", rates.into_iter().chain(completion_and_setup(&points, across)));
    }

    fn warnings(&self, run: &CallRun) -> Vec<String> {
        let (dialling, mut warnings) = (&run.dialling, Vec::new());
        if dialling.interrupted {
            warnings.push("The run was interrupted: these are the figures so far.".to_owned());
        }
        match (&dialling.error, &dialling.credentials) {
            (Some(error), _) => warnings.push(format!("The run failed: {error}.")),
            (None, Some(complaint)) => warnings.push(format!("Some calls could not sign in: {complaint}.")),
            (None, None) => {}
        }
        match dialling.asked_cps {
            Some(asked) if !dialling.rate_reached => warnings.push(format!(
                "The tester could not reach the rate asked for: it made {} of {} calls/s.",
                rate(dialling.cps), rate(asked),
            )),
            _ if dialling.worst_lag_ms > NOTABLE_LAG_MS => warnings.push(format!(
                "The tester fell up to {} behind its schedule; set-up delays count from when each call was made.",
                milliseconds(dialling.worst_lag_ms),
            )),
            _ => {}
        }
        let sum = |count: fn(&CallCounts) -> u64| run.calls.values().map(count).sum::<u64>();
        for (count, fate) in [
            (
                dialling.dropped + self.far_end.map_or(0, |far_end| far_end.dropped),
                "Packets that the tester itself had no room for (raise net.core.rmem_max)",
            ),
            (dialling.connections_lost, "Connections that ended during the run"),
            (sum(|counts| counts.hung_up_by_far_end), "Completed calls that the far end hung up first"),
            (sum(|counts| counts.unfinished), "Calls that were unfinished when the run ended"),
        ] {
            warnings.extend((count > 0).then(|| format!("{fate}: {}.", grouped(count))));
        }
        warnings
    }
}

impl fmt::Display for FarEndCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [calls, acknowledged, cancelled, byes] =
            [self.calls, self.acknowledged, self.cancelled, self.byes].map(grouped);
        writeln!(
            f,
            "The far end had {calls} calls: {acknowledged} acknowledged and {cancelled} cancelled, and {byes} BYEs."
        )
    }
}

impl Presentable for CallReport {
    fn layout(&self) -> Layout {
        let numbers = if self.real_numbers { "real numbers" } else { "the test URN" };
        let mut layout = Layout {
            title: self.traffic.clone(),
            subtitle: format!("{}; emergency calls to {numbers}", self.path),
            verdicts: self.thresholds.iter().map(Into::into).collect(),
            footnote: "Counts are of calls. One is completed when it is answered and its BYE is too. Set-up runs from \
                       its first request to the answer.",
            ..Layout::default()
        };
        match &self.results {
            CallResults::Run(run) => self.add_run(&mut layout, run),
            CallResults::Search { search } => {
                layout.tables.push(trials(&search.trials));
                layout.add_findings(
                    [search.no_emergency_loss, search.no_loss],
                    "calls",
                    search.is_interrupted,
                );
                let mut points: Vec<_> =
                    search.trials.iter().map(|trial| (trial.rate(), &trial.calls)).collect();
                points.sort_by(|a, b| a.0.total_cmp(&b.0));
                let across = ("calls/s, all classes", Scale::Logarithmic);
                layout.plots = section("Against offered load", completion_and_setup(&points, across));
            }
        }
        layout
    }
}

fn outcomes(calls: &CallsByClass) -> Table {
    let counted = ["attempted", "completed", "refused", "timed out", "broken", "abandoned"];
    let mut table =
        Table::new(["class"].iter().chain(&counted).chain(&["failed", "set-up p50", "p99", "max"]));
    for (class, counts) in calls {
        let CallCounts { attempted, completed, refused, timed_out, broken, abandoned, setup_ms, .. } =
            *counts;
        let Failures { failed, judged } = Failures::of([counts]);
        let delays = setup_ms.map(|Latency { p50, p99, max, .. }| [p50, p99, max].map(milliseconds));
        let mut row = vec![class.to_string()];
        row.extend([attempted, completed, refused, timed_out, broken, abandoned].map(grouped));
        row.push(percent(failed, judged));
        row.extend(delays.unwrap_or(["-"; 3].map(str::to_owned)));
        table.row(row);
    }
    table
}

fn responses(calls: &CallsByClass) -> Table {
    let mut table = Table::new(["class", "calls", "response"]);
    for (class, counts) in calls {
        let mut row = |calls: u64, response: String| table.row([class.to_string(), grouped(calls), response]);
        let mut answerers: Vec<_> = counts.answered_by.iter().collect();
        answerers.sort_by_key(|(_, calls)| Reverse(**calls));
        let (shown, others) = answerers.split_at(answerers.len().min(ANSWERERS_SHOWN));
        shown.iter().for_each(|(answerer, calls)| row(**calls, format!("answered by {answerer}")));
        if !others.is_empty() {
            row(
                others.iter().map(|(_, calls)| **calls).sum(),
                "answered by the rest, which the JSON lists".to_owned(),
            );
        }
        counts
            .refused_by_status
            .iter()
            .for_each(|(status, calls)| row(*calls, format!("refused with {status}")));
    }
    table
}

fn trials(trials: &[CallRun]) -> Table {
    let mut table = Table::new([
        "trial",
        "calls/s",
        "emergency failed",
        "emergency p99",
        "all failed",
        "dropped by tester",
    ]);
    for (number, trial) in (1..).zip(trials) {
        let [emergency, all] =
            [true, false].map(|which| trial.losses(which)).map(|(judged, failed)| percent(failed, judged));
        let setup = trial.calls.get(&CallClass::Emergency).and_then(|counts| counts.setup_ms);
        let p99 = setup.map_or("-".to_owned(), |setup| milliseconds(setup.p99));
        table.row([grouped(number), rate(trial.rate()), emergency, p99, all, grouped(trial.own_drops())]);
    }
    table
}

fn completion_and_setup<'a>(
    points: &[Point<'_, CallClass, CallCounts>],
    across: (&'a str, Scale),
) -> [Plot<'a>; 2] {
    let shares = lines(points, |_, counts| Some(100.0 - Failures::of([counts]).percent()?));
    let delays = lines(points, |_, counts| Some(counts.setup_ms?.p99));
    [
        Plot { title: "Share completed", across, up: ("%", Scale::Percent), lines: shares },
        Plot { title: "Set-up, p99", across, up: ("ms", Scale::Logarithmic), lines: delays },
    ]
}
