//! The estimate of what the servers can take. It rises while they keep up, and falls to what they really serve
//! when they are slow, silent or say 503.
//!
//! Trouble that three cuts in a row don't ease has another cause than load. It is then taken as usual, and the
//! cuts are undone.
//!
//! Servers whose queue is too short to notice show that they are full by failing. After that their short queue is
//! heeded, so that they need not fail again.

use std::time::Duration;

use super::LimitRange;
use super::samples::{Outcomes, Samples};

const TICK: Duration = Duration::from_millis(25);
/// More delay than usual by this much is a queue.
const QUEUE: Duration = Duration::from_millis(15);
/// Servers with less room than that fail first. The delay that they then have is a warning for a while, if it is
/// long enough to tell from jitter.
const SHORTEST_QUEUE: Duration = Duration::from_millis(2);
const SHORT_QUEUE_MEMORY: Duration = Duration::from_secs(30);
/// The time in which a queue is to be worked off, and the least part of their capacity that the servers get.
const DRAINING: Duration = Duration::from_millis(400);
const DEEPEST_CUT: f64 = 0.6;
const AFTER_A_QUEUE: f64 = 0.97;
/// The time that a cut is given to have an effect.
const CUT_EFFECT: Duration = Duration::from_millis(300);
const VAIN_CUTS: u32 = 3;

/// An answer that is this much later than the others is taken not to come.
const SILENCE: Duration = Duration::from_millis(250);
/// Failures are judged on this many requests, or on a few once a second has passed.
const ENOUGH: u32 = 50;
const A_FEW: u32 = 4;
const TOO_MANY_FAILURES: f64 = 0.01;
/// Servers that fail this part of what they get are down or overloaded, whatever a cut does.
const HOPELESS: f64 = 0.9;
const AFTER_FAILURES: f64 = 0.93;

/// Each tick's growth, which quickens while all is well.
const GROWTH_AFTER_FAILURES: f64 = 0.0004;
const GROWTH_AFTER_A_QUEUE: f64 = 0.002;
const FASTEST_GROWTH: f64 = 0.04;
const QUICKENING: f64 = 1.15;
/// Failures cost calls, where a short queue costs nothing. So after them growth stays slow for a while, which
/// doubles each time that they come at about the same rate.
const SHORTEST_CAUTION: Duration = Duration::from_secs(1);
const LONGEST_CAUTION: Duration = Duration::from_secs(8);
/// The most near the capacity that the servers last showed.
const GENTLE_GROWTH: f64 = 0.005;

/// Cuts that follow one another.
#[derive(Clone, Copy)]
struct Cuts {
    limit_before: f64,
    /// The delay in seconds, or the part that failed, when the cuts last had an effect.
    trouble: f64,
    vain: u32,
    at: Duration,
}

/// Half of the queue that the servers had when they last failed.
#[derive(Clone, Copy)]
struct ShortQueue {
    delay: Duration,
    /// It cuts the limit no lower than this, because jitter looks the same.
    least_limit: f64,
    until: Duration,
}

impl ShortQueue {
    /// The delay that servers with the usual room would have, were they as full.
    fn stretch(self, queue: Duration) -> Duration {
        QUEUE.mul_f64(queue.div_duration_f64(self.delay).min(2.0)).max(queue)
    }
}

#[derive(Default)]
pub(super) struct Estimate {
    limit: Option<f64>,
    next_tick: Duration,
    answers: usize,
    growth: f64,
    /// What the servers could take when they were last full.
    capacity: f64,
    caution: Duration,
    cautious_until: Duration,

    usual_delay: Option<Duration>,
    short_queue: Option<ShortQueue>,
    /// Until then the servers are known to have room for a long queue, and their failures say nothing of its length.
    roomy_until: Duration,
    for_delay: Option<Cuts>,
    /// When the servers began to have a queue, and what they had served by then.
    queue_began: (Duration, u64),

    /// The part that fails whatever the load: as it is lately, and as it was found.
    usual_failures: (f64, f64),
    for_failures: Option<Cuts>,
    /// Whether the last requests that were judged called for a cut.
    is_failing: bool,
    outcomes: Outcomes,
    outcomes_since: Duration,
}

