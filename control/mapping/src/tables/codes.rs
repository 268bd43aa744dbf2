//! Offices by address code, and the successors of discontinued codes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bluelight_formats::Fault;
use jiff::Timestamp;

use crate::AddressCode;
use crate::entry::{Entry, Origin};

/// A code may be replaced this many times over.
const MAX_SUCCESSIONS: usize = 16;

/// The offices of one service, by the area that a code stands for.
#[derive(Debug, Default)]
pub(crate) struct Offices(HashMap<AddressCode, Vec<Arc<Entry>>>);

impl Offices {
    /// Adds an office. Returns the one that it contradicts, if any.
    pub fn insert(&mut self, code: AddressCode, entry: &Arc<Entry>) -> Option<Arc<Entry>> {
        let entries = self.0.entry(code.area()).or_default();
        let earlier = entries.iter().find(|other| other.contradicts(entry)).cloned();
        if entries.iter().all(|other| other.is_dated()) {
            entries.push(Arc::clone(entry));
        }
        earlier
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the offices of `others` for the areas that have none here, apart from the `divided` ones.
    pub fn complete_from(&mut self, others: Self, divided: &HashSet<AddressCode>) {
        for (area, entries) in others.0.into_iter().filter(|(area, _)| !divided.contains(area)) {
            self.0.entry(area).or_insert(entries);
        }
    }

    /// The office of the longest prefix. Each discontinued prefix on the way is given to `replaced`, with its
    /// successor.
    pub fn find(
        &self,
        mut code: AddressCode,
        successors: &Successors,
        now: Timestamp,
        mut replaced: impl FnMut(AddressCode, AddressCode),
    ) -> Option<(AddressCode, &Arc<Entry>)> {
        let office = |area: AddressCode| self.0.get(&area)?.iter().find(|entry| entry.in_force(now));
        for _ in 0..MAX_SUCCESSIONS {
            let area =
                code.areas().find(|area| successors.0.contains_key(area) || office(*area).is_some())?;
            let Some((successor, _)) = successors.0.get(&area) else { return Some((area, office(area)?)) };
            replaced(area, *successor);
            code = *successor;
        }
        None
    }
}

/// What has replaced each discontinued area. Sections are numbered anew in a merger (A.4), so the rest of the
/// old code is dropped.
#[derive(Debug, Default)]
pub(crate) struct Successors(HashMap<AddressCode, (AddressCode, Origin)>);

impl Successors {
    pub fn insert(&mut self, old: AddressCode, new: AddressCode, origin: Origin) -> Result<(), String> {
        if let Some((other, earlier)) =
            self.0.get(&old.area()).filter(|(other, _)| other.area() != new.area())
        {
            return Err(format!("{old} already has the successor {other}, at {earlier}: keep one"));
        }
        self.0.insert(old.area(), (new, origin));
        Ok(())
    }

    pub fn iter(&self) -> impl Iterator<Item = (AddressCode, &Origin)> {
        self.0.values().map(|(new, origin)| (*new, origin))
    }

    /// A fault for each code whose successors never end.
    pub fn loops(&self) -> Vec<Fault> {
        let next = |code: &AddressCode| code.areas().find_map(|area| self.0.get(&area)).map(|(new, _)| *new);
        let is_endless = |new| std::iter::successors(Some(new), next).nth(MAX_SUCCESSIONS - 1).is_some();
        let mut endless: Vec<_> = self.iter().filter(|(new, _)| is_endless(*new)).collect();
        endless.sort_by_key(|(_, origin)| (origin.place.len(), &origin.place));
        let message = |new| format!("the successors from {new} form a loop: point to a code in use");
        endless.into_iter().map(|(new, origin)| origin.fault(message(new))).collect()
    }
}
