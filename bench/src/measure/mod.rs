//! Sends on schedule, matches what arrives to what was sent, and counts.

mod feed;
mod fingerprint;
mod holding;
mod intervals;
mod latency;
mod ledger;
mod search;
mod sending;
mod tally;
mod tester;

pub use fingerprint::Matching;
pub(crate) use intervals::Intervals;
pub use latency::{Delays, Latency};
pub use search::{Bound, Finding, Found, Search, Start, Trial, Tried, search, search_from};
pub use sending::Sending;
pub(crate) use sending::{deadline, is_on_schedule};
pub use tally::{Classes, Counts, DeviceDelays, Interval, LoadLevel};
pub use tester::{Progress, Receiver, Receiving, Run, Tester};