impl Estimate {
    pub fn update(&mut self, samples: &mut Samples, range: &LimitRange, now: Duration) -> f64 {
        let (floor, ceiling) = (f64::from(range.floor.get()), f64::from(range.ceiling.get()));
        let mut limit = self.limit.unwrap_or_else(|| {
            self.growth = FASTEST_GROWTH;
            range.start().get().into()
        });
        if now >= self.next_tick {
            self.next_tick = now + TICK / 2;
            limit = self.step(limit, samples, now);
        }
        *self.limit.insert(limit.max(floor).min(ceiling))
    }

    fn step(&mut self, limit: f64, samples: &mut Samples, now: Duration) -> f64 {
        let has_news = std::mem::replace(&mut self.answers, samples.answers()) != samples.answers();
        let delay = samples.delay().filter(|_| has_news);
        let queue = delay.map(|delay| {
            let usual = self.usual_delay.insert(self.usual_delay.map_or(delay, |usual| usual.min(delay)));
            delay - *usual
        });
        if queue > Some(2 * QUEUE) {
            self.roomy_until = now + SHORT_QUEUE_MEMORY;
        }
        self.short_queue.take_if(|it| now >= it.until || now < self.roomy_until);
        let short_queue = self.short_queue.filter(|it| limit > it.least_limit);
        let least = short_queue.filter(|_| queue <= Some(QUEUE)).map_or(0.0, |it| it.least_limit);
        let queue = queue.map(|queue| short_queue.map_or(queue, |it| it.stretch(queue)));
        if let Some((delay, queue)) = delay.zip(queue).filter(|&(_, queue)| queue > QUEUE) {
            return self.cut_for_delay(limit, delay, queue, samples, now).max(least);
        }
        if let Some(cuts) = self.for_delay.take_if(|_| queue.is_some()) {
            // The servers have been busy all the while, so this is the best measure of them that there is.
            let (since, served) = self.queue_began;
            let capacity =
                (samples.served_in_all() - served) as f64 / now.saturating_sub(since).max(TICK).as_secs_f64();
            // A short queue is gone too soon for a good measure, but it did build up at that limit.
            let capacity =
                if self.short_queue.is_some() { capacity.min(cuts.limit_before) } else { capacity };
            self.capacity = limit.max(capacity);
            self.start_outcomes(now);
            return limit.max(AFTER_A_QUEUE * capacity);
        }
        if let Some(limit) = self.judge_failures(limit, samples, now) {
            return limit;
        }
        let is_used_up = samples.sent_rate(now) >= 0.85 * limit;
        if !is_used_up || self.is_failing || queue.is_none_or(|queue| queue > QUEUE / 2) {
            return limit;
        }
        if now >= self.cautious_until {
            let is_near_capacity = (self.capacity / 2.0..1.5 * self.capacity).contains(&limit);
            self.growth =
                (self.growth * QUICKENING).min(if is_near_capacity { GENTLE_GROWTH } else { FASTEST_GROWTH });
        }
        limit * (1.0 + self.growth)
    }

    fn cut_for_delay(
        &mut self,
        limit: f64,
        delay: Duration,
        queue: Duration,
        samples: &Samples,
        now: Duration,
    ) -> f64 {
        self.growth = GROWTH_AFTER_A_QUEUE;
        self.start_outcomes(now);
        if self.for_delay.is_none() {
            self.queue_began = (now, samples.served_in_all());
        }
        let (trouble, served) = (queue.as_secs_f64(), samples.served_rate(now));
        let cuts = self.for_delay.get_or_insert(Cuts { limit_before: limit, trouble, vain: 0, at: now });
        // A queue that is full stays as long as it is, but then more is sent than served.
        if !(0.8..1.25).contains(&(trouble / cuts.trouble)) || samples.sent_rate(now) > 1.25 * served {
            (cuts.trouble, cuts.vain, cuts.at) = (trouble, 0, now);
        } else if now >= cuts.at + CUT_EFFECT + delay {
            (cuts.vain, cuts.at) = (cuts.vain + 1, now);
        }
        if cuts.vain >= VAIN_CUTS {
            let limit = cuts.limit_before;
            (self.usual_delay, self.for_delay) = (Some(delay), None);
            return limit;
        }
        // A short queue is seen before the rate that is served has caught up, so that rate alone would cut too deep.
        let least = limit.min(cuts.limit_before) * (1.0 - 4.0 * queue.div_duration_f64(DRAINING)).max(0.0);
        (served * (1.0 - queue.div_duration_f64(DRAINING)).max(DEEPEST_CUT)).max(least)
    }

