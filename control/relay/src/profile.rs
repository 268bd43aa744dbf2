//! What a country asks of emergency calls beyond the standards. The defaults ask nothing.

use std::net::IpAddr;
use std::path::PathBuf;

use bluelight_classifier::ServiceUrn;
use bluelight_formats::{Fault, Faults};
use bluelight_mapping::{Located, Location};
use bluelight_records::{Caller, Subscriber};

/// A national profile.
pub trait Profile: Send + Sync {
    /// The one way to write a number, so that its spellings compare equal.
    fn canonical(&self, number: String) -> String {
        number
    }

    /// Each way in which a centre may dial a canonical number.
    fn spellings(&self, number: &str) -> Vec<String> {
        vec![number.to_owned()]
    }

    /// The number of the line that has this network address.
    fn line_at(&self, _address: IpAddr) -> Option<String> {
        None
    }

    /// The subscriber with this canonical number.
    fn subscriber(&self, _number: &str) -> Option<Subscriber> {
        None
    }

    /// Whether a centre is shown the number of a caller who normally withholds it.
    fn overrides_privacy(&self) -> bool {
        false
    }

    /// The number that a call-back from this service shows.
    fn service_number(&self, _service: ServiceUrn) -> Option<&'static str> {
        None
    }

    /// Puts what the operator knows of the caller's place before what the call says. Returns the call's claim
    /// if it was overridden.
    fn correct(&self, _caller: &Caller, _located: &mut Located) -> Option<Claim> {
        None
    }

    /// The files that [`reload`](Self::reload) reads.
    fn files(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    /// What looks wrong in the tables in force.
    fn warnings(&self) -> Vec<Fault> {
        Vec::new()
    }

    /// Reads its tables again. After a fault the old ones stay in force.
    fn reload(&self) -> Result<(), Faults> {
        Ok(())
    }
}

/// Where a call said it was, when the operator knows better.
#[derive(Debug)]
pub struct Claim {
    /// The place.
    pub location: Location,
    /// Whether it is the registered one; `None` if only a map can tell.
    pub agrees: Option<bool>,
}

/// The profile of a country without one.
#[derive(Debug)]
pub struct Standard;

impl Profile for Standard {}
