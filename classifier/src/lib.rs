//! Frames in, verdicts out: wire formats, SIP scanning, dial plans, call tracking and scheduling.
//!
//! There is no I/O here and no clock: the caller passes the time. Start at [`Engine`], which reads frames
//! with [`wire`] and [`sip`], and judges each message by the [`Rules`] and by what its call has done.

pub mod admission;
mod class;
pub mod dial;
mod engine;
mod fair;
mod flow;
pub mod handoff;
mod hash;
pub mod limits;
mod network;
pub mod outcome;
pub mod rejection;
mod rules;
mod schedule;
mod sdp;
mod service_urn;
pub mod sip;
pub mod triage;
mod watchlist;
pub mod wire;

pub use class::Class;
pub use dial::{CallerId, Country};
pub use engine::{
    Call, CallKey, CallSnapshot, Capacity, Counters, Custody, Engine, Frame, FrameId, Memory, Observer,
    Phase, Rank, Ruling, Seen, Side,
};
pub use fair::{Fairness, Sender, Standing};
pub use flow::{Carrier, Flow, Origin, Transport};
pub use hash::seed_hash_keys;
pub use network::{Network, NetworkError, NetworkSet};
pub use rules::{Reason, RuleSettings, Rules, Verdict};
pub use schedule::{Departure, Doubt, Scheduler, Shed, Ticket};
pub use sdp::first_media_address;
pub use service_urn::{NotAServiceUrn, ServiceUrn};
pub use watchlist::{Watched, Watcher, Watchlist};
