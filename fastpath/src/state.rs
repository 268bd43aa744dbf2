//! What is kept in the state folder, and when it is written.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bluelight_classifier::admission::KnownSenders;
use bluelight_classifier::{Memory, Rules};
use tracing::warn;

use crate::Error;
use crate::gate::Backplane;
use crate::saved_calls::SavedCalls;
use crate::saved_senders::SavedSenders;

const SAVE_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct State {
    folder: PathBuf,
    access: String,
    calls: SavedCalls,
    senders: Option<SavedSenders>,
    next_save: Instant,
    is_saving: bool,
}

impl State {
    pub fn new(folder: &Path, access: &str) -> Result<Self, Error> {
        Ok(Self {
            folder: folder.to_owned(),
            access: access.to_owned(),
            calls: SavedCalls::new(folder, access)?,
            senders: None,
            next_save: Instant::now(),
            is_saving: true,
        })
    }

    /// Call it once the queues are ours: a process that we take over from writes before it lets go of them.
    pub fn restore(&mut self, rules: &Rules, memory: &mut Memory, known: &KnownSenders) {
        if let Some(snapshot) = self.calls.read() {
            memory.restore(rules, snapshot);
        }
        self.senders = SavedSenders::open(&self.folder, &self.access, known)
            .inspect_err(|error| {
                warn!("cannot keep the known senders in {} ({error})", self.folder.display())
            })
            .ok();
    }

    pub fn save_if_due(&mut self, backplane: &Backplane) {
        if Instant::now() >= self.next_save {
            self.save(backplane);
        }
    }

    pub fn save(&mut self, backplane: &Backplane) {
        self.next_save = Instant::now() + SAVE_INTERVAL;
        let senders = self.senders.as_ref().map_or(Ok(()), |file| file.write(backplane.senders.known()));
        let written = self.calls.write(backplane.memory.snapshot()).and(senders);
        if let (true, Err(error)) = (std::mem::replace(&mut self.is_saving, written.is_ok()), written) {
            warn!(
                "cannot save the calls in progress and the known senders ({error}); a restart would forget them"
            );
        }
    }
}
