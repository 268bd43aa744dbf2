//! Where a caller is and which centre covers that place: location, routing tables and LoST.
//!
//! [`Mapper`] is the way in. It [locates](Mapper::locate) a call, [maps](Mapper::map) the location to the
//! centres to try, and [answers](Mapper::answer_lost) LoST queries. Locating and mapping can't fail: every
//! fault ends at the default route, with the reason kept.

mod address_code;
pub mod cell;
mod conveyance;
mod decision;
mod entry;
mod fingerprint;
pub mod http;
mod identifiers;
pub mod location;
pub mod lost;
mod mapper;
mod properties;
pub mod service;
pub mod settings;
pub mod tables;

pub use address_code::AddressCode;
pub use conveyance::{Fetching, Presence};
pub use decision::{Basis, Decision, Protocol, Query, Role, Route};
pub use identifiers::Identifiers;
pub use location::{CivicAddress, Evidence, Located, Location, LocationSource, Position, Shape};
pub use mapper::Mapper;
pub use settings::Settings;
pub use tables::{Centre, Tables};

// The rest is only for programs that were written against version 0.1.0.
pub use bluelight_formats::{Fault, Faults, sheet, xml};
pub use bluelight_sip::{SipUri, UriError, mime};

/// The address code and its country's numbers, under the names that version 0.1.0 gave them.
pub mod japan {
    pub use crate::address_code::{AddressCode, CodeError};
    pub use crate::service::of_national_number as service_of_number;
}

/// The text functions of `bluelight_formats`, under the names that version 0.1.0 gave them.
pub mod text {
    pub use bluelight_formats::encoding::*;
    pub use bluelight_formats::escape::printable;
    pub use bluelight_formats::text::*;
}