    /// A new limit, if the failures call for one.
    fn judge_failures(&mut self, limit: f64, samples: &mut Samples, now: Duration) -> Option<f64> {
        let ages = [TICK, SILENCE + 2 * samples.delay().unwrap_or_default()];
        let until =
            samples.judge(self.outcomes_since, ages.map(|age| now.saturating_sub(age)), &mut self.outcomes);
        let (Outcomes { requests, failed, served }, span) =
            (self.outcomes, until.checked_sub(self.outcomes_since)?);
        let is_long = span >= Duration::from_secs(1);
        if requests < A_FEW && is_long {
            self.start_outcomes(until);
        }
        let least_span = if self.is_failing { CUT_EFFECT } else { 3 * TICK };
        if requests < A_FEW || span < least_span || (requests < ENOUGH && !is_long) {
            return None;
        }

        let (part, (usual, found)) = (f64::from(failed) / f64::from(requests), self.usual_failures);
        let is_well_above = |level: f64| {
            let by_chance = 4.0 * (level * (1.0 - level) / f64::from(requests)).sqrt();
            part > level + by_chance + TOO_MANY_FAILURES
        };
        // One or two may be chance, or the first of many.
        if (1..3).contains(&failed) && !is_long {
            return None;
        }
        if failed < 3 || !is_well_above(usual) {
            self.usual_failures.0 = (0.9 * usual + 0.1 * part).min(found);
            self.is_failing = false;
            self.start_outcomes(until);
            return None;
        }

        // What was sent before this cut says nothing of its effect.
        self.start_outcomes(now);
        let capacity = f64::from(served) / span.as_secs_f64() / (1.0 - usual);
        let change = capacity / std::mem::replace(&mut self.capacity, capacity);
        // Servers that are simply full fail at the same rate each time. Failures that come at ever lower rates are
        // one run of cuts, whatever pauses there are between them.
        let was_failing = std::mem::replace(&mut self.is_failing, true);
        self.for_failures.take_if(|cuts| !was_failing && (change > 0.97 || now > cuts.at + LONGEST_CAUTION));
        let cuts =
            self.for_failures.get_or_insert(Cuts { limit_before: limit, trouble: part, vain: 0, at: now });
        cuts.at = now;
        // Failures that have nothing to do with load stay the same part. Far more of them are new trouble.
        if is_well_above(cuts.trouble) {
            (cuts.trouble, cuts.vain) = (part, 0);
        }
        cuts.vain = if part >= HOPELESS { 0 } else { cuts.vain + 1 };
        cuts.trouble = (cuts.trouble + part) / 2.0;
        if cuts.vain > VAIN_CUTS {
            let (limit, usual) = (cuts.limit_before, cuts.trouble);
            (self.usual_failures, self.for_failures) = ((usual, (1.25 * usual).min(HOPELESS)), None);
            self.is_failing = false;
            return Some(limit);
        }
        let queue = samples.delay().zip(self.usual_delay).map(|(delay, usual)| delay.saturating_sub(usual));
        self.short_queue = queue
            .map(|queue| queue / 2)
            .filter(|half| *half >= SHORTEST_QUEUE)
            .map(|delay| ShortQueue { delay, least_limit: 0.85 * capacity, until: now + SHORT_QUEUE_MEMORY });
        let is_again = (0.85..1.15).contains(&change);
        self.caution = if is_again { (2 * self.caution).min(LONGEST_CAUTION) } else { SHORTEST_CAUTION };
        (self.growth, self.cautious_until) = (GROWTH_AFTER_FAILURES, now + self.caution);
        Some(limit.min(AFTER_FAILURES * capacity))
    }

    fn start_outcomes(&mut self, since: Duration) {
        (self.outcomes, self.outcomes_since) = (Outcomes::default(), since);
    }
}
