//! The emergency routing proxy, without I/O or a clock: messages, answers and the time go in, and what to do
//! is polled.
//!
//! [`Relay`] gives each input to the part that it concerns. `proxy` carries calls. Beside it, `holding`, `callbacks`,
//! `observer`, `monitor`, `notifier` and `tester` each own their state and timers, and the proxy knows none of them.
//! All send through one `stack`.

mod callbacks;
mod dialog;
mod holding;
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
mod relay;
mod route;
mod settings;
mod stack;
mod tester;
mod token;
mod user_agent;

pub use bluelight_records::Milestone;
pub use holding::NotHeld;
pub use journal::{Resumable, Snapshot};
pub use monitor::Watch;
pub use notifier::OwnState;
pub use output::{Announcement, Finding, Output};
pub use proxy::UnansweredLimits;
pub use relay::{Census, Reception, Relay};
pub use route::{Diversion, Failure, Plan, Route, RouteRequest, Step, Target, TargetSet};
// The names of version 0.1.0.
pub use route::{RouteRequest as Enquiry, TargetSet as Itinerary};
pub use settings::{CentreSettings, Settings};
pub use stack::{Now, Parts};
pub use tester::{NotATest, TestCall};
pub use token::RouteKey;
