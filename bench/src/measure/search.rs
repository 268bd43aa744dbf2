//! The highest rate without loss, by bisection (RFC 2544 section 26.1).

use serde::Serialize;

use super::{Classes, Run};
use crate::traffic::Pace;

/// The search ends when the rates that passed and failed are this close.
const RESOLUTION: f64 = 1.03;
/// Until it has both, each rate is this many times the last, or this many times less.
const STRIDE: f64 = 4.0;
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

/// What a search needs to know of a trial, whether of frames or of calls.
pub trait Tried {
    /// How many a second were offered.
    fn rate(&self) -> f64;

    /// Whether that is the rate that was asked for; none at top speed.
    fn is_as_asked(&self) -> Option<bool>;

    /// How many were offered and how many of them lost: of emergency calls, or of all.
    fn losses(&self, of_emergencies: bool) -> (u64, u64);

    /// How many the tester itself dropped.
    fn own_drops(&self) -> u64;
}

impl Tried for Trial {
    fn rate(&self) -> f64 {
        self.offered_pps
    }

    fn is_as_asked(&self) -> Option<bool> {
        self.asked_pps.map(|_| self.rate_reached)
    }

    fn losses(&self, of_emergencies: bool) -> (u64, u64) {
        let counted = self.classes.iter().filter(|(category, _)| !of_emergencies || category.is_emergency());
        counted.fold((0, 0), |(offered, lost), (_, counts)| (offered + counts.offered, lost + counts.lost))
    }

    fn own_drops(&self) -> u64 {
        self.tester_dropped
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

/// Where a search begins.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Start {
    /// At this rate or at top speed, and goes down.
    Ceiling(Option<f64>),
    /// At this rate, and goes up until something is lost, which is gentler to a real server.
    Floor(f64),
}

/// What a search found, with trials of any kind.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Found<T> {
    /// The highest rate at which nothing of an emergency call was lost.
    pub no_emergency_loss: Finding,
    /// The highest rate at which nothing at all was lost.
    pub no_loss: Finding,
    /// The trials that ran to their end, in order.
    pub trials: Vec<T>,
    /// Whether it was ended early, so that the true rates may be higher.
    pub is_interrupted: bool,
}

impl From<Found<Trial>> for Search {
    fn from(Found { no_emergency_loss, no_loss, trials, .. }: Found<Trial>) -> Self {
        Self { no_emergency_loss, no_loss, trials }
    }
}

/// Searches downwards from `ceiling` frames a second, or from top speed. `run` runs one trial.
pub fn search(
    ceiling: Option<f64>,
    mut run: impl FnMut(Pace) -> anyhow::Result<Trial>,
) -> anyhow::Result<Search> {
    search_from(Start::Ceiling(ceiling), |pace| run(pace).map(Some)).map(Search::from)
}

/// Searches from `start`. `run` runs one trial, and gives none if it was interrupted.
pub fn search_from<T: Tried>(
    start: Start,
    mut run: impl FnMut(Pace) -> anyhow::Result<Option<T>>,
) -> anyhow::Result<Found<T>> {
    let (first, climbs) = match start {
        Start::Ceiling(ceiling) => (ceiling.map_or(Pace::TopSpeed, Pace::Pps), false),
        Start::Floor(rate) => (Pace::Pps(rate), true),
    };
    let mut trials = Vec::from_iter(run(first)?);
    let mut is_interrupted = trials.is_empty();
    let mut answer = |of_emergencies| loop {
        let (finding, next) = bracket(&trials, of_emergencies, climbs);
        let Some(rate) = next.filter(|_| trials.len() < MOST_TRIALS && !is_interrupted) else {
            return anyhow::Ok(finding);
        };
        match run(Pace::Pps(rate))? {
            Some(trial) => trials.push(trial),
            None => is_interrupted = true,
        }
    };
    // Emergencies bear the higher rate, so a search from below comes to them last.
    let (first, second) = (answer(!climbs)?, answer(climbs)?);
    let (no_emergency_loss, no_loss) = if climbs { (second, first) } else { (first, second) };
    Ok(Found { no_emergency_loss, no_loss, trials, is_interrupted })
}

