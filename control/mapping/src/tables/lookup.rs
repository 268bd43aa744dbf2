//! Finding the entry for a location and a service.

use std::sync::Arc;

use bluelight_classifier::ServiceUrn;
use geo::MultiPolygon;
use jiff::Timestamp;

use super::addresses::Reading;
use super::boundaries::{Boundaries, Boundary};
use super::{Entry, Map, Tables};
use crate::decision::Step;
use crate::{Basis, CivicAddress, Location, japan};

/// The entry that covers a location.
pub(crate) struct Found<'a> {
    pub entry: &'a Arc<Entry>,
    /// The service whose map had it.
    pub service: ServiceUrn,
    pub by: Match<'a>,
}

/// How an entry was found.
pub(crate) enum Match<'a> {
    Boundary(Drawn<'a>),
    /// With the address that bounds it, if one does.
    Civic(Option<&'a CivicAddress>),
    AddressCode,
}

/// A boundary among its rivals.
pub(crate) struct Drawn<'a>(&'a Boundaries, &'a Boundary);

impl Drawn<'_> {
    pub fn key(&self) -> &str {
        &self.1.key
    }

    pub fn region(&self, now: Timestamp) -> Arc<MultiPolygon> {
        self.0.region(self.1, now)
    }

    /// When the region next changes by the calendar.
    pub fn next_change(&self, now: Timestamp) -> Option<Timestamp> {
        self.0.next_change(self.1, now)
    }
}

impl Match<'_> {
    pub fn basis(&self) -> Basis {
        match self {
            Self::Boundary(_) => Basis::Boundary,
            Self::Civic(_) => Basis::Civic,
            Self::AddressCode => Basis::AddressCode,
        }
    }
}

impl Tables {
    /// The entry of the first service of `chain` that covers the location.
    pub(crate) fn find(
        &self,
        location: &Location,
        chain: &[ServiceUrn],
        now: Timestamp,
        steps: &mut Vec<Step>,
    ) -> Option<Found<'_>> {
        chain.iter().enumerate().find_map(|(index, service)| {
            if index > 0 {
                steps.push(Step::FallBack { from: chain[index - 1], to: *service });
            }
            self.find_exactly(location, *service, now, steps).or_else(|| {
                let (other, number) = japan::shared_office(*service)?;
                let mut its_steps = vec![Step::SharedOffice { with: other, number }];
                let found = self.find_exactly(location, other, now, &mut its_steps);
                let found = found.filter(|found| found.entry.centre.number.as_deref() == Some(number))?;
                steps.append(&mut its_steps);
                Some(Found { service: *service, ..found })
            })
        })
    }

    fn find_exactly(
        &self,
        location: &Location,
        service: ServiceUrn,
        now: Timestamp,
        steps: &mut Vec<Step>,
    ) -> Option<Found<'_>> {
        let Some(map) = self.maps.get(&service) else {
            steps.push(Step::NoMap(service));
            return None;
        };
        let order = match location.civic_first {
            true => [Basis::AddressCode, Basis::Civic, Basis::Boundary],
            false => [Basis::Boundary, Basis::AddressCode, Basis::Civic],
        };
        let (entry, by) =
            order.into_iter().find_map(|basis| self.find_by(basis, map, location, service, now, steps))?;
        Some(Found { entry, service, by })
    }

    fn find_by<'a>(
        &self,
        basis: Basis,
        map: &'a Map,
        location: &Location,
        service: ServiceUrn,
        now: Timestamp,
        steps: &mut Vec<Step>,
    ) -> Option<(&'a Arc<Entry>, Match<'a>)> {
        let found = match basis {
            Basis::Boundary => {
                let shares = map.boundaries.shares(location.shape.as_ref()?, now);
                shares.first().map(|best| {
                    let listed = shares
                        .iter()
                        .take(4)
                        .map(|share| (Arc::clone(&share.boundary.entry), share.fraction));
                    steps.push(Step::Boundary { service, shares: listed.collect() });
                    (&best.boundary.entry, Match::Boundary(Drawn(&map.boundaries, best.boundary)))
                })
            }
            Basis::AddressCode => {
                let replaced = |old, new| steps.push(Step::Successor { old, new });
                map.offices.find(location.address_code?, &self.successors, now, replaced).map(
                    |(area, entry)| {
                        steps.push(Step::AddressCode { service, area, entry: Arc::clone(entry) });
                        (entry, Match::AddressCode)
                    },
                )
            }
            _ => {
                let reading = map.addresses.read(location.civic.as_ref()?, now);
                reading.district.map(|district| {
                    steps.push(Step::Civic {
                        service,
                        row: district.address.clone(),
                        entry: Arc::clone(&district.entry),
                    });
                    (&district.entry, Match::Civic(reading.is_whole.then_some(&district.address)))
                })
            }
        };
        if found.is_none() {
            steps.push(Step::Miss { service, basis });
        }
        found
    }

    /// The valid and the invalid elements of an address, by the first table of `chain` that routes it, or else
    /// the first that knows anything of it.
    pub(crate) fn validate(
        &self,
        address: &CivicAddress,
        chain: &[ServiceUrn],
        now: Timestamp,
    ) -> [Vec<&'static str>; 2] {
        let readings = chain
            .iter()
            .filter_map(|service| self.maps.get(service))
            .map(|map| map.addresses.read(address, now));
        let best = readings.min_by_key(|reading| {
            (reading.district.is_none(), reading.valid.is_empty(), reading.invalid.is_empty())
        });
        let Reading { valid, invalid, .. } = best.unwrap_or_default();
        [valid, invalid]
    }
}
