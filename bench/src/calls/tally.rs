//! Counts of calls by class, for the whole run and for each interval of it. They take the same room however
//! many calls there are.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::{CallClass, Dialling, Outcome, Record};
use crate::measure::{Delays, Intervals, Latency, Tried};

/// A server may put a name of its own into each answer. Those past this many share one row.
const MOST_ANSWERERS: usize = 200;
const OTHER_ANSWERERS: &str = "others";

/// What became of the calls of one class. Each attempt is in exactly one of the six counts after `attempted`.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CallCounts {
    /// Calls begun.
    pub attempted: u64,
    /// See [`Outcome::Completed`].
    pub completed: u64,
    /// See [`Outcome::Refused`].
    pub refused: u64,
    /// See [`Outcome::TimedOut`].
    pub timed_out: u64,
    /// See [`Outcome::Broken`].
    pub broken: u64,
    /// See [`Outcome::Abandoned`].
    pub abandoned: u64,
    /// See [`Outcome::Unfinished`].
    pub unfinished: u64,
    /// The refused calls, by status code.
    pub refused_by_status: BTreeMap<u16, u64>,
    /// Calls for which the server asked for credentials.
    pub challenged: u64,
    /// Completed calls that the far end hung up.
    pub hung_up_by_far_end: u64,
    /// From the first request to the answer, for the calls that had one.
    pub setup_ms: Option<Latency>,
    /// The answered calls, by the URI of whoever answered.
    pub answered_by: BTreeMap<String, u64>,
    /// The answered calls that were to have audio.
    pub audio: AudioCounts,
}

/// Whether audio reached the far end and came back.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct AudioCounts {
    /// Answered calls that were to have audio.
    pub calls: u64,
    /// Those that heard at least half of their own packets again.
    pub both_ways: u64,
    /// Packets sent.
    pub sent: u64,
    /// Packets that came back.
    pub returned: u64,
}

/// How many calls failed, among those that the caller saw through.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Failures {
    /// Calls that were refused, timed out or broken.
    pub failed: u64,
    /// Those, and the completed calls.
    pub judged: u64,
}

impl Failures {
    /// Of these classes together.
    pub fn of<'a>(classes: impl IntoIterator<Item = &'a CallCounts>) -> Self {
        classes.into_iter().fold(Self::default(), |sum, counts| {
            let failed = counts.refused + counts.timed_out + counts.broken;
            Self { failed: sum.failed + failed, judged: sum.judged + failed + counts.completed }
        })
    }

    /// The share that failed, from 0 to 100, if any was judged.
    pub fn percent(self) -> Option<f64> {
        (self.judged > 0).then(|| self.failed as f64 * 100.0 / self.judged as f64)
    }
}

/// The counts of each class that had calls.
pub type CallsByClass = BTreeMap<CallClass, CallCounts>;

/// The calls that were due in one interval of a run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CallInterval {
    /// Its start, in seconds.
    pub start: f64,
    /// Its length, in seconds.
    pub seconds: f64,
    /// What became of its calls.
    pub calls: CallsByClass,
}

/// What a run of whole calls found.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CallRun {
    /// What the dialler did.
    pub dialling: Dialling,
    /// What became of each class.
    pub calls: CallsByClass,
    /// The same for each interval, without `answered_by`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub timeline: Vec<CallInterval>,
}

impl Tried for CallRun {
    fn rate(&self) -> f64 {
        self.dialling.cps
    }

    fn is_as_asked(&self) -> Option<bool> {
        Some(self.dialling.rate_reached)
    }

    fn losses(&self, of_emergencies: bool) -> (u64, u64) {
        let classes =
            self.calls.iter().filter(|(class, _)| !of_emergencies || **class == CallClass::Emergency);
        let Failures { failed, judged } = Failures::of(classes.map(|(_, counts)| counts));
        (judged, failed)
    }

    fn own_drops(&self) -> u64 {
        self.dialling.dropped
    }
}

#[derive(Debug, Default)]
struct Row(BTreeMap<CallClass, (CallCounts, Delays)>);

