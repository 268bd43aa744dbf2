//! The results of a run of benchmarks, and the machine that they came from.

use std::{fmt, fs};

use serde::Serialize;

use super::{Scorecard, Size};
use crate::report::{Table, grouped};

/// All that was measured. Its JSON form only gains fields while `version` stays the same.
#[derive(Debug, Serialize)]
pub struct Summary {
    version: u32,
    processor: String,
    cores: usize,
    kernel: String,
    optimised: bool,
    rounds: usize,
    sample_seconds: f64,
    /// One for each benchmark that ran.
    pub benchmarks: Vec<Scorecard>,
}

impl Summary {
    /// Describes this machine, with no results yet.
    pub fn new(size: Size) -> Self {
        let about = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model =
            about.lines().find_map(|line| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim()));
        Self {
            version: 1,
            processor: model.unwrap_or(std::env::consts::ARCH).to_owned(),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            kernel: rustix::system::uname().release().to_string_lossy().into_owned(),
            optimised: !cfg!(debug_assertions),
            rounds: size.rounds,
            sample_seconds: size.sample.as_secs_f64(),
            benchmarks: Vec::new(),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { processor, cores, kernel, rounds, .. } = self;
        writeln!(f, "{processor}, {cores} cores, Linux {kernel}; medians of {rounds}")?;
        if !self.optimised || self.rounds < Size::FULL.rounds {
            writeln!(f, "These figures are not for quoting: that takes a release build and five rounds.")?;
        }
        let mut goals = Table::new(["benchmark", "result", "value", "target", ""]);
        for scores in &self.benchmarks {
            writeln!(f, "\n{}: {}", scores.name, scores.work)?;
            let mut figures = Table::new(["", "median", "least", "most", ""]);
            for figure in &scores.figures {
                let extreme = |pick| figure.samples.iter().copied().fold(figure.median, pick);
                let [median, least, most] =
                    [figure.median, extreme(f64::min as fn(_, _) -> _), extreme(f64::max)].map(number);
                figures.row([&figure.of, &median, &least, &most, figure.unit]);
            }
            let table = if scores.figures.is_empty() { String::new() } else { figures.to_string() };
            let error = scores.error.as_ref().map(|error| format!("failed: {error}"));
            let remarks = scores.notes.iter().chain(&scores.missing).chain(&error).map(String::as_str);
            table.lines().chain(remarks).try_for_each(|line| writeln!(f, "  {line}"))?;
            for goal in &scores.goals {
                let target = goal.target.map(|target| target.to_string()).unwrap_or_default();
                let verdict = goal.met.map_or("", |met| if met { "met" } else { "MISSED" });
                goals.row([scores.name, &goal.name, &number(goal.value), &target, verdict]);
            }
        }
        if self.benchmarks.iter().any(|scores| !scores.goals.is_empty()) {
            write!(f, "\n{goals}")?;
        }
        Ok(())
    }
}

fn number(value: f64) -> String {
    match value {
        _ if !value.is_finite() => "-".to_owned(),
        1000.0.. => grouped(value.round() as u64),
        _ if value.fract() == 0.0 => value.to_string(),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.3}"),
    }
}
