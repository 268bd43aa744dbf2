//! A page of metrics in Prometheus's text format.

use bluelight_bench::lab::Namespace;

pub struct Exposition(pub String);

impl Exposition {
    pub fn scrape(from: &Namespace, address: &str) -> Self {
        Self(from.output("curl", &format!("-sSf --noproxy * -m 60 http://{address}/metrics")).unwrap())
    }

    pub fn families(&self) -> impl Iterator<Item = &str> {
        self.0.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    }

    /// The value of a series, written as on the page.
    #[track_caller]
    pub fn value(&self, series: &str) -> f64 {
        let found =
            self.0.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok());
        found.unwrap_or_else(|| panic!("there is no {series} in:\n{}", self.0))
    }
}
