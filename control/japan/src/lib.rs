//! The Japanese profile: what draft-arai-ecrit-japan-req-01 asks beyond keeping connections and calling back.

mod report;
mod subscribers;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bluelight_classifier::ServiceUrn;
use bluelight_formats::{Fault, Faults};
use bluelight_mapping::{Located, Location, LocationSource, Position, Shape};
use bluelight_records::Caller;
pub use bluelight_records::{Subscriber, Terminal};
use bluelight_relay::profile::{Claim, Profile};

pub use report::{MEDIA_TYPE, report};
pub use subscribers::is_subscriber_table;
use subscribers::{Subscribers, national};

/// How far a measured position may lie outside its own uncertainty and still be at the registered address.
const SAME_PLACE_METRES: f64 = 500.0;

/// The profile that `--country JP` turns on.
#[derive(Debug)]
pub struct Japan {
    file: Option<PathBuf>,
    subscribers: ArcSwap<Subscribers>,
}

impl Japan {
    /// Reads the subscriber table, if there is one.
    pub fn load(file: Option<PathBuf>) -> Result<Self, Faults> {
        let japan = Self { file, subscribers: ArcSwap::default() };
        japan.reload().map(|()| japan)
    }
}

impl Profile for Japan {
    fn canonical(&self, number: String) -> String {
        national(number)
    }

    fn spellings(&self, number: &str) -> Vec<String> {
        [number.to_owned()]
            .into_iter()
            .chain(number.strip_prefix('0').map(|rest| format!("+81{rest}")))
            .collect()
    }

    fn line_at(&self, address: IpAddr) -> Option<String> {
        self.subscribers.load().line_at(address)
    }

    fn subscriber(&self, number: &str) -> Option<Subscriber> {
        self.subscribers.load().get(number)
    }

    /// MUST6.
    fn overrides_privacy(&self) -> bool {
        true
    }

    fn service_number(&self, service: ServiceUrn) -> Option<&'static str> {
        match service.path().split('.').nth(1)? {
            "police" => Some("110"),
            "marine" => Some("118"),
            "fire" | "ambulance" => Some("119"),
            _ => None,
        }
    }

    /// MUST11. A terminal that can move is believed, and its registered address only stands in for no location.
    fn correct(&self, caller: &Caller, located: &mut Located) -> Option<Claim> {
        let subscriber = caller.subscriber.as_ref()?;
        let is_claimed = matches!(located.source, LocationSource::Value | LocationSource::Reference)
            && !located.location.as_ref().is_some_and(Location::is_vague);
        if subscriber.terminal != Terminal::Fixed && (is_claimed || located.source == LocationSource::Network)
        {
            return None;
        }
        let registered = registered(subscriber)?;
        located.source = LocationSource::Subscriber;
        let location = located.location.replace(registered.clone()).filter(|_| is_claimed)?;
        Some(Claim { agrees: agree(&location, &registered), location })
    }

    fn files(&self) -> Vec<PathBuf> {
        self.file.iter().cloned().collect()
    }

    fn warnings(&self) -> Vec<Fault> {
        self.subscribers.load().warnings.clone()
    }

    fn reload(&self) -> Result<(), Faults> {
        if let Some(file) = &self.file {
            let table = Subscribers::read(file)?;
            if table.is_empty() && !self.subscribers.load().is_empty() {
                return Err(
                    Fault::new(file, "it has no rows now: export it again, or restart to use none").into()
                );
            }
            self.subscribers.store(Arc::new(table));
        }
        Ok(())
    }
}

/// The registered address, in the forms that a call can be routed by.
fn registered(subscriber: &Subscriber) -> Option<Location> {
    let degrees = subscriber.latitude.zip(subscriber.longitude);
    let shape = degrees.and_then(|(north, east)| Position::new(north, east).ok()).map(Shape::point);
    let location =
        Location { shape, address_code: subscriber.address_code.parse().ok(), ..Location::default() };
    (!location.is_empty()).then_some(location)
}

/// Whether two locations are one place, if they have a form in common.
fn agree(claimed: &Location, registered: &Location) -> Option<bool> {
    let by_position = claimed.position().zip(registered.position()).map(|(claim, truth)| {
        let uncertainty = claimed.shape.as_ref().map_or(0.0, |shape| shape.radius());
        claim.metres_to(truth) <= uncertainty + SAME_PLACE_METRES
    });
    let by_code = claimed.address_code.zip(registered.address_code).map(|(claim, truth)| {
        // A code ends in zeros where it names only a prefecture, a municipality or a section.
        let levels =
            [0..2, 2..5, 5..8, 8..11].map(|at| [&claim, &truth].map(|code| code.as_str().get(at.clone())));
        levels.iter().all(|[a, b]| a == b || [a, b].iter().any(|level| matches!(level, None | Some("000"))))
    });
    [by_position, by_code].into_iter().flatten().reduce(|a, b| a && b)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_bare_country_hides_no_registered_address() {
        let address_code = "13104000000".to_owned();
        let subscriber = Subscriber { terminal: Terminal::Portable, address_code, ..Subscriber::default() };
        let caller = Caller { subscriber: Some(subscriber), ..Caller::default() };
        for (element, source) in [("country", LocationSource::Subscriber), ("A1", LocationSource::Value)] {
            let civic = BTreeMap::from([(element.to_owned(), "JP".to_owned())]).try_into().ok();
            let location = Some(Location { civic, ..Location::default() });
            let mut located = Located { location, source: LocationSource::Value, ..Located::default() };
            assert!(Japan::load(None).unwrap().correct(&caller, &mut located).is_none());
            assert_eq!(located.source, source);
        }
    }
}
