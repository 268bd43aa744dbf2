//! The results of a load test: as a table, as JSON, as a page and for a CI server.

mod calls;
mod comparison;
mod frame_plots;
mod frames;
mod layout;
mod plot;
mod search;
mod table;
mod threshold;

pub use calls::{CallReport, CallResults};
pub use comparison::{Comparison, Tolerances};
pub use layout::{Layout, Presentable};
use serde::Serialize;
pub use table::{Table, grouped, milliseconds, percent};
pub use threshold::{Check, Thresholds};

use crate::link::Driver;
use crate::measure::{DeviceDelays, Run, Search};

/// Everything that a load test found. Its JSON form only gains fields while `version` stays the same.
#[derive(Debug, Serialize)]
pub struct Report {
    /// The version of the JSON form.
    pub version: u32,
    /// What was sent, in words.
    pub traffic: String,
    /// What it was sent through, in words.
    pub path: String,
    /// The kind of socket that sent it.
    pub driver: Driver,
    /// A single run, or a search.
    #[serde(flatten)]
    pub results: Results,
    /// The thresholds that were set, and how the run did.
    pub thresholds: Vec<Check>,
}

/// What kind of test it was.
#[derive(Debug, Serialize)]
#[serde(untagged)]
pub enum Results {
    /// One run.
    Run(Box<Run>),
    /// A search over many.
    Search {
        /// What it found.
        search: Search,
    },
}

impl Report {
    /// The present [`version`](Self::version).
    pub const VERSION: u32 = 1;

    /// Adds the device's own delays, and whether a signal ended the test.
    pub fn with(self, device_latency_ms: DeviceDelays, interrupted: bool) -> FrameReport {
        FrameReport { report: self, device_latency_ms, interrupted }
    }
}

/// A [`Report`], and what is known beside it.
#[derive(Debug, Serialize)]
pub struct FrameReport {
    #[serde(flatten)]
    report: Report,
    device_latency_ms: DeviceDelays,
    interrupted: bool,
}
