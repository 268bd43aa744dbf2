//! A call as it is given to storage.

use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Record;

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
}
