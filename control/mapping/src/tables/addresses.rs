//! The civic addresses of one service, as a tree from the country down to the room.
//!
//! A row matches when every element that it gives matches; a blank cell matches anything. Of the rows that
//! match, the one with the finest element wins, and then the one with the next finest.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use jiff::Timestamp;

use super::entry::Entry;
use crate::{CivicAddress, text};

/// The elements that can route, from coarse to fine, and the other names that a column may have.
pub(super) const ELEMENTS: [(&str, &[&str]); 25] = [
    ("country", &[]),
    ("A1", &["State", "Prefecture", "都道府県"]),
    ("A2", &["County"]),
    ("PCN", &["PostalCommunity", "Post_Comm"]),
    ("A3", &["City", "Municipality", "Inc_Muni", "市区町村"]),
    ("A4", &[]),
    ("A5", &[]),
    ("PC", &["PostalCode", "Postcode", "Post_Code", "ZIP", "郵便番号"]),
    ("A6", &[]),
    ("RD", &["Street", "Road", "St_Name"]),
    ("PRM", &[]),
    ("PRD", &[]),
    ("STS", &[]),
    ("POD", &[]),
    ("POM", &[]),
    ("RDSEC", &[]),
    ("RDBR", &[]),
    ("RDSUBBR", &[]),
    ("HNO", &["HouseNumber"]),
    ("HNS", &[]),
    ("LMK", &[]),
    ("BLD", &[]),
    ("FLR", &[]),
    ("UNIT", &[]),
    ("ROOM", &[]),
];

const COUNTRY: usize = 0;
const COUNTY: usize = 2;
const POSTAL_COMMUNITY: usize = 3;
const JURISDICTION: usize = 4;
const POSTAL_CODE: usize = 7;
const OLD_STREET: usize = 8;
const STREET: usize = 9;
const HOUSE: usize = 18;

/// A set of elements. Finer ones have higher bits, so the greater set is the more specific.
type Elements = u32;

/// The addresses that one row describes.
#[derive(Debug)]
pub(crate) struct District {
    pub entry: Arc<Entry>,
    pub address: CivicAddress,
}

#[derive(Debug, Default)]
struct Node {
    districts: Vec<Arc<District>>,
    /// By element, then by folded value.
    children: Vec<(usize, HashMap<String, usize>)>,
    ranges: Vec<(Houses, usize)>,
}

/// House numbers, written `1-99`, `1-99 odd` or `2-100 even`.
#[derive(Clone, Debug, PartialEq)]
struct Houses {
    numbers: RangeInclusive<u32>,
    remainder: Option<u32>,
}

impl Houses {
    fn parse(text: &str) -> Option<Self> {
        let (text, remainder) = match (text.strip_suffix("odd"), text.strip_suffix("even")) {
            (Some(range), _) => (range, Some(1)),
            (_, Some(range)) => (range, Some(0)),
            _ => (text, None),
        };
        let (low, high) = text.split_once('-')?;
        let numbers = low.trim().parse().ok()?..=high.trim().parse().ok()?;
        (!numbers.is_empty()).then_some(Self { numbers, remainder })
    }

    fn holds(&self, house: &str) -> bool {
        let number = house.trim_end_matches(|c: char| !c.is_ascii_digit()).parse::<u32>();
        number.is_ok_and(|number| {
            self.numbers.contains(&number) && self.remainder.is_none_or(|rest| number % 2 == rest)
        })
    }
}

#[derive(Debug, Default)]
pub(crate) struct Addresses {
    nodes: Vec<Node>,
    jurisdictions: HashSet<String>,
}

/// What the table makes of an address.
#[derive(Default)]
pub(crate) struct Reading<'a> {
    pub district: Option<&'a District>,
    /// Whether the district's elements alone describe where it wins, as a LoST service boundary must.
    pub is_whole: bool,
    /// The elements that the table lists, together with the coarser ones.
    pub valid: Vec<&'static str>,
    /// The elements for which the table lists other values only.
    pub invalid: Vec<&'static str>,
}

/// A node that an address leads to.
#[derive(Clone, Copy, Default)]
struct Reached {
    node: usize,
    /// The table's elements that matched, and the address's that they matched.
    matched: Elements,
    given: Elements,
    /// The elements that the address leaves out, and that were taken to agree.
    assumed: Elements,
    /// How many house numbers beside the caller's the row has.
    breadth: u32,
}