/// What the trials so far show, and the rate to try next.
fn bracket<T: Tried>(trials: &[T], of_emergencies: bool, climbs: bool) -> (Finding, Option<f64>) {
    let by_rate = |a: &&T, b: &&T| a.rate().total_cmp(&b.rate());
    let failed = trials.iter().filter(|trial| trial.losses(of_emergencies).1 > 0).min_by(by_rate);
    // A pass above a failure was luck.
    let below = trials.iter().filter(|trial| failed.is_none_or(|failed| trial.rate() < failed.rate()));
    let passed = below.clone().filter(|trial| trial.losses(of_emergencies).0 > 0).max_by(by_rate);
    let (pps, highest) = (passed.map(T::rate), below.max_by(by_rate));

    let Some(failed) = failed else {
        let limited_by = match passed {
            None => Bound::Traffic,
            Some(trial) if trial.is_as_asked() == Some(true) => Bound::Ceiling,
            Some(_) => Bound::Tester,
        };
        let can_climb =
            climbs && limited_by == Bound::Ceiling && trials.iter().all(|it| it.is_as_asked() == Some(true));
        return (
            Finding { pps, limited_by },
            highest.filter(|_| can_climb).map(|trial| trial.rate() * STRIDE),
        );
    };
    let mut limited_by =
        if failed.losses(of_emergencies).1 <= failed.own_drops() { Bound::Tester } else { Bound::Device };
    let next = match highest {
        None => Some(failed.rate() / STRIDE).filter(|&pps| pps >= LOWEST_PPS),
        Some(highest) if highest.is_as_asked() == Some(false) => {
            limited_by = Bound::Tester;
            None
        }
        Some(highest) => (failed.rate() > highest.rate() * RESOLUTION)
            .then(|| (failed.rate() * highest.rate()).sqrt().max(LOWEST_PPS))
            .filter(|&pps| pps < failed.rate()),
    };
    (Finding { pps, limited_by }, next)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measure::Counts;
    use crate::traffic::Category;

    /// A tester that reaches 100,000 frames a second, and a device with a limit for each class.
    fn simulate(ceiling: Option<f64>, limits: &[(Category, f64)], tester_drops: bool) -> Search {
        search(ceiling, device(limits, tester_drops)).unwrap()
    }

    fn device(limits: &[(Category, f64)], tester_drops: bool) -> impl Fn(Pace) -> anyhow::Result<Trial> {
        move |pace| {
            let asked_pps = if let Pace::Pps(pps) = pace { Some(pps) } else { None };
            let offered_pps = asked_pps.unwrap_or(f64::MAX).min(100_000.0);
            let counts =
                |limit| Counts { offered: 9, lost: (offered_pps > limit).into(), ..Counts::default() };
            let classes: Classes =
                limits.iter().map(|&(category, limit)| (category, counts(limit))).collect();
            let rate_reached = asked_pps.is_none_or(|pps| pps == offered_pps);
            Ok(Trial { asked_pps, offered_pps, rate_reached, tester_dropped: tester_drops.into(), classes })
        }
    }

    #[test]
    fn a_climb_finds_both_limits_and_an_interrupted_one_keeps_what_passed() {
        let device = device(&[(Category::Emergency, 40_000.0), (Category::Normal, 2000.0)], false);
        let found = search_from(Start::Floor(50.0), |pace| device(pace).map(Some)).unwrap();
        for (finding, limit) in [(found.no_emergency_loss, 40_000.0), (found.no_loss, 2000.0)] {
            assert!((limit / RESOLUTION..=limit).contains(&finding.pps.unwrap()) && !found.is_interrupted);
        }
        let mut turns = 0..4;
        let found =
            search_from(Start::Floor(50.0), |pace| turns.next().map(|_| device(pace)).transpose()).unwrap();
        assert_eq!((found.no_emergency_loss.pps, found.no_loss.pps), (Some(3200.0), Some(800.0)));
        assert!(found.is_interrupted && found.trials.len() == 4);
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
