//! A rate that changes with time.

use std::fmt;

use serde::Deserialize;
use serde::de::{self, Deserializer, SeqAccess, Visitor};

use super::values::Seconds;

const HIGHEST: f64 = 10e6;

/// New calls a second: straight lines between points in time, and level before the first and after the last.
#[derive(Clone, Debug)]
pub struct Rate {
    /// Seconds and rates. The first point is at 0, and time never runs backwards.
    points: Vec<(f64, f64)>,
}

impl Rate {
    pub fn peak(&self) -> f64 {
        self.points.iter().map(|&(_, rate)| rate).fold(0.0, f64::max)
    }

    /// The time by which `calls` more calls are expected after `time`, if it ever comes.
    pub fn advance(&self, mut time: f64, mut calls: f64) -> Option<f64> {
        let current = self.points.partition_point(|&(at, _)| at <= time).saturating_sub(1);
        for pair in self.points[current..].windows(2).filter(|pair| pair[0].0 < pair[1].0) {
            let ((start, first), (end, last)) = (pair[0], pair[1]);
            let slope = (last - first) / (end - start);
            let rate = first + slope * (time - start);
            let left = (rate + last) / 2.0 * (end - time);
            if calls < left {
                // The root of `rate * t + slope * t^2 / 2 = calls`, in the form that holds for no slope too.
                let sum = rate + (rate * rate + 2.0 * slope * calls).max(0.0).sqrt();
                return Some(if sum > 0.0 { time + 2.0 * calls / sum } else { time });
            }
            (time, calls) = (end, calls - left);
        }
        self.points.last().filter(|(_, rate)| *rate > 0.0).map(|(_, rate)| time + calls / rate)
    }

    fn new<E: de::Error>(mut points: Vec<(f64, f64)>) -> Result<Self, E> {
        let Some(&(_, first)) = points.first() else { return Err(E::invalid_length(0, &Points)) };
        if let Some((_, rate)) = points.iter().find(|(_, rate)| !(0.0..=HIGHEST).contains(rate)) {
            return Err(E::custom(format!(
                "{rate} is not a rate: write calls a second, from 0 to {HIGHEST}"
            )));
        }
        points.insert(0, (0.0, first));
        match points.windows(2).find(|pair| !(pair[0].0..=Seconds::MOST).contains(&pair[1].0)) {
            Some(pair) => Err(E::custom(format!(
                "second {} can't follow second {}: list [second, rate] in order of time, up to {}",
                pair[1].0,
                pair[0].0,
                Seconds::MOST
            ))),
            None => Ok(Self { points }),
        }
    }
}

struct Points;

impl<'de> Visitor<'de> for Points {
    type Value = Rate;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("calls a second, or a list of [second, rate] such as [[0, 100], [10, 5000]]")
    }

    fn visit_i64<E: de::Error>(self, rate: i64) -> Result<Rate, E> {
        self.visit_f64(rate as f64)
    }

    fn visit_f64<E: de::Error>(self, rate: f64) -> Result<Rate, E> {
        Rate::new(vec![(0.0, rate)])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Rate, A::Error> {
        let mut points = Vec::new();
        while let Some(point) = list.next_element::<Vec<f64>>()? {
            let &[second, rate] = &point[..] else {
                return Err(de::Error::custom(format!("{point:?} is not a pair of [second, rate]")));
            };
            points.push((second, rate));
        }
        Rate::new(points)
    }
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Points)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_advances_by_the_area_under_the_rate() {
        let points = vec![(2.0, 0.0), (4.0, 100.0), (4.0, 10.0), (5.0, 10.0), (6.0, 0.0)];
        let rate = Rate::new::<de::value::Error>(points).unwrap();
        assert_eq!(rate.advance(0.0, 25.0), Some(3.0));
        assert_eq!(rate.advance(3.0, 80.0), Some(4.5));
        assert_eq!(rate.advance(5.0, 3.75), Some(5.5));
        assert_eq!(rate.advance(0.0, 116.0), None);
    }
}