impl Row {
    fn sum(rows: &[Self]) -> Self {
        let mut sum = Self::default();
        for (class, (part, part_delays)) in rows.iter().flat_map(|row| &row.0) {
            let (counts, delays) = sum.0.entry(*class).or_default();
            counts.attempted += part.attempted;
            counts.completed += part.completed;
            counts.refused += part.refused;
            counts.timed_out += part.timed_out;
            counts.broken += part.broken;
            counts.abandoned += part.abandoned;
            counts.unfinished += part.unfinished;
            counts.challenged += part.challenged;
            counts.hung_up_by_far_end += part.hung_up_by_far_end;
            counts.audio.add(part.audio);
            for (status, calls) in &part.refused_by_status {
                *counts.refused_by_status.entry(*status).or_default() += calls;
            }
            delays.absorb(part_delays);
        }
        sum
    }

    fn classes(&self) -> CallsByClass {
        let finish = |(counts, delays): &(CallCounts, Delays)| CallCounts {
            setup_ms: delays.latency(),
            ..counts.clone()
        };
        self.0.iter().map(|(class, cell)| (*class, finish(cell))).collect()
    }
}

impl AudioCounts {
    /// Of these classes together.
    pub fn of<'a>(classes: impl IntoIterator<Item = &'a CallCounts>) -> Self {
        let mut sum = Self::default();
        classes.into_iter().for_each(|counts| sum.add(counts.audio));
        sum
    }

    /// The calls whose audio didn't flow both ways.
    pub fn failures(self) -> Failures {
        Failures { failed: self.calls - self.both_ways, judged: self.calls }
    }

    fn add(&mut self, other: Self) {
        self.calls += other.calls;
        self.both_ways += other.both_ways;
        self.sent += other.sent;
        self.returned += other.returned;
    }
}

/// Counts calls as they end, by the time when they were due.
#[derive(Debug, Default)]
pub struct CallTally {
    rows: Intervals<Row>,
    answerers: BTreeMap<CallClass, BTreeMap<String, u64>>,
}

impl CallTally {
    /// Counts one call.
    pub fn add(&mut self, record: Record) {
        let (counts, delays) = self.rows.at(record.call.at, Row::sum).0.entry(record.class).or_default();
        counts.attempted += 1;
        *match record.outcome {
            Outcome::Completed => &mut counts.completed,
            Outcome::Refused(status) => {
                *counts.refused_by_status.entry(status.code()).or_default() += 1;
                &mut counts.refused
            }
            Outcome::TimedOut => &mut counts.timed_out,
            Outcome::Broken => &mut counts.broken,
            Outcome::Abandoned => &mut counts.abandoned,
            Outcome::Unfinished => &mut counts.unfinished,
        } += 1;
        counts.challenged += u64::from(record.was_challenged);
        counts.hung_up_by_far_end += u64::from(record.was_hung_up_on);
        if let Some(setup) = record.setup {
            delays.record(setup);
        }
        if let Some((sent, returned)) = record.audio {
            let both_ways = (returned > 0 && returned >= sent / 2).into();
            counts.audio.add(AudioCounts {
                calls: 1,
                both_ways,
                sent: sent.into(),
                returned: returned.into(),
            });
        }
        if let Some(answerer) = record.answered_by {
            let answerers = self.answerers.entry(record.class).or_default();
            let has_a_row = answerers.len() < MOST_ANSWERERS || answerers.contains_key(&answerer);
            *answerers.entry(if has_a_row { answerer } else { OTHER_ANSWERERS.to_owned() }).or_default() += 1;
        }
    }

    /// The results of a run in which the dialler did this.
    pub fn finish(mut self, dialling: Dialling) -> CallRun {
        let mut calls = Row::sum(self.rows.all()).classes();
        for (class, counts) in &mut calls {
            counts.answered_by = self.answerers.remove(class).unwrap_or_default();
        }
        let intervals = self.rows.until(Duration::from_secs_f64(dialling.seconds));
        let timeline =
            intervals.map(|(start, seconds, row)| CallInterval { start, seconds, calls: row.classes() });
        CallRun { timeline: timeline.collect(), dialling, calls }
    }
}