impl Reached {
    fn rank(&self) -> impl Ord + use<> {
        (self.matched, self.matched == self.given, std::cmp::Reverse((self.assumed, self.breadth)))
    }
}

fn fold(element: usize, value: &str) -> String {
    let folded = text::fold(value);
    // A spreadsheet drops the zeros of 02134, and 160-0023 is also written 1600023.
    if element == POSTAL_CODE {
        folded.replace(['-', ' ', '〒'], "").trim_start_matches('0').into()
    } else {
        folded
    }
}

impl Addresses {
    /// Adds a row. Returns the one that it contradicts, if any.
    pub fn insert(&mut self, district: &Arc<District>) -> Option<Arc<Entry>> {
        let value =
            |element: usize| district.address.get(ELEMENTS[element].0).map(|value| fold(element, value));
        let path: Vec<(usize, String)> =
            (0..ELEMENTS.len()).filter_map(|element| Some((element, value(element)?))).collect();
        let without = |left_out| path.iter().filter(move |(element, _)| *element != left_out);
        self.jurisdictions.extend(value(JURISDICTION));
        let node = if value(JURISDICTION).is_some() && value(POSTAL_COMMUNITY).is_some() {
            // Either name finds the row (RFC 5012, Lo3). Jurisdictions may share a postal name.
            let by_postal_name = self.grow(without(JURISDICTION));
            self.nodes[by_postal_name].districts.push(Arc::clone(district));
            self.grow(without(POSTAL_COMMUNITY))
        } else {
            self.grow(path.iter())
        };
        let districts = &mut self.nodes[node].districts;
        let names_postal = |district: &District| district.address.get("PCN").map(text::fold);
        let same_place = |other: &&Arc<District>| {
            names_postal(other) == names_postal(district)
                && other.address.get("A3").is_some() == district.address.get("A3").is_some()
        };
        let earlier =
            districts.iter().filter(same_place).find(|other| other.entry.contradicts(&district.entry));
        let earlier = earlier.map(|other| Arc::clone(&other.entry));
        let is_repeat =
            districts.iter().any(|other| other.address == district.address && !other.entry.is_dated());
        if !is_repeat {
            districts.push(Arc::clone(district));
        }
        earlier
    }

