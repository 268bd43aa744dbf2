//! How emergency calls have fared lately. The server remembers it, so a page that has just been opened knows too.

use std::collections::{BTreeMap, HashMap};

use bluelight_records::{Kind, Outcome, Record};
use bluelight_sip::SipUri;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// How far back the counts go.
const MINUTES: i64 = 15;

/// The most centres whose last result is kept. A LoST server can name any number of them.
const MAX_CENTRES: usize = 1 << 16;

/// What became of an emergency call, or of one of its messages.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Fate {
    /// A centre or a server answered it.
    Answered,
    /// It was refused, or nobody answered.
    Failed,
    /// The caller gave up first.
    Abandoned,
    /// The fast path dropped a message.
    Shed,
}

/// The answer to "are emergency calls getting through?".
#[derive(Debug, Serialize)]
pub(crate) struct Verdict {
    /// `failing`, `some_failed`, `none_answered`, `ok` or `none_seen`.
    state: &'static str,
    minutes: i64,
    answered: u64,
    failed: u64,
    abandoned: u64,
    shed_messages: u64,
    last_answered: Option<Timestamp>,
    last_failed: Option<Timestamp>,
}

/// The last that was heard of a centre, or of the target of test calls.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct LastResult {
    pub at: Timestamp,
    /// `call`, `probe` or `test`.
    pub by: &'static str,
    pub ok: bool,
    /// A status code, or a word such as `silent`.
    pub result: String,
}

/// What the status page knows of the past.
#[derive(Default)]
pub struct Memory(Mutex<Remembered>);

/// The fates of the latest calls: of one node, or of several together.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Tally {
    /// By the minute since the epoch, and then by [`Fate`].
    counts: BTreeMap<i64, [u64; 4]>,
    latest: [Option<Timestamp>; 4],
}

#[derive(Default)]
struct Remembered {
    tally: Tally,
    totals: [Option<u64>; 4],
    centres: HashMap<String, LastResult>,
    tests: BTreeMap<(String, String), LastResult>,
}

impl Tally {
    fn count(&mut self, fate: Fate, count: u64, at: Timestamp) {
        self.counts.entry(at.as_second() / 60).or_default()[fate as usize] += count;
        self.latest[fate as usize] = self.latest[fate as usize].max(Some(at));
        while self.counts.len() > MINUTES as usize + 1 {
            self.counts.pop_first();
        }
    }

    pub fn add(&mut self, other: &Self) {
        for (minute, counts) in &other.counts {
            let sums = self.counts.entry(*minute).or_default();
            *sums = std::array::from_fn(|fate| sums[fate].saturating_add(counts[fate]));
        }
        self.latest = std::array::from_fn(|fate| self.latest[fate].max(other.latest[fate]));
    }

    /// A failure stands until a call is answered, however long ago it was.
    pub fn verdict(&self, now: Timestamp) -> Verdict {
        let recent = || self.counts.range(now.as_second() / 60 - MINUTES..).map(|(_, counts)| counts);
        let [answered, failed, abandoned, shed_messages] =
            std::array::from_fn(|fate| recent().map(|it| it[fate]).sum());
        let [last_answered, last_failed, ..] = self.latest;
        let state = match (answered, failed + shed_messages, abandoned) {
            _ if last_failed > last_answered => "failing",
            (_, 1.., _) => "some_failed",
            (1.., ..) => "ok",
            (.., 1..) => "none_answered",
            _ => "none_seen",
        };
        Verdict {
            state,
            minutes: MINUTES,
            answered,
            failed,
            abandoned,
            shed_messages,
            last_answered,
            last_failed,
        }
    }
}

impl Remembered {
    fn hear_of(&mut self, centre: &SipUri, result: LastResult) {
        let has_room = self.centres.len() < MAX_CENTRES;
        match self.centres.get_mut(centre.key()) {
            Some(last) if last.at <= result.at => *last = result,
            None if has_room => _ = self.centres.insert(centre.key().to_owned(), result),
            _ => {}
        }
    }
}

