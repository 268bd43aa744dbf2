//! A call as it is given to storage.

use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Happening, Outcome, Record};

/// Why a record is being stored.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Milestone {
    /// The call has arrived.
    Started,
    /// It has been sent to the last of its routes.
    Offered,
    /// That centre is ringing.
    Alerting,
    /// It has been answered.
    Answered,
    /// The caller has hung up and the connection is kept.
    Held,
    /// The caller is back.
    Resumed,
    /// Something else about it has changed.
    Changed,
    /// It is over.
    Ended,
}

/// A call as it is now.
#[derive(Debug)]
pub struct Snapshot<R> {
    /// Rises with each snapshot.
    pub serial: u64,
    /// Why it was taken.
    pub milestone: Milestone,
    /// The record.
    pub record: Record,
    /// What a later process would need.
    pub resumable: Option<R>,
}

/// What is stored beside a record, so that a later process can carry the call on.
pub trait Resume: DeserializeOwned + Serialize + Send + Sync + 'static {
    /// When it is of no more use.
    fn expires(&self) -> Timestamp;

    /// When a node of a cluster last acted on the call. Each revision of a call is later than the one before.
    fn revised(&self) -> Option<Timestamp>;
}

impl Record {
    /// Whether it has ended for certain, and a node has not merely timed it out or lost sight of it.
    pub fn is_over(&self) -> bool {
        let last = self.events.last().map(|event| event.what);
        let is_given_up = matches!(last, Some(Happening::TimedOut | Happening::Forgotten));
        self.ended.is_some() && self.outcome != Outcome::Interrupted && !is_given_up
    }
}
