//! What a civic table makes of a caller's address.

use std::cmp::Reverse;

use jiff::Timestamp;

use super::elements::{
    COUNTRY, COUNTY, ELEMENTS, Elements, HOUSE, JURISDICTION, POSTAL_CODE, POSTAL_COMMUNITY, Probe, probes,
    value,
};
use super::houses::Houses;
use super::{Addresses, District};
use crate::CivicAddress;

/// The elements that callers often leave out, and that are then guessed.
const GUESSED: [usize; 2] = [COUNTRY, COUNTY];

/// The row that an address matches, and the verdict on its elements.
#[derive(Default)]
pub(crate) struct Reading<'a> {
    pub district: Option<&'a District>,
    /// The greater, the more specific the match.
    pub specificity: u32,
    /// The elements that the table lists, together with the coarser ones.
    pub valid: Vec<&'static str>,
    /// The elements for which the table lists other values only.
    pub invalid: Vec<&'static str>,
}

/// A node that an address leads to.
#[derive(Clone, Copy, Default)]
struct Reached<'a> {
    node: usize,
    /// The table's elements that matched, and the address's that they matched.
    matched: Elements,
    given: Elements,
    /// The address's elements that were looked for directly below it.
    tried: Elements,
    /// The values that were taken for [`GUESSED`].
    guesses: [Option<&'a str>; 2],
    /// Whether a guess is not confirmed by any place that the caller named.
    is_unsure: bool,
    /// How many house numbers the row's range has.
    breadth: u32,
    by_zip_alone: bool,
}

impl Reached<'_> {
    fn rank(&self) -> impl Ord + use<> {
        let [country, county] = self.guesses.map(|guess| guess.is_some());
        let looseness = (self.breadth, self.by_zip_alone, county, country);
        (!self.is_unsure, self.given, self.matched == self.given, self.matched, Reverse(looseness))
    }

    /// Whether a place below the element has matched. A street is none: every county has a Main Street.
    fn has_place_below(&self, element: usize) -> bool {
        (element + 1..=POSTAL_CODE).any(|place| self.matched >> place & 1 == 1)
    }
}

impl Addresses {
    pub fn read(&self, address: &CivicAddress, now: Timestamp) -> Reading<'_> {
        let probes: Vec<_> = (0..ELEMENTS.len()).map(|element| probes(address, element)).collect();
        let mut reached = Vec::new();
        let mut pending: Vec<Reached<'_>> =
            self.nodes.first().map(|_| Reached::default()).into_iter().collect();
        while let Some(mut here) = pending.pop() {
            here.tried = self.descend(here, &probes, &mut pending);
            // A guess alone matches nothing.
            if GUESSED.iter().zip(here.guesses).all(|(at, guess)| guess.is_none() || here.matched >> at != 0)
            {
                reached.push(here);
            }
        }
        weigh_guesses(&mut reached);
        let (best, district) = self.best(&mut reached, address, now).unzip();
        let specificity = best.map_or(0, |best| best.given);

