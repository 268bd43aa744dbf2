//! Other servers' answers: used until they expire, and after that when no server can be reached.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use bluelight_sip::SipUri;
use geo::{BoundingRect, Contains, Intersects, Polygon, Rect};
use jiff::Timestamp;

use super::answer::Answer;
use super::request::Question;
use crate::Shape;
use crate::fingerprint::fingerprint;

const MAX_BYTES: usize = 64 << 20;
const MAX_PLACES: usize = 16_384;
const MAX_REGIONS: usize = 4_096;

/// A question: its server and service, and its location.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub(super) struct Key {
    subject: String,
    place: String,
}

impl Key {
    pub fn new(server: &str, question: &Question) -> Self {
        // A digest, because a polygon can be as long as a request.
        let place = fingerprint(question.place().1);
        Self { subject: format!("{server} {:?}", question.wants), place }
    }
}

/// An answer that holds for a whole region.
struct Regional {
    subject: String,
    bounds: Rect,
    answer: Arc<Answer>,
}

/// Regions and single places are kept apart, so that a flood of places can't push out the regions.
#[derive(Default)]
pub(super) struct Cache {
    /// Oldest first.
    regions: VecDeque<Regional>,
    places: HashMap<Key, Arc<Answer>>,
    place_order: VecDeque<Key>,
    region_bytes: usize,
    place_bytes: usize,
}

impl Cache {
    /// The newest answer for the place, expired or not.
    pub fn get(&self, key: &Key, shape: Option<&Shape>) -> Option<Arc<Answer>> {
        let regional = shape.and_then(|shape| {
            let (centre, rect) =
                (shape.centre().coord(), shape.footprint().and_then(|it| it.bounding_rect()));
            let covers =
                |polygon: &Polygon| rect.map_or_else(|| polygon.contains(&centre), |it| holds(polygon, it));
            let mut near = self.regions.iter().rev().filter(|region| region.bounds.intersects(&centre));
            near.find(|region| region.subject == key.subject && region.answer.region.iter().any(covers))
        });
        let candidates = regional.map(|region| &region.answer).into_iter().chain(self.places.get(key));
        candidates.max_by_key(|answer| answer.expires).cloned()
    }

    pub fn put(&mut self, key: Key, shape: Option<&Shape>, answer: &Arc<Answer>) {
        // Whatever was known about the place is now out of date.
        self.forget(&key, shape);
        if answer.expires.is_none() || answer.is_default {
            return;
        }
        if let Some(bounds) = answer.region.bounding_rect() {
            self.retain_regions(|old| old.subject != key.subject || old.answer.region != answer.region);
            self.region_bytes += answer.weight();
            let (subject, answer) = (key.subject.clone(), Arc::clone(answer));
            self.regions.push_back(Regional { subject, bounds, answer });
            while self.regions.len() > MAX_REGIONS || self.region_bytes > MAX_BYTES {
                let Some(oldest) = self.regions.pop_front() else { break };
                self.region_bytes -= oldest.answer.weight();
            }
        }
        if self.get(&key, shape).is_none() {
            self.place_bytes += answer.weight();
            self.places.insert(key.clone(), Arc::clone(answer));
            self.place_order.push_back(key);
            while self.place_order.len() > MAX_PLACES || self.place_bytes > MAX_BYTES {
                let Some(oldest) = self.place_order.pop_front() else { break };
                self.place_bytes -= self.places.remove(&oldest).map_or(0, |answer| answer.weight());
            }
        }
    }

    /// Drops every answer that would be given for the place.
    pub fn forget(&mut self, key: &Key, shape: Option<&Shape>) {
        self.place_bytes -= self.places.remove(key).map_or(0, |answer| answer.weight());
        while let Some(old) = self.get(key, shape) {
            self.retain_regions(|region| !Arc::ptr_eq(&region.answer, &old));
        }
    }

    fn retain_regions(&mut self, keep: impl Fn(&Regional) -> bool) {
        self.regions.retain(keep);
        self.region_bytes = self.regions.iter().map(|region| region.answer.weight()).sum();
    }

    pub fn has_centre(&self, uri: &SipUri, now: Timestamp) -> bool {
        let answers = self.regions.iter().map(|region| &region.answer).chain(self.places.values());
        let fresh = answers.filter(|answer| answer.expires > Some(now));
        fresh.flat_map(|answer| &answer.centre.uris).any(|own| own.key() == uri.key())
    }
}

/// Whether the whole box is inside: its centre is, and no edge enters it.
fn holds(polygon: &Polygon, rect: Rect) -> bool {
    let mut rings = [polygon.exterior()].into_iter().chain(polygon.interiors());
    polygon.contains(&rect.center()) && !rings.any(|ring| ring.lines().any(|edge| edge.intersects(&rect)))
}
