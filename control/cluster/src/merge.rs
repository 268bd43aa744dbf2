//! One call from two nodes' versions of it. The result is the same whichever arrives first, and however often.

use std::cmp::Reverse;

use bluelight_records::{Event, Happening, Record, Resume};
use jiff::Timestamp;

use crate::member::SharedCall;

/// How far a version has got. The greater wins.
#[derive(Debug, Eq, Ord, PartialEq, PartialOrd)]
enum Progress {
    /// By the number of routes tried.
    Calling(usize),
    /// A node lost sight of it before an answer. Another may know how it went on.
    Interrupted,
    /// Still up, or given up on by a node that may have been out of date. The latest to act knows best.
    Answered(Option<Timestamp>),
    /// A party ended it, and the first to do so is the one that did.
    Over(Reverse<Timestamp>),
}

fn progress<R: Resume>(SharedCall { record, resumable }: &SharedCall<R>) -> Progress {
    match (record.ended, record.answered) {
        (Some(ended), _) if record.is_over() => Progress::Over(Reverse(ended)),
        (None, None) => Progress::Calling(record.routes.len()),
        (Some(_), None) => Progress::Interrupted,
        (ended, answered) => {
            let last_event = record.events.last().map(|event| event.at);
            Progress::Answered(ended.or_else(|| resumable.as_ref()?.revised()).or(last_event).or(answered))
        }
    }
}

/// Returns the call, and whether `new` prevailed. It does in a tie.
pub(crate) fn merge<R: Resume>(stored: SharedCall<R>, new: SharedCall<R>) -> (SharedCall<R>, bool) {
    let is_new = progress(&new) >= progress(&stored);
    let (mut call, other) = if is_new { (new, stored) } else { (stored, new) };
    complete(&mut call.record, other.record);
    (call, is_new)
}

/// Adds what only the other version saw, apart from its end.
fn complete(record: &mut Record, other: Record) {
    use Happening::{CallerHungUp, CentreHungUp, Forgotten, TimedOut};
    let is_an_end = |event: &Event| matches!(event.what, CallerHungUp | CentreHungUp | TimedOut | Forgotten);
    let is_known = |event: &Event| record.events.iter().any(|it| (it.at, it.what) == (event.at, event.what));
    let unknown: Vec<_> = other.events.into_iter().filter(|it| !is_an_end(it) && !is_known(it)).collect();
    if !unknown.is_empty() {
        let mut events = [std::mem::take(&mut record.events), unknown].concat();
        events.sort_by_key(|event| (is_an_end(event), event.at));
        events.into_iter().for_each(|Event { at, what }| record.note(at, what));
    }
    record.later_location = record.later_location.take().or(other.later_location);
}

#[cfg(test)]
mod tests {
    use Happening::{CallerHungUp, CentreHungUp, Forgotten, Held, Reconnected, TimedOut};
    use bluelight_records::Outcome;
    use serde::{Deserialize, Serialize};
    use serde_json::json;

    use super::*;

    #[derive(Deserialize, Serialize)]
    struct Revised(Timestamp);

    impl Resume for Revised {
        fn expires(&self) -> Timestamp {
            Timestamp::MAX
        }

        fn revised(&self) -> Option<Timestamp> {
            Some(self.0)
        }
    }

    /// Whether it was answered, and what happened at which second.
    type Story<'a> = (bool, &'a [(i64, Happening)]);

    fn version((is_answered, events): Story) -> SharedCall<Revised> {
        let at = |second| Timestamp::from_second(second).unwrap();
        let record = json!({
            "id": "0".repeat(32), "kind": "call", "observed": false, "call_id": "", "emergency_call_id": "",
            "incident_id": "", "service": "urn:service:sos", "started": at(0), "outcome": "calling", "held": false,
            "transport": "udp", "caller": { "uri": "", "verified": false, "withheld": false },
            "routes": [], "events": [], "acquisitions": [],
        });
        let mut record: Record = serde_json::from_str(&record.to_string()).unwrap();
        if is_answered {
            (record.answered, record.outcome) = (Some(at(1)), Outcome::Answered);
        }
        for &(second, what) in events {
            record.note(at(second), what);
            record.held = what == Held;
            if ![Held, Reconnected].contains(&what) {
                record.close(at(second));
            }
        }
        let revised = at(events.last().map_or(1, |(second, _)| *second));
        SharedCall { resumable: (is_answered && record.ended.is_none()).then_some(Revised(revised)), record }
    }

    #[test]
    fn two_versions_make_one_story_in_any_order() {
        let cases: [[Story; 3]; 8] = [
            [(true, &[(2, Held)]), (true, &[(3, CentreHungUp)]), (true, &[(2, Held), (3, CentreHungUp)])],
            [(true, &[(3, Held)]), (true, &[(2, CentreHungUp)]), (true, &[(3, Held), (2, CentreHungUp)])],
            [(true, &[(2, CallerHungUp)]), (true, &[(3, CentreHungUp)]), (true, &[(2, CallerHungUp)])],
            [(true, &[(2, Held)]), (true, &[(3, Reconnected)]), (true, &[(2, Held), (3, Reconnected)])],
            [(true, &[(2, TimedOut)]), (true, &[(3, Held)]), (true, &[(3, Held)])],
            [(true, &[(9, TimedOut)]), (true, &[(3, CallerHungUp)]), (true, &[(3, CallerHungUp)])],
            [(false, &[(9, Forgotten)]), (true, &[]), (true, &[])],
            [(false, &[(9, Forgotten)]), (false, &[]), (false, &[(9, Forgotten)])],
        ];
        for [one, other, wanted] in cases {
            for (first, second) in [(one, other), (other, one)] {
                let (merged, _) = merge(version(first), version(second));
                let (again, _) = merge(merge(merged, version(first)).0, version(second));
                assert_eq!(json!(again.record), json!(version(wanted).record), "{first:?} and {second:?}");
            }
        }
    }
}
