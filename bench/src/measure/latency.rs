//! Delays, and their percentiles.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

/// Any number of delays, in little room.
#[derive(Clone, Debug)]
pub struct Delays {
    microseconds: Histogram<u64>,
    longest: Duration,
}

/// Percentiles of delay, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Latency {
    /// The median.
    pub p50: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p99_9: f64,
    /// The longest.
    pub max: f64,
}

impl Default for Delays {
    #[allow(clippy::expect_used, reason = "only more than five significant figures are refused")]
    fn default() -> Self {
        Self { microseconds: Histogram::new(2).expect("two significant figures"), longest: Duration::ZERO }
    }
}

impl Delays {
    /// Counts one delay, to within a microsecond and 1%.
    pub fn record(&mut self, delay: Duration) {
        let microseconds = u64::try_from(delay.as_micros()).unwrap_or(u64::MAX);
        // Recording grows the histogram, and fails only for a delay of millennia.
        if self.microseconds.record(microseconds).is_err() {
            self.microseconds.saturating_record(microseconds);
        }
        self.longest = self.longest.max(delay);
    }

    /// Counts all of `other`'s delays too.
    pub fn absorb(&mut self, other: &Self) {
        // Adding fails only for a histogram that may not grow.
        let _ = self.microseconds.add(&other.microseconds);
        self.longest = self.longest.max(other.longest);
    }

    /// The percentiles, if there are any delays.
    pub fn latency(&self) -> Option<Latency> {
        let max = self.longest.as_micros() as f64 / 1e3;
        let at = |quantile| (self.microseconds.value_at_quantile(quantile) as f64 / 1e3).min(max);
        (!self.microseconds.is_empty()).then(|| Latency {
            p50: at(0.5),
            p99: at(0.99),
            p99_9: at(0.999),
            max,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_a_hundredth() {
        let (mut short, mut long) = (Delays::default(), Delays::default());
        assert_eq!(short.latency(), None);
        (1..=500).for_each(|ms| short.record(Duration::from_millis(ms)));
        (501..=1000).for_each(|ms| long.record(Duration::from_millis(ms)));
        short.absorb(&long);
        let Latency { p50, p99, p99_9, max } = short.latency().unwrap();
        for (found, exact) in [(p50, 500.0), (p99, 990.0), (p99_9, 999.0)] {
            assert!((found / exact - 1.0).abs() < 0.01, "{found} for {exact}");
        }
        assert_eq!(max, 1000.0);
    }
}
