//! Where a caller is and which centre covers that place: location, routing tables and LoST.
//!
//! [`Mapper`] is the way in. It [locates](Mapper::locate) a call, [maps](Mapper::map) the location to the
//! centres to try, and [answers](Mapper::answer_lost) LoST queries. Locating and mapping can't fail: every
//! fault ends at the default route, with the reason kept.

mod decision;
mod fault;
pub mod http;
pub mod japan;
pub mod location;
pub mod lost;
mod mapper;
pub mod mime;
pub mod service;
pub mod settings;
pub mod sheet;
pub mod tables;
pub mod text;
mod uri;
pub mod xml;

pub use decision::{Basis, Decision, Protocol, Query, Role, Route};
pub use fault::{Fault, Faults};
pub use japan::AddressCode;
pub use location::{CivicAddress, Evidence, Located, Location, LocationSource, Position, Shape};
pub use mapper::Mapper;
pub use settings::Settings;
pub use tables::{Centre, Tables};
pub use uri::{SipUri, UriError};
