//! The civic addresses of one service, as a tree from the country down to the room.
//!
//! A row matches when every element that it gives matches; a blank cell matches anything. Of the rows that
//! match, the one with the finest element wins, and then the one with the next finest.

mod elements;
mod houses;
mod reading;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bluelight_formats::Fault;

use crate::CivicAddress;
use crate::entry::Entry;
use elements::{Elements, HOUSE, JURISDICTION, POSTAL_COMMUNITY, value};
use houses::Houses;

pub(super) use elements::{ELEMENTS, element_of, of_cells};
pub(super) use reading::Reading;

/// A search for rival rows gives up after this many nodes, and assumes that there is one.
const MAX_SEARCHED: usize = 4_096;

/// The addresses that one row describes.
#[derive(Debug)]
pub(crate) struct District {
    pub entry: Arc<Entry>,
    pub address: CivicAddress,
}

impl District {
    fn houses(&self) -> Option<Houses> {
        Houses::parse(self.address.get("HNO")?)
    }

    /// Whether a client can compare addresses with it element by element, as with a LoST service boundary.
    pub fn is_literal(&self) -> bool {
        self.houses().is_none() && self.address.get("HNO").is_none_or(|house| !house.starts_with('#'))
    }

    /// Whether it gives another centre for the same community. Jurisdictions may share a postal name, and one
    /// may be split by postal name.
    fn contradicts(&self, other: &Self) -> bool {
        let agrees = |element| value(&self.address, element) == value(&other.address, element);
        self.entry.contradicts(&other.entry) && agrees(JURISDICTION) && agrees(POSTAL_COMMUNITY)
    }
}

/// Most nodes have one row or one kind of child, so their vectors are grown one place at a time.
#[derive(Debug, Default)]
struct Node {
    districts: Vec<Arc<District>>,
    /// By element, then by folded value.
    children: Vec<(usize, HashMap<Box<str>, usize>)>,
    ranges: BTreeMap<Houses, usize>,
}

impl Node {
    fn children_by(&mut self, element: usize) -> &mut HashMap<Box<str>, usize> {
        let at = self.children.partition_point(|(other, _)| *other < element);
        if self.children.get(at).is_none_or(|(other, _)| *other != element) {
            self.children.reserve_exact(1);
            self.children.insert(at, (element, HashMap::new()));
        }
        &mut self.children[at].1
    }
}

#[derive(Debug, Default)]
pub(crate) struct Addresses {
    nodes: Vec<Node>,
}

impl Addresses {
    /// Adds a row. Returns the one that it contradicts, if any.
    pub fn insert(&mut self, district: &Arc<District>) -> Option<Arc<Entry>> {
        let has_both_names = district.address.get("A3").is_some() && district.address.get("PCN").is_some();
        if has_both_names {
            // Either name finds the row (RFC 5012, Lo3).
            let by_postal_name = self.grow(district, Some(JURISDICTION));
            self.nodes[by_postal_name].districts.push(Arc::clone(district));
        }
        let node = self.grow(district, has_both_names.then_some(POSTAL_COMMUNITY));
        let districts = &mut self.nodes[node].districts;
        let earlier = districts.iter().find(|other| other.contradicts(district));
        let earlier = earlier.map(|other| Arc::clone(&other.entry));
        let is_repeat =
            districts.iter().any(|other| other.address == district.address && !other.entry.is_dated());
        if !is_repeat {
            districts.reserve_exact(1);
            districts.push(Arc::clone(district));
        }
        earlier
    }

    fn grow(&mut self, district: &District, left_out: Option<usize>) -> usize {
        self.nodes.resize_with(self.nodes.len().max(1), Node::default);
        let elements = (0..ELEMENTS.len()).filter(|element| Some(*element) != left_out);
        let path = elements.filter_map(|element| Some((element, value(&district.address, element)?)));
        path.fold(0, |at, (element, value)| {
            let fresh = self.nodes.len();
            let node = &mut self.nodes[at];
            let next = match (element == HOUSE).then(|| district.houses()).flatten() {
                Some(houses) => *node.ranges.entry(houses).or_insert(fresh),
                None => *node.children_by(element).entry(value.into()).or_insert(fresh),
            };
            if next == fresh {
                self.nodes.push(Node::default());
            }
            next
        })
    }

