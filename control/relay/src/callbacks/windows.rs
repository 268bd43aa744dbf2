//! The open call-back windows, found by call and by number.

use std::collections::HashMap;
use std::time::Instant;

use bluelight_records::RecordId;
use bluelight_sip::Timers;
use bluelight_sip::admission::{Source, crowded_out};

use crate::line::CallbackWindow;

const CAPACITY: usize = 32 * 1024;

/// The most windows for one number. A window for a number that was vouched for is the last to go.
const PER_NUMBER: usize = 8;

#[derive(Default)]
pub(super) struct Windows {
    pub by_id: foldhash::HashMap<RecordId, Box<CallbackWindow>>,
    by_number: HashMap<String, Vec<RecordId>>,
    pub closing: Timers<RecordId>,
}

fn source(window: &CallbackWindow) -> Source {
    window.line.flow.peer.ip().into()
}

impl Windows {
    pub fn get(&self, id: RecordId) -> Option<&CallbackWindow> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    /// The windows for a number, the one to prefer first: those vouched for, then the latest.
    pub fn of_number(&self, number: &str) -> impl Iterator<Item = &CallbackWindow> + use<'_> {
        self.by_number.get(number).into_iter().flatten().filter_map(|id| self.get(*id))
    }

    /// Adds a window. It replaces an earlier one of its number and service, but only from the same source, so that
    /// nobody can take over another's window by claiming their number.
    pub fn open(&mut self, id: RecordId, window: Box<CallbackWindow>, closes: Instant) {
        self.close(id);
        let key = |window: &CallbackWindow| (source(window), window.service);
        let (own, number) = (key(&window), window.number.clone());
        self.by_id.insert(id, window);
        self.closing.set(id, closes);
        let mut displaced = Vec::new();
        if let Some(number) = number {
            let ids = self.by_number.entry(number).or_default();
            displaced
                .extend(ids.extract_if(.., |other| self.by_id.get(other).is_some_and(|it| key(it) == own)));
            ids.push(id);
            ids.sort_by_key(|id| std::cmp::Reverse((self.by_id.get(id).map(|window| window.verified), *id)));
            displaced.extend(ids.get(PER_NUMBER));
        }
        if self.by_id.len() > CAPACITY {
            displaced.extend(crowded_out(self.by_id.iter().map(|(id, window)| (source(window), *id))));
        }
        displaced.into_iter().for_each(|id| self.close(id));
    }

    pub fn close(&mut self, id: RecordId) {
        self.closing.cancel(id);
        let Some(number) = self.by_id.remove(&id).and_then(|window| window.number) else { return };
        if let Some(ids) = self.by_number.get_mut(&number) {
            ids.retain(|other| *other != id);
            if ids.is_empty() {
                self.by_number.remove(&number);
            }
        }
    }
}
