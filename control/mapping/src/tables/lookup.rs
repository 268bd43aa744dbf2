//! Finding the entry for a location and a service.

use std::sync::Arc;

use bluelight_classifier::ServiceUrn;
use jiff::Timestamp;

use super::addresses::{District, Reading};
use super::boundaries::Boundary;
use super::extent::Extent;
use super::survey::Survey;
use super::{Layer, Tables};
use crate::decision::Step;
use crate::entry::Entry;
use crate::service::SHARED_OFFICE;
use crate::{Basis, CivicAddress, Location};

/// The entry that covers a location.
pub(crate) struct Found<'a> {
    pub entry: &'a Arc<Entry>,
    /// The service whose map had it.
    pub service: ServiceUrn,
    pub by: Match<'a>,
    /// Its fraction of the caller's shape, if more of the shape than that is outside all tables.
    pub minor_share: Option<f64>,
}

/// How an entry was found.
pub(crate) enum Match<'a> {
    Boundary(Extent<'a, Boundary>),
    Civic(Extent<'a, District>),
    AddressCode,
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

/// The search of the layers for one location.
struct Search<'a, 'b> {
    tables: &'a Tables,
    location: &'b Location,
    now: Timestamp,
    steps: &'b mut Vec<Step>,
    survey: Option<Survey<'a>>,
    earlier: Vec<Layer<'a>>,
    /// The centre with most of the shape so far, while more than that is uncovered.
    leader: Option<Found<'a>>,
}

impl<'a> Search<'a, '_> {
    fn layer(&mut self, layer: Layer<'a>) -> Option<Found<'a>> {
        self.steps.extend(layer.number.map(|number| Step::SharedOffice { with: layer.owner, number }));
        let order = match self.location.civic_first {
            true => [Self::by_code, Self::by_address, Self::by_shape],
            false => [Self::by_shape, Self::by_code, Self::by_address],
        };
        let found = order.into_iter().find_map(|by| by(self, layer));
        if found.is_none() {
            self.earlier.push(layer);
        }
        found
    }

    fn by_shape(&mut self, layer: Layer<'a>) -> Option<Found<'a>> {
        let survey = self.survey.as_mut()?;
        let (shares, uncovered) = (survey.take(layer), survey.uncovered);
        let Some(best) = shares.first() else { return self.miss(layer, Basis::Boundary) };
        let listed = shares.iter().take(4).map(|share| (Arc::clone(&share.boundary.entry), share.fraction));
        self.steps.push(Step::Boundary { service: layer.owner, shares: listed.collect() });
        let is_leading = self.leader.as_ref().is_none_or(|leader| leader.minor_share < Some(best.fraction));
        if is_leading {
            let by = Match::Boundary(Extent { own: best.boundary, layer, earlier: self.earlier.clone() });
            let (entry, minor_share) = (&best.boundary.entry, Some(best.fraction));
            self.leader = Some(Found { entry, service: layer.service, by, minor_share });
        }
        let Some(leader) = self.leader.take_if(|leader| leader.minor_share >= Some(uncovered)) else {
            self.steps.push(Step::Uncovered(uncovered));
            return None;
        };
        if !is_leading {
            self.steps.push(Step::Leader(Arc::clone(leader.entry)));
        }
        Some(Found { minor_share: None, ..leader })
    }

    fn by_code(&mut self, layer: Layer<'a>) -> Option<Found<'a>> {
        let replaced = |old, new| self.steps.push(Step::Successor { old, new });
        let office =
            layer.map.offices.find(self.location.address_code?, &self.tables.successors, self.now, replaced);
        let Some((area, entry)) = office.filter(|(_, entry)| layer.admits(entry)) else {
            return self.miss(layer, Basis::AddressCode);
        };
        self.steps.push(Step::AddressCode { service: layer.owner, area, entry: Arc::clone(entry) });
        Some(Found { entry, service: layer.service, by: Match::AddressCode, minor_share: None })
    }

    fn by_address(&mut self, layer: Layer<'a>) -> Option<Found<'a>> {
        self.location.civic.as_ref()?;
        let matches = self.location.addresses().filter_map(|address| {
            let reading = layer.map.addresses.read(address, self.now);
            Some((address, reading.specificity, reading.district?))
        });
        // An address of lower rank may be another place, but a translation is the same one.
        let best = matches
            .reduce(|best, next| if next.0.translates(best.0) && next.1 > best.1 { next } else { best });
        let Some((.., district)) = best.filter(|(.., district)| layer.admits(&district.entry)) else {
            return self.miss(layer, Basis::Civic);
        };
        let (entry, row) = (&district.entry, district.address.clone());
        self.steps.push(Step::Civic { service: layer.owner, row, entry: Arc::clone(entry) });
        let by = Match::Civic(Extent { own: district, layer, earlier: self.earlier.clone() });
        Some(Found { entry, service: layer.service, by, minor_share: None })
    }

    fn miss(&mut self, layer: Layer<'_>, basis: Basis) -> Option<Found<'a>> {
        self.steps.push(Step::Miss { service: layer.service, basis });
        None
    }
}

impl Tables {
    /// The entry of the first service of `chain` that covers the location. Each part of a shape belongs to the
    /// first service that covers that part, and the centre with most wins.
    pub(crate) fn find(
        &self,
        location: &Location,
        chain: &[ServiceUrn],
        now: Timestamp,
        steps: &mut Vec<Step>,
    ) -> Option<Found<'_>> {
        let survey = location.shape.as_ref().map(|shape| Survey::new(shape, now));
        let mut search =
            Search { tables: self, location, now, steps, survey, earlier: Vec::new(), leader: None };
        for (index, &service) in chain.iter().enumerate() {
            if index > 0 {
                search.steps.push(Step::FallBack { from: chain[index - 1], to: service });
            }
            let own = self.maps.get(&service).map(|map| Layer { map, service, owner: service, number: None });
            if own.is_none() {
                search.steps.push(Step::NoMap(service));
            }
            if let Some(found) = own.into_iter().chain(self.shared(service)).find_map(|it| search.layer(it)) {
                return Some(found);
            }
        }
        search.leader.inspect(|leader| search.steps.push(Step::Leader(Arc::clone(leader.entry))))
    }

    /// The offices of another service that give this one too, if there are any.
    fn shared(&self, service: ServiceUrn) -> Option<Layer<'_>> {
        let (_, (number, owner)) = SHARED_OFFICE.filter(|(shared, _)| *shared == service)?;
        let map = self.maps.get(&owner).filter(|map| map.numbers.contains(number))?;
        Some(Layer { map, service, owner, number: Some(number) })
    }

    /// The services that some centre gives, with a map of their own or without.
    pub(crate) fn offered(&self) -> impl Iterator<Item = ServiceUrn> {
        let shared = SHARED_OFFICE.map(|(service, _)| service).filter(|it| !self.maps.contains_key(it));
        self.services().chain(shared.filter(|service| self.shared(*service).is_some()))
    }

    /// The valid and the invalid elements of an address, by the first table of `chain` that routes it, or else
    /// the first that knows anything of it.
    pub(crate) fn validate(
        &self,
        address: &CivicAddress,
        chain: &[ServiceUrn],
        now: Timestamp,
    ) -> [Vec<&'static str>; 2] {
        let maps = chain.iter().flat_map(|it| [self.maps.get(it), self.shared(*it).map(|layer| layer.map)]);
        let readings = maps.flatten().map(|map| map.addresses.read(address, now));
        let best = readings.min_by_key(|reading| {
            (reading.district.is_none(), reading.valid.is_empty(), reading.invalid.is_empty())
        });
        let Reading { valid, invalid, .. } = best.unwrap_or_default();
        [valid, invalid]
    }
}
