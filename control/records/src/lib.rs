//! A record of every call. Only `database` knows how they are stored.

mod database;
mod export;
mod missed;
mod record;
mod recorder;
mod search;
mod snapshot;
mod subscriber;

pub use database::{Database, StorageError};
pub use export::{Exporter, Format};
pub use jiff::Timestamp;
pub use missed::Missed;
pub use record::{
    Acquisition, Attempt, Caller, Event, Happening, Kind, NotARecordId, Outcome, Record, RecordId,
    Whereabouts, clipped,
};
pub use recorder::{Backlog, Recorder};
pub use search::{Search, parse_time};
pub use snapshot::{Milestone, Resume, Snapshot};
pub use subscriber::{Subscriber, Terminal};
