//! The frames in flight, and which of them each arrival is. It has no clock: callers pass the time.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::time::Duration;

use foldhash::HashMap;

use super::fingerprint::Fingerprint;
use super::tally::{Delivery, Tally};
use super::{Delays, DeviceDelays};
use crate::traffic::Category;

/// A frame as it left.
#[derive(Clone, Copy, Debug)]
pub struct Departure {
    pub print: Fingerprint,
    pub category: Category,
    pub due: Duration,
    pub left: Duration,
    /// See [`Role::opens`](crate::traffic::Role::opens).
    pub opens: Option<u64>,
}

#[derive(Debug)]
struct Line {
    departure: Departure,
    /// The next in its list of [`Copies`].
    next: Option<u64>,
}

/// The frames in flight that look alike, as two lists of line numbers.
#[derive(Debug)]
struct Copies {
    /// Oldest first.
    expected: Option<u64>,
    /// Those that a later frame of their class has overtaken, and so are probably lost. Newest first.
    overtaken: Option<u64>,
    newest: u64,
}

/// Matches arrivals to departures. A frame that takes longer than the timeout is lost, and forgotten.
#[derive(Debug)]
pub struct Ledger {
    timeout: Duration,
    lines: VecDeque<Line>,
    /// The number of the first of `lines`.
    first: u64,
    copies: HashMap<u64, Copies>,
    /// For each category, the highest number delivered.
    furthest: [u64; Category::ALL.len()],
    in_device: [Delays; Category::ALL.len()],
    pub tally: Tally,
    /// Arrivals that match nothing: other hosts' frames, duplicates, and frames that came too late.
    pub unmatched: u64,
}

impl Ledger {
    pub fn new(timeout: Duration) -> Self {
        let (lines, copies, furthest, in_device, tally) = Default::default();
        Self { timeout, lines, first: 0, copies, furthest, in_device, tally, unmatched: 0 }
    }

    pub fn depart(&mut self, departure: Departure) {
        let number = self.first + self.lines.len() as u64;
        self.tally.offer(departure.category, departure.due);
        self.lines.push_back(Line { departure, next: None });
        let none = Copies { expected: None, overtaken: None, newest: number };
        let copies = self.copies.entry(departure.print.key).or_insert(none);
        match copies.expected {
            Some(_) => self.lines[(copies.newest - self.first) as usize].next = Some(number),
            None => copies.expected = Some(number),
        }
        copies.newest = number;
    }

    /// Counts an arrival, and gives its departure if it was expected.
    pub fn arrive(&mut self, print: Fingerprint, at: Duration) -> Option<Departure> {
        self.expire(at);
        let Some(number) = self.claim(print.key, at) else {
            self.unmatched += 1;
            return None;
        };
        let departure @ Departure { print: sent, category, due, left, .. } =
            self.lines[(number - self.first) as usize].departure;
        let furthest = &mut self.furthest[category as usize];
        let new_dscp = (print.dscp != sent.dscp).then_some(print.dscp);
        self.tally.deliver(Delivery { category, due, arrived: at, reordered: number < *furthest, new_dscp });
        *furthest = number.max(*furthest);
        self.in_device[category as usize].record(at.saturating_sub(left));
        Some(departure)
    }

    pub fn device_delays(&self) -> DeviceDelays {
        let delays = Category::ALL.into_iter().zip(&self.in_device);
        delays.filter_map(|(category, delays)| Some((category, delays.latency()?))).collect()
    }

    /// Takes the likeliest copy off its list. Taking simply the oldest would, after one loss, blame every
    /// later copy with the delay of a whole lap.
    fn claim(&mut self, key: u64, at: Duration) -> Option<u64> {
        let Entry::Occupied(mut entry) = self.copies.entry(key) else { return None };
        let (copies, first) = (entry.get_mut(), self.first);
        let mut claimed = None;
        while let Some(number) = copies.expected {
            let line = &mut self.lines[(number - first) as usize];
            if line.departure.left > at && copies.overtaken.is_some_and(|number| number >= first) {
                break;
            }
            copies.expected = line.next;
            if number >= self.furthest[line.departure.category as usize] {
                claimed = Some(number);
                break;
            }
            line.next = copies.overtaken.replace(number);
        }
        if claimed.is_none() {
            claimed = copies.overtaken.filter(|&number| number >= first);
            copies.overtaken = claimed.and_then(|number| self.lines[(number - first) as usize].next);
        }
        if copies.expected.is_none() && copies.overtaken.is_none_or(|number| number < first) {
            entry.remove();
        }
        claimed
    }

