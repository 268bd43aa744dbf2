//! Limits that a run must keep to, for a pipeline's exit status.

use std::fmt;

use serde::Serialize;

use crate::calls::{AudioCounts, CallClass, CallRun, Failures};
use crate::measure::Run;
use crate::traffic::Category;

/// The limits. One that the run holds no frames or calls to judge is not met.
#[derive(Clone, Copy, Debug, Default)]
pub struct Thresholds {
    /// The most of the emergency calls' frames that may be lost, in percent.
    pub emergency_loss: Option<f64>,
    /// The most of all frames that may be lost, in percent.
    pub loss: Option<f64>,
    /// The most that p99 of emergency signalling may be, in milliseconds.
    pub emergency_latency: Option<f64>,
    /// The least of the rate asked for that the sender must reach, in percent.
    pub rate: Option<f64>,
}

/// How a run did against one limit.
#[derive(Clone, Debug, Serialize)]
pub struct Check {
    /// The name of the option that set it.
    pub name: &'static str,
    /// The unit of both figures.
    pub unit: &'static str,
    /// The limit.
    pub limit: f64,
    /// What was measured, if anything could be.
    pub measured: Option<f64>,
    /// Whether the limit was kept.
    pub passed: bool,
}

impl Thresholds {
    /// Judges a run.
    pub fn check(&self, run: &Run) -> Vec<Check> {
        let loss = |matters: fn(Category) -> bool| {
            let counted = run.classes.iter().filter(|(category, _)| matters(**category));
            let (lost, offered) =
                counted.fold((0, 0), |sum, (_, row)| (sum.0 + row.lost, sum.1 + row.offered));
            (offered > 0).then(|| lost as f64 * 100.0 / offered as f64)
        };
        let p99 = run.classes.get(&Category::Emergency).and_then(|counts| Some(counts.latency_ms?.p99));
        let rate = run.sending.asked_pps.map(|asked| run.sending.pps * 100.0 / asked);
        self.judge(loss(Category::is_emergency), loss(|_| true), p99, rate)
    }

    /// Judges a run of whole calls: a call that fails is lost, and its latency is its set-up delay.
    /// `audio_loss` is the most of the calls with audio that may lack it in either direction, in percent.
    pub fn check_calls(&self, run: &CallRun, audio_loss: Option<f64>) -> Vec<Check> {
        let emergency = run.calls.get(&CallClass::Emergency);
        let p99 = emergency.and_then(|counts| Some(counts.setup_ms?.p99));
        let rate = run.dialling.asked_cps.map(|asked| run.dialling.cps * 100.0 / asked);
        let mut checks = self.judge(
            Failures::of(emergency).percent(),
            Failures::of(run.calls.values()).percent(),
            p99,
            rate,
        );
        checks.extend(audio_loss.map(|limit| {
            let measured = AudioCounts::of(run.calls.values()).failures().percent();
            Check {
                name: "max-audio-loss",
                unit: "%",
                limit,
                measured,
                passed: measured.is_some_and(|it| it <= limit),
            }
        }));
        checks
    }

    fn judge(
        &self,
        emergency_loss: Option<f64>,
        loss: Option<f64>,
        p99: Option<f64>,
        rate: Option<f64>,
    ) -> Vec<Check> {
        let (at_most, at_least) = (f64::le as fn(&f64, &f64) -> bool, f64::ge as fn(&f64, &f64) -> bool);
        [
            ("max-emergency-loss", "%", self.emergency_loss, emergency_loss, at_most),
            ("max-loss", "%", self.loss, loss, at_most),
            ("max-emergency-latency", "ms", self.emergency_latency, p99, at_most),
            ("min-rate", "%", self.rate, rate, at_least),
        ]
        .into_iter()
        .filter_map(|(name, unit, limit, measured, keeps)| {
            let limit = limit?;
            Some(Check { name, unit, limit, measured, passed: measured.is_some_and(|it| keeps(&it, &limit)) })
        })
        .collect()
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, unit, limit, measured, passed } = self;
        let verdict = if *passed { "met" } else { "not met" };
        match measured {
            // Rounded up, so that the smallest loss doesn't read as none.
            Some(value) => write!(f, "--{name} {limit} is {verdict}: {} {unit}", (value * 1e3).ceil() / 1e3),
            None => write!(
                f,
                "--{name} {limit} is {verdict}: the run has no such calls, and no frames to judge it by"
            ),
        }
    }
}
