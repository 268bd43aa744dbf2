//! Counts by class, for the whole run and for each interval of it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::{Delays, Intervals, Latency};
use crate::traffic::Category;

const LOAD_LEVELS: u64 = 12;

/// What became of the frames of one class.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Counts {
    /// Frames sent.
    pub offered: u64,
    /// Frames that arrived in time.
    pub delivered: u64,
    /// Frames that didn't.
    pub lost: u64,
    /// Frames that arrived after a later frame of their class (RFC 4737).
    pub reordered: u64,
    /// Frames that arrived with another DSCP than they were sent with.
    pub marked: u64,
    /// The marked frames, by their new DSCP.
    pub dscp: BTreeMap<u8, u64>,
    /// From the time when each delivered frame was due to its arrival.
    pub latency_ms: Option<Latency>,
}

impl Counts {
    /// The share of the offered frames that arrived, from 0 to 100.
    pub fn delivered_percent(&self) -> f64 {
        self.delivered as f64 * 100.0 / self.offered.max(1) as f64
    }
}

/// The counts of each class that had frames.
pub type Classes = BTreeMap<Category, Counts>;

/// For each class, the time from when its delivered frames left the tester to their arrival.
pub type DeviceDelays = BTreeMap<Category, Latency>;

/// The frames that were due in one interval of a run.
#[derive(Clone, Debug, Serialize)]
pub struct Interval {
    /// Its start, in seconds.
    pub start: f64,
    /// Its length, in seconds.
    pub seconds: f64,
    /// What became of its frames.
    pub classes: Classes,
}

/// The frames that were due while the load stood at one level.
#[derive(Clone, Debug, Serialize)]
pub struct LoadLevel {
    /// Frames a second, of all classes together.
    pub offered_pps: f64,
    /// What became of them.
    pub classes: Classes,
}

#[derive(Clone, Debug, Default)]
struct Cell {
    counts: Counts,
    delays: Delays,
}

#[derive(Clone, Debug, Default)]
struct Row([Option<Box<Cell>>; Category::ALL.len()]);

impl Row {
    fn cell(&mut self, category: Category) -> &mut Cell {
        self.0[category as usize].get_or_insert_default()
    }

    fn cells(&self) -> impl Iterator<Item = (Category, &Cell)> {
        Category::ALL
            .into_iter()
            .zip(&self.0)
            .filter_map(|(category, cell)| Some((category, &**cell.as_ref()?)))
    }

    fn offered(&self) -> u64 {
        self.cells().map(|(_, cell)| cell.counts.offered).sum()
    }

    fn sum<'a>(rows: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut sum = Self::default();
        for (category, part) in rows.into_iter().flat_map(Self::cells) {
            let Cell { counts, delays } = sum.cell(category);
            counts.offered += part.counts.offered;
            counts.delivered += part.counts.delivered;
            counts.reordered += part.counts.reordered;
            part.counts.dscp.iter().for_each(|(&dscp, n)| *counts.dscp.entry(dscp).or_default() += n);
            delays.absorb(&part.delays);
        }
        sum
    }

    fn classes(&self) -> Classes {
        let finish = |Cell { counts, delays }: &Cell| Counts {
            lost: counts.offered - counts.delivered,
            marked: counts.dscp.values().sum(),
            latency_ms: delays.latency(),
            ..counts.clone()
        };
        self.cells().map(|(category, cell)| (category, finish(cell))).collect()
    }
}

/// One frame's arrival.
#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    pub category: Category,
    pub due: Duration,
    pub arrived: Duration,
    pub reordered: bool,
    pub new_dscp: Option<u8>,
}

/// Counts by the time when frames were due.
#[derive(Debug, Default)]
pub struct Tally {
    rows: Intervals<Row>,
}

impl Tally {
    pub fn offer(&mut self, category: Category, due: Duration) {
        self.row(due).cell(category).counts.offered += 1;
    }

    pub fn deliver(&mut self, delivery: Delivery) {
        let Cell { counts, delays } = self.row(delivery.due).cell(delivery.category);
        counts.delivered += 1;
        counts.reordered += u64::from(delivery.reordered);
        if let Some(dscp) = delivery.new_dscp {
            *counts.dscp.entry(dscp).or_default() += 1;
        }
        delays.record(delivery.arrived.saturating_sub(delivery.due));
    }

    fn row(&mut self, due: Duration) -> &mut Row {
        self.rows.at(due, |pair| Row::sum(pair))
    }

    pub fn classes(&self) -> Classes {
        Row::sum(self.rows.all()).classes()
    }

    /// The intervals of a run whose last frame was due at `end`.
    pub fn timeline(&self, end: Duration) -> Vec<Interval> {
        self.rows
            .until(end)
            .map(|(start, seconds, row)| Interval { start, seconds, classes: row.classes() })
            .collect()
    }

    /// The intervals, gathered by their load. The last is left out, since the run ended inside it.
    pub fn by_load(&self) -> Vec<LoadLevel> {
        let whole = self.rows.all().split_last().map_or(&[][..], |(_, whole)| whole);
        let peak = whole.iter().map(Row::offered).max().unwrap_or(0);
        let mut levels = BTreeMap::<u64, Vec<&Row>>::new();
        for row in whole.iter().filter(|row| row.offered() > 0) {
            levels.entry(row.offered() * LOAD_LEVELS / (peak + 1)).or_default().push(row);
        }
        let level = |rows: Vec<&Row>| {
            let seconds = rows.len() as f64 * self.rows.seconds();
            let sum = Row::sum(rows);
            LoadLevel { offered_pps: sum.offered() as f64 / seconds, classes: sum.classes() }
        };
        levels.into_values().map(level).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measure::intervals::MOST_INTERVALS;

    #[test]
    fn a_day_fits_in_few_intervals_and_loses_no_count() {
        let (mut tally, category) = (Tally::default(), Category::Emergency);
        for second in 0..86_400 {
            let due = Duration::from_secs(second);
            // The second half has thrice the load, and the extra frames are lost.
            (0..if second < 43_008 { 1 } else { 3 }).for_each(|_| tally.offer(category, due));
            let arrived = due + Duration::from_millis(2);
            tally.deliver(Delivery { category, due, arrived, reordered: false, new_dscp: Some(40) });
        }
        let total = &tally.classes()[&category];
        assert_eq!((total.delivered, total.lost, total.marked), (86_400, 2 * 43_392, 86_400));
        assert_eq!(total.latency_ms.unwrap().p99, 2.0);

        let timeline = tally.timeline(Duration::from_secs(86_400));
        assert!((64..=MOST_INTERVALS).contains(&timeline.len()));
        assert_eq!(timeline.iter().map(|interval| interval.seconds).sum::<f64>(), 86_400.0);
        let levels = tally.by_load();
        let shares =
            levels.iter().map(|at| (at.offered_pps, at.classes[&category].delivered_percent() as u8));
        assert_eq!(shares.collect::<Vec<_>>(), [(1.0, 100), (3.0, 33)]);
    }
}