impl Memory {
    /// Takes the latest value of a counter. The first adds nothing, and nor does one that has started again.
    pub fn follow(&self, fate: Fate, total: u64, now: Timestamp) {
        let mut memory = self.0.lock();
        let before = memory.totals[fate as usize].replace(total).unwrap_or(total);
        if total > before {
            memory.tally.count(fate, total - before, now);
        }
    }

    pub(super) fn latest(&self, fate: Fate) -> Option<Timestamp> {
        self.0.lock().tally.latest[fate as usize]
    }

    /// Counts a call whose outcome has just become known.
    pub(crate) fn count(&self, record: &Record) {
        let fate = match record.outcome {
            _ if !matches!(record.kind, Kind::Call | Kind::Message) || is_retried(record) => return,
            Outcome::Answered => Fate::Answered,
            Outcome::Failed | Outcome::Busy => Fate::Failed,
            Outcome::Abandoned => Fate::Abandoned,
            Outcome::Calling | Outcome::Interrupted => return,
        };
        self.0.lock().tally.count(fate, 1, record.answered.or(record.ended).unwrap_or(record.started));
    }

    /// Notes how the centres that a call has tried took it.
    pub(crate) fn note_routes(&self, record: &Record) {
        for route in record.routes.iter().filter(|_| !is_retried(record) && record.kind != Kind::Test) {
            if let Some(result) = route.result.clone().filter(|result| result != "cancelled") {
                let last = LastResult { at: route.at, by: "call", ok: result.starts_with('2'), result };
                self.0.lock().hear_of(&route.centre, last);
            }
        }
    }

    pub(crate) fn note_probe(&self, centre: &SipUri, result: LastResult) {
        self.0.lock().hear_of(centre, result);
    }

    pub(crate) fn note_test(&self, target: &SipUri, service: &str, result: LastResult) {
        let mut memory = self.0.lock();
        memory.tests.insert((target.to_string(), service.to_owned()), result.clone());
        memory.hear_of(target, result);
    }

    pub(crate) fn last_result(&self, centre: &SipUri) -> Option<LastResult> {
        self.0.lock().centres.get(centre.key()).cloned()
    }

    /// By target and service.
    pub(super) fn tests(&self) -> BTreeMap<(String, String), LastResult> {
        self.0.lock().tests.clone()
    }

    pub(crate) fn tally(&self) -> Tally {
        self.0.lock().tally.clone()
    }

    pub(super) fn verdict(&self, now: Timestamp) -> Verdict {
        self.0.lock().tally.verdict(now)
    }
}

/// The caller was asked for a longer session timer and dials again, which should wake nobody.
pub(crate) fn is_retried(record: &Record) -> bool {
    record.outcome == Outcome::Failed
        && record.routes.last().is_some_and(|last| last.result.as_deref() == Some("422"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_stands_until_a_call_is_answered_and_is_counted_for_a_quarter_of_an_hour() {
        let (memory, at) = (Memory::default(), |minute: i64| Timestamp::from_second(60 * minute).unwrap());
        let state = |minute| memory.verdict(at(minute)).state;
        [Fate::Answered, Fate::Failed, Fate::Abandoned]
            .into_iter()
            .for_each(|fate| memory.follow(fate, 0, at(0)));
        memory.follow(Fate::Shed, 900, at(0));
        assert_eq!(state(0), "none_seen");
        memory.follow(Fate::Abandoned, 1, at(1));
        assert_eq!(state(1), "none_answered");
        memory.follow(Fate::Failed, 5, at(2));
        assert_eq!((state(2), memory.verdict(at(2)).failed, state(600)), ("failing", 5, "failing"));
        memory.follow(Fate::Answered, 1, at(10));
        assert_eq!([state(10), state(18), state(26)], ["some_failed", "ok", "none_seen"]);
        memory.follow(Fate::Failed, 0, at(30));
        assert_eq!(state(30), "none_seen");
    }
}
