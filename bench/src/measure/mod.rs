//! Sends on schedule, matches what arrives to what was sent, and counts.

mod fingerprint;
mod latency;
mod ledger;
mod search;
mod sending;
mod tally;
mod tester;

pub use fingerprint::Matching;
pub use latency::{Delays, Latency};
pub use search::{Bound, Finding, Search, Trial, search};
pub use sending::Sending;
pub use tally::{Classes, Counts, Interval, LoadLevel};
pub use tester::{Progress, Receiver, Receiving, Run, Tester};
