//! The metrics of the lab's fast path.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::ensure;

use crate::lab::Lab;

/// Where the fast path serves them, in the appliance's namespace.
pub const ADDRESS: &str = "127.0.0.1:9100";

/// One scrape.
pub struct Metrics(String);

impl Metrics {
    pub fn of(lab: &Lab) -> anyhow::Result<Self> {
        let (mut stream, mut page) = (lab.appliance.enter(|| TcpStream::connect(ADDRESS))??, String::new());
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut page)?;
        Ok(Self(page))
    }

    /// The sum of the series of one metric whose line holds `label`.
    pub fn sum(&self, name: &str, label: &str) -> anyhow::Result<f64> {
        let lines = self.0.lines().filter(|line| line.starts_with(name) && line.contains(label));
        let values: Vec<f64> = lines.filter_map(|line| line.rsplit(' ').next()?.parse().ok()).collect();
        ensure!(!values.is_empty(), "the metrics lack {name}");
        Ok(values.iter().sum())
    }
}
