//! What is stored of a call, and the answers that wait until it is.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bluelight_records::Resume;
use bluelight_sip::{ServerId, Status};
use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::dialog::Dialog;
use crate::line::CallbackWindow;

/// An answer waits for its record, so that no answered call is without one; but no longer than this.
const PATIENCE: Duration = Duration::from_millis(50);

/// Once storage has been slower than that, answers don't wait for it until it has caught up, and for this long.
const DISTRUST: Duration = Duration::from_secs(10);

/// A call as it is now.
pub type Snapshot = bluelight_records::Snapshot<Resumable>;

/// The part of a call that a later process needs and no reader of records does.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Resumable {
    pub(crate) dialog: Option<Box<Dialog>>,
    pub(crate) window: Option<Box<CallbackWindow>>,
    /// In a cluster, when a node last acted on the call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) revised: Option<Timestamp>,
}

impl Resumable {
    /// When it is of no more use.
    pub fn expires(&self) -> Timestamp {
        let dialog = self.dialog.as_ref().map(|dialog| dialog.expires);
        dialog.max(self.window.as_ref().map(|window| window.closes)).unwrap_or(Timestamp::MIN)
    }
}

impl Resume for Resumable {
    fn expires(&self) -> Timestamp {
        self.expires()
    }

    fn revised(&self) -> Option<Timestamp> {
        self.revised
    }
}

type Response = (ServerId, Status, Bytes);

#[derive(Debug, Default)]
pub(crate) struct Journal {
    /// The serials of the last snapshot that was taken, and of the last that is stored.
    pub issued: u64,
    pub stored: u64,
    /// Responses, each with the serial that it waits for and the time at which it stops waiting.
    waiting: VecDeque<(u64, Instant, Response)>,
    distrusted_until: Option<Instant>,
    /// The serial that storage must reach to be trusted again.
    overdue: u64,
}

impl Journal {
    /// Keeps a response until every snapshot so far is stored, or gives it back if it needn't wait.
    pub fn delay(&mut self, response: Response, now: Instant) -> Option<Response> {
        let is_distrusted =
            self.distrusted_until.is_some_and(|until| until > now) || self.stored < self.overdue;
        if self.stored >= self.issued || is_distrusted {
            return Some(response);
        }
        self.waiting.push_back((self.issued, now + PATIENCE, response));
        None
    }

    /// A response that has waited enough.
    pub fn next_released(&mut self) -> Option<Response> {
        let reached = self.stored.max(self.overdue);
        self.waiting.pop_front_if(|(serial, ..)| *serial <= reached).map(|(.., response)| response)
    }

    /// When storage will have been too slow.
    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.front().map(|(_, deadline, _)| *deadline)
    }

    /// Releases every response, and delays none for a while.
    pub fn distrust(&mut self, now: Instant) {
        if self.distrusted_until.is_none_or(|until| until <= now) {
            tracing::warn!("storage is slow, so answers no longer wait for their records");
        }
        (self.distrusted_until, self.overdue) = (Some(now + DISTRUST), self.issued);
    }
}
