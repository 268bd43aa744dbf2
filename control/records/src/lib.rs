//! A record of every call. Only `database` and `outbox` know how they are stored.

mod archive;
mod database;
mod export;
mod missed;
mod outbox;
mod record;
mod recorder;
mod search;
mod snapshot;
mod subscriber;

pub use archive::{Archive, ReadError};
pub use database::{Database, StorageError};
pub use export::{Exporter, Format};
pub use jiff::Timestamp;
pub use missed::Missed;
pub use outbox::{Batch, StoredCall};
pub use record::{
    Acquisition, Attempt, Caller, Event, Happening, Kind, NotARecordId, Outcome, Record, RecordId,
    Whereabouts, clipped,
};
pub use recorder::{Backlog, Recorder};
pub use search::{Search, parse_time};
pub use snapshot::{Milestone, Resume, Snapshot};
pub use subscriber::{Subscriber, Terminal};
