//! The emergency routing proxy, without I/O or a clock: messages, answers and the time go in, and what to do
//! is polled.
//!
//! [`Relay`] gives each input to the part that it concerns. `proxy` carries calls. Beside it, `holding`, `callbacks`,
//! `observer`, `monitor`, `notifier`, `dereferencer`, `tracer`, `standby` and `tester` each own their state and timers,
//! and the proxy knows none of them. All send through one `stack`.

mod callbacks;
mod cluster;
mod dereferencer;
mod dialog;
mod holding;
mod identifiers;
mod intake;
mod journal;
mod leg;
mod line;
mod mask;
mod monitor;
mod new_call;
mod notifier;
mod observer;
mod output;
pub mod profile;
mod proxy;
mod recent;
mod relay;
mod route;
mod settings;
mod stack;
mod standby;
mod standing;
mod tester;
mod token;
mod tracer;
mod user_agent;

pub use bluelight_records::Milestone;
pub use dereferencer::NoLocation;
pub use holding::NotHeld;
pub use identifiers::log_ids;
pub use journal::{Resumable, Snapshot};
pub use monitor::Watch;
pub use notifier::OwnState;
pub use output::{Announcement, Finding, Output};
pub use proxy::UnansweredLimits;
pub use relay::{Census, Reception, Relay};
pub use route::{Diversion, Failure, Plan, Route, RouteRequest, Step, Target, TargetSet};
// The names of version 0.1.0.
pub use route::{RouteRequest as Enquiry, TargetSet as Itinerary};
pub use settings::{CentreSettings, Interworking, Settings};
pub use stack::{Now, Parts};
pub use standing::Standing;
pub use tester::{NotATest, TestCall};
pub use token::RouteKey;
pub use tracer::{Traced, Tracing};