    /// Forgets the frames that can no longer arrive in time, given that all arrivals up to `now` are counted.
    pub fn expire(&mut self, now: Duration) {
        while let Some(line) = self.lines.pop_front_if(|line| line.departure.left + self.timeout < now) {
            if let Entry::Occupied(mut entry) = self.copies.entry(line.departure.print.key) {
                if entry.get().newest == self.first {
                    entry.remove();
                } else if entry.get().expected == Some(self.first) {
                    entry.get_mut().expected = line.next;
                }
            }
            self.first += 1;
        }
    }

    /// Whether no frame is awaited.
    pub fn is_settled(&self) -> bool {
        self.copies.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measure::Counts;
    use crate::traffic::Random;

    const CATEGORY: Category = Category::Normal;

    /// Frames leave a millisecond apart; `arrivals` are keys and milliseconds.
    fn count(keys: &[u64], arrivals: &[(u64, u64)]) -> (Counts, u64) {
        let mut ledger = Ledger::new(Duration::from_millis(100));
        for (due, &key) in (0..).map(Duration::from_millis).zip(keys) {
            ledger.depart(Departure {
                print: Fingerprint { key, dscp: 0 },
                category: CATEGORY,
                due,
                left: due,
                opens: None,
            });
        }
        for &(key, at) in arrivals {
            ledger
                .arrive(Fingerprint { key, dscp: if key == 1 { 40 } else { 0 } }, Duration::from_millis(at));
        }
        ledger.expire(Duration::from_secs(60));
        assert!(ledger.is_settled() && ledger.lines.is_empty());
        (ledger.tally.classes()[&CATEGORY].clone(), ledger.unmatched)
    }

    #[test]
    fn loss_reordering_marks_duplicates_and_latecomers_are_told_apart() {
        let (counts, unmatched) =
            count(&[1, 2, 3, 4, 5], &[(1, 1), (3, 3), (2, 8), (2, 9), (9, 9), (5, 200)]);
        assert_eq!((counts.offered, counts.delivered, counts.lost, counts.reordered), (5, 3, 2, 1));
        assert_eq!((counts.marked, counts.dscp[&40], unmatched), (1, 1, 3));
        assert_eq!(counts.latency_ms.unwrap().max, 7.0);
    }

    #[test]
    fn a_lost_copy_adds_no_delay_to_later_laps() {
        let (counts, _) = count(&[1, 2, 1, 2, 1, 2], &[(2, 2), (1, 3), (2, 4), (1, 5), (2, 6)]);
        assert_eq!((counts.lost, counts.reordered, counts.latency_ms.unwrap().max), (1, 0, 1.0));
    }

    #[test]
    fn latency_counts_from_the_schedule_and_the_devices_delay_and_the_timeout_from_the_departure() {
        let (mut ledger, print) = (Ledger::new(Duration::from_secs(1)), Fingerprint { key: 1, dscp: 0 });
        let left = Duration::from_secs(5);
        ledger.depart(Departure { print, category: CATEGORY, due: Duration::ZERO, left, opens: None });
        assert!(ledger.arrive(print, left + Duration::from_millis(2)).is_some());
        assert_eq!(ledger.tally.classes()[&CATEGORY].latency_ms.unwrap().max, 5002.0);
        assert_eq!(ledger.device_delays()[&CATEGORY].max, 2.0);
    }

    #[test]
    fn copies_that_arrive_in_any_order_are_all_counted() {
        for seed in 0..200 {
            let mut random = Random::new(seed, 0);
            let keys: Vec<u64> = (0..60).map(|_| random.below(5)).collect();
            let survivors =
                (0..).zip(&keys).map(|(left, &key)| (key, left + random.below(30), random.below(4)));
            let mut arrivals: Vec<_> =
                survivors.filter(|each| each.2 > 0).map(|(key, at, _)| (key, at)).collect();
            arrivals.sort_by_key(|&(_, at)| at);
            let (counts, unmatched) = count(&keys, &arrivals);
            assert_eq!((counts.delivered, unmatched), (arrivals.len() as u64, 0), "seed {seed}");
        }
    }
}
