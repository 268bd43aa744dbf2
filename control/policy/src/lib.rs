//! Policy routing, after draft-ietf-ecrit-emergency-registries-00 and NENA's published JSON schemas: which
//! centre gets a call when the one that covers it is full, down or closed, and what it is told about why.
//!
//! [`Policies`] are the rules, [`States`] are what is known about the centres, and a [`Plan`] applies both to
//! one call, one attempt at a time. A plan does no I/O and reads no clock.

mod call;
mod cause;
pub mod log;
mod package;
mod plan;
pub mod registry;
mod rules;
mod state;
mod urn;

pub use call::{Call, Request};
pub use log::{CallIds, CallState, Counts, Direction, Entry, Event, EventLog, Identity, LogSettings};
pub use package::{Notice, Package, Report, element_state_body, queue_state_body, service_state_body};
pub use plan::{Diversion, Effect, Failure, Plan, Step, Target};
pub use registry::{Registries, Registry, RegistryFile};
pub use rules::{Policies, PolicySettings, RuleName};
pub use state::{CentreState, Obstacle, States};
pub use urn::{EmergencyUrn, UrnError};
