//! The samples of one benchmark, and how they stand against its targets.

use std::fmt;

use serde::Serialize;

/// What one benchmark found.
#[derive(Debug, Serialize)]
pub struct Scorecard {
    /// The benchmark's name.
    pub name: &'static str,
    /// What it measures.
    pub work: &'static str,
    /// What was measured.
    pub figures: Vec<Figure>,
    /// What follows from the figures.
    pub goals: Vec<Goal>,
    /// What the reader should know.
    pub notes: Vec<String>,
    /// The peers that couldn't take part, and why.
    pub missing: Vec<String>,
    /// Why it couldn't finish.
    pub error: Option<String>,
}

/// One quantity of one contender.
#[derive(Debug, Serialize)]
pub struct Figure {
    /// The contender.
    pub of: String,
    /// The quantity and its unit.
    pub unit: &'static str,
    /// The median of the samples.
    pub median: f64,
    /// One for each round.
    pub samples: Vec<f64>,
}

/// A ratio or a figure, and what it should be.
#[derive(Debug, Serialize)]
pub struct Goal {
    /// What it is.
    pub name: String,
    /// Its value.
    pub value: f64,
    /// What it should be, if anything.
    pub target: Option<Target>,
    /// Whether it is.
    pub met: Option<bool>,
}

/// A bound on a value.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// This or less.
    AtMost(f64),
    /// This or more.
    AtLeast(f64),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtMost(bound) => write!(f, "at most {bound}"),
            Self::AtLeast(bound) => write!(f, "at least {bound}"),
        }
    }
}

impl Scorecard {
    pub(super) fn new(name: &'static str, work: &'static str) -> Self {
        let (figures, goals, notes, missing) = Default::default();
        Self { name, work, figures, goals, notes, missing, error: None }
    }

    /// Whether it finished, with all its peers, and met every target.
    pub fn is_passed(&self) -> bool {
        self.error.is_none()
            && self.missing.is_empty()
            && self.goals.iter().all(|goal| goal.met != Some(false))
    }

    /// Adds a round's sample.
    pub(super) fn record(&mut self, of: &str, unit: &'static str, sample: f64) {
        match self.figures.iter_mut().find(|figure| figure.of == of && figure.unit == unit) {
            Some(figure) => {
                figure.samples.push(sample);
                figure.median = median(figure.samples.clone());
            }
            None => {
                self.figures.push(Figure { of: of.to_owned(), unit, median: sample, samples: vec![sample] })
            }
        }
    }

    pub(super) fn figure(&self, of: &str, unit: &str) -> Option<&Figure> {
        self.figures.iter().find(|figure| figure.of == of && figure.unit == unit)
    }

    /// The median over the rounds of one contender's sample divided by another's.
    pub(super) fn ratio(&self, unit: &str, over: &str, under: &str) -> Option<f64> {
        let pairs = self.figure(over, unit)?.samples.iter().zip(&self.figure(under, unit)?.samples);
        Some(median(pairs.map(|(over, under)| over / under).collect()))
    }

    /// Notes a [`ratio`](Self::ratio), unless one of the two was missing.
    pub(super) fn compare(&mut self, unit: &str, over: &str, under: &str, target: Option<Target>) {
        if let Some(ratio) = self.ratio(unit, over, under) {
            self.judge(&format!("{over} / {under}, in {unit}"), ratio, target);
        }
    }

    pub(super) fn judge(&mut self, name: &str, value: f64, target: Option<Target>) {
        let met = target.map(|target| match target {
            Target::AtMost(bound) => value <= bound,
            Target::AtLeast(bound) => value >= bound && value.is_finite(),
        });
        self.goals.push(Goal { name: name.to_owned(), value, target, met });
    }

    /// Whether a peer's program is on the `PATH`. If not, the scorecard says so.
    pub(super) fn has_peer(&mut self, program: &str) -> bool {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let is_there = std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
        self.missing
            .extend((!is_there).then(|| format!("{program} is not on the PATH: `make bench` installs it")));
        is_there
    }
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() - 1) / 2].midpoint(samples[samples.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_pairs_the_samples_of_each_round() {
        let mut scores = Scorecard::new("", "");
        // The machine is ten times slower in the second round, and only we are unlucky in the third.
        for (ours, theirs) in [(2.0, 1.0), (20.0, 10.0), (50.0, 1.0)] {
            scores.record("ours", "ns", ours);
            scores.record("theirs", "ns", theirs);
        }
        scores.compare("ns", "ours", "theirs", Some(Target::AtMost(2.0)));
        scores.compare("ns", "ours", "absent", Some(Target::AtMost(2.0)));
        assert_eq!((scores.figures[0].median, scores.goals.len(), scores.goals[0].value), (20.0, 1, 2.0));
        assert!(scores.is_passed());
        scores.judge("beside a peer that did nothing", f64::INFINITY, Some(Target::AtLeast(10.0)));
        assert!(!scores.is_passed());
    }
}
