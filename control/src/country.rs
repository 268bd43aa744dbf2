//! Chooses the national profile. Nothing else in the process names a country.

use std::path::Path;
use std::sync::Arc;

use bluelight_classifier::Rules;
use bluelight_formats::{Fault, Faults};
use bluelight_japan::Japan;
pub use bluelight_japan::is_subscriber_table;

// Centres in every country are sent locations in the form that Japan's draft gives.
pub(crate) use bluelight_japan::{MEDIA_TYPE as REPORT_TYPE, report};
use bluelight_relay::profile::{Profile, Standard};

pub(crate) fn profile(rules: &Rules, subscribers: Option<&Path>) -> Result<Arc<dyn Profile>, Faults> {
    if rules.countries().iter().any(|country| country.code() == "JP") {
        Ok(Arc::new(Japan::load(subscribers.map(Path::to_owned))?))
    } else if let Some(file) = subscribers {
        Err(Fault::new(file, "a subscriber table is part of the Japanese profile: add --country JP").into())
    } else {
        Ok(Arc::new(Standard))
    }
}
