//! A record of every call. Only `database` knows how they are stored.

mod database;
mod export;
mod record;
mod recorder;

pub use database::{Database, Search, StorageError};
pub use export::{Exporter, Format, parse_time};
pub use jiff::Timestamp;
pub(crate) use record::clipped;
pub use record::{
    Acquisition, Attempt, Caller, Event, Happening, Kind, NotARecordId, Outcome, Record, RecordId,
    Whereabouts,
};
pub(crate) use recorder::Recorder;