    /// A fault for each row that gives another centre than an earlier range which it [crosses](Houses::crosses).
    pub fn crossings(&self) -> Vec<Fault> {
        let mut faults = Vec::new();
        for node in &self.nodes {
            for (houses, own) in &node.ranges {
                let later = node.ranges.range(houses..).skip(1).take_while(|(it, _)| it.low <= houses.high);
                let mut crossing = later.filter(|(next, _)| houses.crosses(**next));
                if let Some((first, second)) =
                    crossing.find_map(|(_, other)| self.contradiction(*own, *other))
                {
                    let clash =
                        format!("{} gives another centre for some of these house numbers", first.origin);
                    let cure = "part the ranges, or write one house's number as #37-52";
                    faults.push(second.origin.fault(format!("{clash}: {cure}")));
                }
            }
        }
        faults
    }

    /// Two rows that disagree, at these nodes or at the same place below them.
    fn contradiction(&self, own: usize, other: usize) -> Option<(&Entry, &Entry)> {
        let (own, other) = (&self.nodes[own], &self.nodes[other]);
        let mut pairs = own.districts.iter().flat_map(|a| other.districts.iter().map(move |b| (a, b)));
        pairs.find(|(a, b)| a.contradicts(b)).map(|(a, b)| (&*a.entry, &*b.entry)).or_else(|| {
            own.children.iter().find_map(|(element, children)| {
                let (_, others) = other.children.iter().find(|(its, _)| its == element)?;
                children.iter().find_map(|(value, child)| self.contradiction(*child, *others.get(value)?))
            })
        })
    }

    /// Whether some address that has all of a district's elements might get another centre from this table.
    /// If it is the district's `own` table, less specific rows lose to it.
    pub fn rivals(&self, district: &District, is_own: bool) -> bool {
        let values: Vec<_> = (0..ELEMENTS.len()).map(|element| value(&district.address, element)).collect();
        let mut own: Elements =
            values.iter().rev().fold(0, |set, value| set << 1 | u32::from(value.is_some()));
        if values[JURISDICTION].is_some() {
            own &= !(1 << POSTAL_COMMUNITY);
        }
        let is_rival = |other: &Arc<District>, matched: Elements| {
            let names = value(&other.address, POSTAL_COMMUNITY).zip(values[POSTAL_COMMUNITY].as_ref());
            let loses = matched < own || (matched == own && names.is_some_and(|(its, own)| its != *own));
            !(other.entry.routes_like(&district.entry) || (is_own && loses))
        };
        let mut pending: Vec<(usize, Elements)> = self.nodes.first().map(|_| (0, 0)).into_iter().collect();
        for _ in 0..MAX_SEARCHED {
            let Some((at, matched)) = pending.pop() else { return false };
            let node = &self.nodes[at];
            if pending.len() > MAX_SEARCHED || node.districts.iter().any(|other| is_rival(other, matched)) {
                return true;
            }
            for (element, children) in &node.children {
                let step = |child: &usize| (*child, matched | 1 << element);
                if values[*element].is_none() {
                    pending.extend(children.values().take(MAX_SEARCHED).map(step));
                } else {
                    let probes = elements::probes(&district.address, *element);
                    pending.extend(probes.iter().filter_map(|probe| children.get(&*probe.value)).map(step));
                }
            }
            // A row for one house outranks the ranges beside it.
            if !is_own || values[HOUSE].is_none() {
                let ranges = node.ranges.values().take(MAX_SEARCHED);
                pending.extend(ranges.map(|child| (*child, matched | 1 << HOUSE)));
            }
        }
        true
    }
}