    fn grow<'a>(&mut self, path: impl Iterator<Item = &'a (usize, String)>) -> usize {
        self.nodes.resize_with(self.nodes.len().max(1), Node::default);
        path.fold(0, |at, (element, value)| {
            let fresh = self.nodes.len();
            let node = &mut self.nodes[at];
            let next = match Houses::parse(value).filter(|_| *element == HOUSE) {
                Some(houses) => *slot(&mut node.ranges, houses, fresh),
                None => {
                    *slot(&mut node.children, *element, HashMap::new()).entry(value.clone()).or_insert(fresh)
                }
            };
            if next == fresh {
                self.nodes.push(Node::default());
            }
            next
        })
    }

    pub fn read(&self, address: &CivicAddress, now: Timestamp) -> Reading<'_> {
        let probes: Vec<_> = (0..ELEMENTS.len()).map(|element| probes(address, element)).collect();
        let (mut reached, mut missed) = (Vec::new(), Vec::new());
        let mut pending: Vec<Reached> = self.nodes.first().map(|_| Reached::default()).into_iter().collect();
        while let Some(here) = pending.pop() {
            let misses = self.descend(here, &probes, &mut pending);
            // What was only assumed must be borne out by something finer.
            if here.assumed <= here.matched {
                reached.push(here);
                missed.push(if self.nodes[here.node].districts.is_empty() { misses } else { 0 });
            }
        }
        let valid = reached.iter().fold(0, |all, here| all | here.given);
        let invalid = missed.into_iter().fold(0, |all, misses| all | misses) & !valid;
        let names = |set: Elements| {
            (0..ELEMENTS.len()).filter(|bit| (set >> bit) & 1 == 1).map(|bit| ELEMENTS[bit].0).collect()
        };
        let (node, district) = self.best(reached, address, now).unzip();
        let is_whole = node.is_some_and(|here| {
            self.nodes[here.node].children.is_empty()
                && self.nodes[here.node].ranges.is_empty()
                && here.breadth == 0
        });
        Reading { district, is_whole, valid: names(valid), invalid: names(invalid) }
    }

    /// Queues the children that the address leads to. Returns its elements that led to none.
    fn descend(
        &self,
        here: Reached,
        probes: &[Vec<(usize, String)>],
        pending: &mut Vec<Reached>,
    ) -> Elements {
        let node = &self.nodes[here.node];
        let step = |element: usize, from: usize, node| Reached {
            node,
            matched: here.matched | (1 << element),
            given: here.given | (1 << from),
            ..here
        };
        let mut tried = 0;
        for (element, children) in &node.children {
            for (from, value) in &probes[*element] {
                tried |= 1 << from;
                pending.extend(children.get(value).map(|child| step(*element, *from, *child)));
            }
            // Callers often leave out the country and the county.
            if probes[*element].is_empty() && matches!(*element, COUNTRY | COUNTY) {
                pending.extend(children.values().map(|child| Reached {
                    node: *child,
                    assumed: here.assumed | (1 << element),
                    ..here
                }));
            }
        }
        for ((houses, child), (_, house)) in
            node.ranges.iter().flat_map(|range| probes[HOUSE].iter().map(move |probe| (range, probe)))
        {
            tried |= 1 << HOUSE;
            let breadth = houses.numbers.end() - houses.numbers.start();
            pending.extend(houses.holds(house).then(|| Reached { breadth, ..step(HOUSE, HOUSE, *child) }));
        }
        tried
    }

    /// The most specific match that is not in doubt between two centres.
    fn best(
        &self,
        mut reached: Vec<Reached>,
        address: &CivicAddress,
        now: Timestamp,
    ) -> Option<(Reached, &District)> {
        // The jurisdiction decides who answers: a postal name must not lead into another one.
        let named = |address: &CivicAddress, name| address.get(name).map(text::fold);
        let jurisdiction = named(address, "A3").filter(|name| self.jurisdictions.contains(name));
        let is_elsewhere = |district: &District| {
            named(&district.address, "A3")
                .zip(jurisdiction.as_ref())
                .is_some_and(|(own, given)| own != *given)
        };
        reached.sort_by_key(|here| std::cmp::Reverse(here.rank()));
        reached.chunk_by(|a, b| a.rank() == b.rank()).find_map(|equals| {
            let districts = equals.iter().flat_map(|here| {
                self.nodes[here.node].districts.iter().map(move |district| (*here, &**district))
            });
            let mut matches: Vec<_> = districts
                .filter(|(_, district)| district.entry.in_force(now) && !is_elsewhere(district))
                .collect();
            // One jurisdiction may be split by postal name.
            for postal in [named(address, "PCN"), None] {
                if matches.iter().any(|(_, district)| named(&district.address, "PCN") == postal) {
                    matches.retain(|(_, district)| named(&district.address, "PCN") == postal);
                }
            }
            let first = *matches.first()?;
            matches.iter().all(|(_, district)| district.entry.routes_like(&first.1.entry)).then_some(first)
        })
    }
}

/// The values that can match an element of the table, each with the element of the address that it is from.
fn probes(address: &CivicAddress, element: usize) -> Vec<(usize, String)> {
    // Senders confuse the two community names, and RFC 4119 put the street in A6.
    let stand_in = match element {
        POSTAL_COMMUNITY => JURISDICTION,
        JURISDICTION => POSTAL_COMMUNITY,
        OLD_STREET => STREET,
        STREET => OLD_STREET,
        other => other,
    };
    let given = [element, stand_in].into_iter().find_map(|from| Some((from, address.get(ELEMENTS[from].0)?)));
    let Some((from, value)) = given else { return Vec::new() };
    let zip = value
        .split_once('-')
        .filter(|(zip, plus)| element == POSTAL_CODE && zip.len() == 5 && plus.len() == 4);
    [value].into_iter().chain(zip.map(|(zip, _)| zip)).map(|value| (from, fold(element, value))).collect()
}

fn slot<K: PartialEq, V>(pairs: &mut Vec<(K, V)>, key: K, fresh: V) -> &mut V {
    let at = pairs.iter().position(|(own, _)| *own == key).unwrap_or_else(|| {
        pairs.push((key, fresh));
        pairs.len() - 1
    });
    &mut pairs[at].1
}
