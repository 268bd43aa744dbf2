//! The highest rate without loss, by bisection (RFC 2544 section 26.1).

use serde::Serialize;

use super::{Classes, Run};
use crate::traffic::{Category, Pace};

/// The search ends when the rates that passed and failed are this close.
const RESOLUTION: f64 = 1.03;
const LOWEST_PPS: f64 = 10.0;
const MOST_TRIALS: usize = 40;

/// One run of a search.
#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    /// Frames a second that were asked for; none at top speed.
    pub asked_pps: Option<f64>,
    /// Frames a second that were sent.
    pub offered_pps: f64,
    /// Whether the sender kept to its schedule.
    pub rate_reached: bool,
    /// Frames that the tester itself dropped.
    pub tester_dropped: u64,
    /// What became of each class.
    pub classes: Classes,
}

impl From<&Run> for Trial {
    fn from(run: &Run) -> Self {
        Self {
            asked_pps: run.sending.asked_pps,
            offered_pps: run.sending.pps,
            rate_reached: run.sending.rate_reached,
            tester_dropped: run.sending.dropped + run.receiving.map_or(0, |receiving| receiving.dropped),
            classes: run.classes.clone(),
        }
    }
}

/// What stopped a search from going higher.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Bound {
    /// The device lost frames.
    Device,
    /// The tester can send or receive no faster, so the device may take more.
    Tester,
    /// The search was told to go no higher.
    Ceiling,
    /// The traffic holds too few such frames to tell.
    Traffic,
}

/// The answer to one question.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Finding {
    /// The highest rate that passed, in frames a second of all classes; none if no rate did.
    pub pps: Option<f64>,
    /// What stopped the search there.
    pub limited_by: Bound,
}

/// What a search found.
#[derive(Clone, Debug, Serialize)]
pub struct Search {
    /// The highest rate at which no frame of an emergency call was lost.
    pub no_emergency_loss: Finding,
    /// The highest rate at which no frame at all was lost.
    pub no_loss: Finding,
    /// The trials, in the order in which they ran.
    pub trials: Vec<Trial>,
}

/// Searches downwards from `ceiling` frames a second, or from top speed. `run` runs one trial.
pub fn search(
    ceiling: Option<f64>,
    mut run: impl FnMut(Pace) -> anyhow::Result<Trial>,
) -> anyhow::Result<Search> {
    let mut trials = vec![run(ceiling.map_or(Pace::TopSpeed, Pace::Pps))?];
    let mut answer = |matters: fn(Category) -> bool| loop {
        let (finding, next) = bracket(&trials, matters);
        match next {
            Some(pps) if trials.len() < MOST_TRIALS => trials.push(run(Pace::Pps(pps))?),
            _ => return anyhow::Ok(finding),
        }
    };
    let no_emergency_loss = answer(Category::is_emergency)?;
    let no_loss = answer(|_| true)?;
    Ok(Search { no_emergency_loss, no_loss, trials })
}

/// What the trials so far show, and the rate to try next.
fn bracket(trials: &[Trial], matters: fn(Category) -> bool) -> (Finding, Option<f64>) {
    let sum = |trial: &Trial| {
        let counted = trial.classes.iter().filter(|(category, _)| matters(**category));
        counted.fold((0, 0), |(offered, lost), (_, counts)| (offered + counts.offered, lost + counts.lost))
    };
    let by_rate = |a: &&Trial, b: &&Trial| a.offered_pps.total_cmp(&b.offered_pps);
    let failed = trials.iter().filter(|trial| sum(trial).1 > 0).min_by(by_rate);
    // A pass above a failure was luck.
    let below =
        trials.iter().filter(|trial| failed.is_none_or(|failed| trial.offered_pps < failed.offered_pps));
    let passed = below.clone().filter(|trial| sum(trial).0 > 0).max_by(by_rate);
    let pps = passed.map(|trial| trial.offered_pps);

    let Some(failed) = failed else {
        let limited_by = match passed {
            None => Bound::Traffic,
            Some(trial) if trial.asked_pps.is_some() && trial.rate_reached => Bound::Ceiling,
            Some(_) => Bound::Tester,
        };
        return (Finding { pps, limited_by }, None);
    };
    let mut limited_by = if sum(failed).1 <= failed.tester_dropped { Bound::Tester } else { Bound::Device };
    let next = match below.max_by(by_rate) {
        None => Some(failed.offered_pps / 4.0).filter(|&pps| pps >= LOWEST_PPS),
        Some(highest) if !highest.rate_reached => {
            limited_by = Bound::Tester;
            None
        }
        Some(highest) => (failed.offered_pps > highest.offered_pps * RESOLUTION)
            .then(|| (failed.offered_pps * highest.offered_pps).sqrt().max(LOWEST_PPS))
            .filter(|&pps| pps < failed.offered_pps),
    };
    (Finding { pps, limited_by }, next)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measure::Counts;

    /// A tester that reaches 100,000 frames a second, and a device with a limit for each class.
    fn simulate(ceiling: Option<f64>, limits: &[(Category, f64)], tester_drops: bool) -> Search {
        let trial = |pace| {
            let asked_pps = if let Pace::Pps(pps) = pace { Some(pps) } else { None };
            let offered_pps = asked_pps.unwrap_or(f64::MAX).min(100_000.0);
            let counts =
                |limit| Counts { offered: 9, lost: (offered_pps > limit).into(), ..Counts::default() };
            let classes: Classes =
                limits.iter().map(|&(category, limit)| (category, counts(limit))).collect();
            let rate_reached = asked_pps.is_none_or(|pps| pps == offered_pps);
            Ok(Trial { asked_pps, offered_pps, rate_reached, tester_dropped: tester_drops.into(), classes })
        };
        search(ceiling, trial).unwrap()
    }

    #[test]
    fn both_limits_are_found_from_below_in_few_trials() {
        let found = simulate(None, &[(Category::Emergency, 40_000.0), (Category::Normal, 2000.0)], false);
        for (finding, limit) in [(found.no_emergency_loss, 40_000.0), (found.no_loss, 2000.0)] {
            assert!((limit / RESOLUTION..=limit).contains(&finding.pps.unwrap()), "{finding:?}");
            assert_eq!(finding.limited_by, Bound::Device);
        }
        assert!(found.trials.len() <= 16, "{}", found.trials.len());
    }

    #[test]
    fn the_device_is_not_blamed_for_other_limits() {
        let perfect = [(Category::Normal, f64::MAX)];
        let finding = |pps, limited_by| Finding { pps, limited_by };
        assert_eq!(simulate(None, &perfect, false).no_loss, finding(Some(1e5), Bound::Tester));
        assert_eq!(simulate(Some(1e6), &perfect, false).no_loss, finding(Some(1e5), Bound::Tester));
        assert_eq!(simulate(Some(500.0), &perfect, false).no_loss, finding(Some(500.0), Bound::Ceiling));
        assert_eq!(simulate(None, &perfect, false).no_emergency_loss, finding(None, Bound::Traffic));
        assert_eq!(simulate(None, &[(Category::Normal, 900.0)], true).no_loss.limited_by, Bound::Tester);
        assert_eq!(simulate(None, &[(Category::Normal, 0.0)], false).no_loss, finding(None, Bound::Device));
    }
}
