//! Frames in, verdicts out: wire formats, SIP scanning, dial plans, call tracking and scheduling.

mod class;
pub mod dial;
pub mod handoff;
pub mod limits;
mod network;
mod rules;
mod service_urn;
pub mod sip;
pub mod wire;

pub use class::Class;
pub use dial::{CallerId, Country};
pub use network::{Network, NetworkError, NetworkSet, Transport};
pub use rules::{Reason, RuleSettings, Rules, Verdict};
pub use service_urn::{NotAServiceUrn, ServiceUrn};
