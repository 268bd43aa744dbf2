//! Where a caller is and which centre covers that place: location, routing tables and LoST.
//!
//! [`Mapper`] is the way in. It [locates](Mapper::locate) a call, [maps](Mapper::map) the location to the
//! centres to try, and [answers](Mapper::answer_lost) LoST queries. Locating and mapping can't fail: every
//! fault ends at the default route, with the reason kept.

mod decision;
pub mod http;
pub mod japan;
pub mod location;
pub mod lost;
mod mapper;
pub mod service;
pub mod settings;
pub mod tables;

pub use bluelight_formats::{Fault, Faults, sheet, xml};
pub use bluelight_sip::{SipUri, UriError, mime};
pub use decision::{Basis, Decision, Protocol, Query, Role, Route};
pub use japan::AddressCode;
pub use location::{CivicAddress, Evidence, Located, Location, LocationSource, Position, Shape};
pub use mapper::Mapper;
pub use settings::Settings;
pub use tables::{Centre, Tables};

/// The text functions of `bluelight_formats`, under the names that version 0.1.0 gave them.
pub mod text {
    pub use bluelight_formats::encoding::*;
    pub use bluelight_formats::escape::printable;
    pub use bluelight_formats::text::*;
}
