//! What conditions and actions are checked against, and the centres and services that they name.

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::service;
use bluelight_sip::SipUri;
use jiff::tz::TimeZone;

use crate::Registries;

/// Each costs every call a look-up.
const MAX_SERVICES: usize = 16;

#[derive(Default)]
pub(super) struct Context {
    pub registries: Registries,
    pub time_zone: Option<TimeZone>,
    pub services: Vec<ServiceUrn>,
    pub centres: Vec<SipUri>,
    /// Warnings about the rule that is being read.
    pub doubts: Vec<String>,
}

impl Context {
    /// Reads the URI of a centre, and notes it.
    pub fn centre(&mut self, written: &str) -> Result<SipUri, String> {
        let uri: SipUri = written.parse().map_err(|error| format!("{error}"))?;
        self.centres.push(uri.clone());
        Ok(uri)
    }

    /// Reads a service URN, and notes that calls must be mapped for it.
    pub fn service(&mut self, written: &str) -> Result<ServiceUrn, String> {
        let urn = service::check_routable(written.parse().map_err(|error| format!("{error}"))?)?;
        if let Err(message) = self.registries.resolve(urn.as_str()) {
            self.doubts.push(message);
        }
        if !self.services.contains(&urn) {
            self.services.push(urn);
        }
        if self.services.len() > MAX_SERVICES {
            return Err(format!("the rules may name at most {MAX_SERVICES} services"));
        }
        Ok(urn)
    }

    /// For a value that a registry lacks. We know most registries only in part, so that may be only a warning.
    pub fn unregistered(&mut self, registry: &str, value: &str, message: String) -> Result<(), String> {
        if self.registries.named(registry)?.rules_out(value) {
            return Err(message);
        }
        self.doubts.push(message);
        Ok(())
    }
}
