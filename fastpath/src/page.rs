//! A page of metrics in Prometheus's text format.

use std::time::Duration;

use bluelight_classifier::Side;
use prometheus::TextEncoder;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};

pub(crate) const SIDES: [(Side, &str); 2] = [(Side::Access, "access"), (Side::Core, "core")];

/// Values go to the family that was begun last.
#[derive(Default)]
pub(crate) struct Page(Vec<MetricFamily>);

impl Page {
    /// By Prometheus's conventions, the name tells the type.
    pub fn family(&mut self, name: &str, help: &str) {
        let mut family = MetricFamily::default();
        family.set_name(format!("bluelight_{name}"));
        family.set_help(help.to_owned());
        family.set_field_type(if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE });
        self.0.push(family);
    }

    pub fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help);
        self.value(&[], value);
    }

    pub fn value(&mut self, labels: &[(&str, &str)], value: u64) {
        let (mut metric, mut counter, mut gauge) = (Metric::default(), Counter::default(), Gauge::default());
        counter.set_value(value as f64);
        gauge.set_value(value as f64);
        metric.set_counter(counter);
        metric.set_gauge(gauge);
        self.push(labels, metric);
    }

    pub fn text(mut self) -> String {
        self.0.retain(|family| !family.get_metric().is_empty());
        TextEncoder::new().encode_to_string(&self.0).unwrap_or_default()
    }

    /// `counts` has one for each of the upper `bounds`, and one more for the rest.
    pub fn histogram(&mut self, labels: &[(&str, &str)], bounds: &[Duration], counts: &[u64], sum: Duration) {
        let bucket = |(index, bound): (usize, &Duration)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound.as_secs_f64());
            bucket.set_cumulative_count(counts.iter().take(index + 1).sum());
            bucket
        };
        let (mut metric, mut histogram) = (Metric::default(), Histogram::default());
        histogram.set_bucket(bounds.iter().enumerate().map(bucket).collect());
        histogram.set_sample_count(counts.iter().sum());
        histogram.set_sample_sum(sum.as_secs_f64());
        metric.set_histogram(histogram);
        self.0.last_mut().into_iter().for_each(|family| family.set_field_type(MetricType::HISTOGRAM));
        self.push(labels, metric);
    }

    fn push(&mut self, labels: &[(&str, &str)], mut metric: Metric) {
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.to_owned());
            pair.set_value(value.to_owned());
            pair
        };
        metric.set_label(labels.iter().map(pair).collect());
        if let Some(family) = self.0.last_mut() {
            family.mut_metric().push(metric);
        }
    }
}
