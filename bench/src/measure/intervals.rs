//! A row of counts for each interval of a run. Intervals grow with the run, so that memory doesn't.

use std::time::Duration;

pub const MOST_INTERVALS: usize = 128;

#[derive(Debug)]
pub struct Intervals<R> {
    nanoseconds: u64,
    rows: Vec<R>,
}

impl<R> Default for Intervals<R> {
    fn default() -> Self {
        Self { nanoseconds: 125_000_000, rows: Vec::new() }
    }
}

impl<R: Default> Intervals<R> {
    /// The row for a time. `sum` joins neighbours when there would be too many.
    pub fn at(&mut self, time: Duration, sum: impl Fn(&[R]) -> R) -> &mut R {
        loop {
            let index = (time.as_nanos() as u64 / self.nanoseconds) as usize;
            if index < MOST_INTERVALS {
                self.rows.resize_with(self.rows.len().max(index + 1), R::default);
                return &mut self.rows[index];
            }
            self.rows = self.rows.chunks(2).map(&sum).collect();
            self.nanoseconds *= 2;
        }
    }

    pub fn all(&self) -> &[R] {
        &self.rows
    }

    /// The length of an interval.
    pub fn seconds(&self) -> f64 {
        self.nanoseconds as f64 / 1e9
    }

    /// Each row, with its start and its length in seconds, of a run that ended at `end`.
    pub fn until(&self, end: Duration) -> impl Iterator<Item = (f64, f64, &R)> {
        self.rows.iter().enumerate().map(move |(index, row)| {
            let start = index as f64 * self.seconds();
            (start, (end.as_secs_f64() - start).clamp(0.0, self.seconds()), row)
        })
    }
}