        let valid = reached.iter().fold(0, |all, here| all | here.given);
        // The row that matched accepts anything where it is blank. Only the rows below it can say otherwise.
        let is_below = |here: &Reached<'_>| {
            best.is_none_or(|best| here.given != best.given && here.given & best.given == best.given)
        };
        let dead_ends =
            reached.iter().filter(|here| self.nodes[here.node].districts.is_empty() && is_below(here));
        let invalid = dead_ends.fold(0, |all, here| all | here.tried) & !valid;
        let names = |set: Elements| {
            (0..ELEMENTS.len()).filter(|bit| (set >> bit) & 1 == 1).map(|bit| ELEMENTS[bit].0).collect()
        };
        Reading { district, specificity, valid: names(valid), invalid: names(invalid) }
    }

    /// Queues the children that the address leads to. Returns the elements that it tried.
    fn descend<'a>(
        &'a self,
        here: Reached<'a>,
        probes: &[Vec<Probe>],
        pending: &mut Vec<Reached<'a>>,
    ) -> Elements {
        let node = &self.nodes[here.node];
        let step = |element: usize, probe: &Probe, node| Reached {
            node,
            matched: here.matched | (1 << element),
            given: here.given | (1 << probe.from),
            by_zip_alone: here.by_zip_alone || probe.is_shortened,
            ..here
        };
        let mut tried = 0;
        for (element, children) in &node.children {
            for probe in &probes[*element] {
                tried |= 1 << probe.from;
                pending.extend(children.get(&*probe.value).map(|child| step(*element, probe, *child)));
            }
            if let Some(slot) = GUESSED.iter().position(|at| at == element && probes[*at].is_empty()) {
                pending.extend(children.iter().map(|(value, child)| {
                    let mut guesses = here.guesses;
                    guesses[slot] = Some(&**value);
                    Reached { node: *child, guesses, ..here }
                }));
            }
        }
        if let Some(probe) = probes[HOUSE].first().filter(|_| !node.ranges.is_empty()) {
            tried |= 1 << HOUSE;
            let to = |child: &usize, breadth| Reached { breadth, ..step(HOUSE, probe, *child) };
            if let Some(number) = Houses::number(&probe.value) {
                let begun = node.ranges.iter().take_while(|(houses, _)| houses.low <= number);
                let holding = begun.filter(|(houses, _)| houses.holds(number));
                pending.extend(holding.map(|(houses, child)| to(child, houses.count())));
            }
            // In Queens, 37-52 is one house.
            let spelt_alike = Houses::parse(&probe.value).and_then(|houses| node.ranges.get(&houses));
            pending.extend(spelt_alike.map(|child| to(child, 1)));
        }
        tried
    }

    /// The most specific match that is not in doubt between two centres.
    fn best<'a>(
        &'a self,
        reached: &mut [Reached<'a>],
        address: &CivicAddress,
        now: Timestamp,
    ) -> Option<(Reached<'a>, &'a District)> {
        // The jurisdiction decides who answers: a postal name must not lead into another one.
        let is_listed = reached.iter().any(|here| (here.matched & here.given) >> JURISDICTION & 1 == 1);
        let jurisdiction = value(address, JURISDICTION).filter(|_| is_listed);
        let is_elsewhere = |district: &District| {
            let names = value(&district.address, JURISDICTION).zip(jurisdiction.as_ref());
            names.is_some_and(|(own, given)| own != *given)
        };
        reached.sort_by_key(|here| Reverse(here.rank()));
        reached.chunk_by(|a, b| a.rank() == b.rank()).find_map(|equals| {
            let districts = equals.iter().flat_map(|here| {
                self.nodes[here.node].districts.iter().map(move |district| (*here, &**district))
            });
            let mut matches: Vec<_> = districts
                .filter(|(_, district)| district.entry.in_force(now) && !is_elsewhere(district))
                .collect();
            // One jurisdiction may be split by postal name.
            for postal in [value(address, POSTAL_COMMUNITY), None] {
                let has_it = |district: &District| value(&district.address, POSTAL_COMMUNITY) == postal;
                if matches.iter().any(|(_, district)| has_it(district)) {
                    matches.retain(|(_, district)| has_it(district));
                }
            }
            let first = *matches.first()?;
            matches.iter().all(|(_, district)| district.entry.routes_like(&first.1.entry)).then_some(first)
        })
    }
}

/// Judges each guess by where the table puts the places that the caller did name: it is dropped if they are
/// elsewhere, and is a last resort unless they are there and nowhere else.
fn weigh_guesses(reached: &mut Vec<Reached<'_>>) {
    for (slot, element) in GUESSED.into_iter().enumerate() {
        let witnesses = reached.iter().filter(|here| here.has_place_below(element));
        let borne_out: Vec<&str> = witnesses.filter_map(|here| here.guesses[slot]).collect();
        reached.retain_mut(|here| {
            let Some(guess) = here.guesses[slot].filter(|_| !here.has_place_below(element)) else {
                return true;
            };
            here.is_unsure |= borne_out.is_empty() || borne_out.iter().any(|other| *other != guess);
            borne_out.is_empty() || borne_out.contains(&guess)
        });
    }
}
