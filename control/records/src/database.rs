//! The records in SQLite.

use std::fs::{OpenOptions, Permissions};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bluelight_sip::SipUri;
use jiff::Timestamp;
use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{Connection, OpenFlags, Row, TransactionBehavior, params, params_from_iter};
use serde::Serialize;

use crate::{Acquisition, Record, RecordId, Resume, Search, Snapshot};

const FILE: &str = "calls.sqlite";

/// Each takes the schema from one version to the next, and the version is how many have run. Add to the end;
/// never change one.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE calls (
        id TEXT PRIMARY KEY, -- sorts by the time of arrival
        is_open INTEGER NOT NULL,
        centre TEXT,
        caller TEXT,
        is_withheld INTEGER NOT NULL,
        record TEXT NOT NULL, -- JSON, as the API gives it
        resumable TEXT, -- JSON: the dialog and the call-back window
        resumable_until INTEGER
    );
    CREATE INDEX calls_open ON calls (is_open) WHERE is_open;
    CREATE INDEX calls_resumable ON calls (resumable_until) WHERE resumable_until IS NOT NULL;
    CREATE TABLE acquisitions (id TEXT NOT NULL, at TEXT NOT NULL, acquired_by TEXT NOT NULL, source TEXT NOT NULL);
    CREATE INDEX acquisitions_of_call ON acquisitions (id);
"];

/// A record with its acquisitions, which have a table of their own because they may follow the call's end.
const SELECT: &str = "
    SELECT record, (
        SELECT json_group_array(json_object('at', at, 'by', acquired_by, 'source', source))
        FROM acquisitions WHERE acquisitions.id = calls.id
    ), resumable FROM calls";

/// The most rows that one statement of housekeeping touches, so that it never keeps new records waiting.
const SWEEP: usize = 500;

/// Records could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    /// There is no database.
    #[error("there are no records in {}: give the folder that `bluelight control --state` uses", .0.display())]
    Missing(PathBuf),
    /// A later release has migrated it.
    #[error("the records have schema version {0}, and this release knows only {n}: upgrade Bluelight", n = MIGRATIONS.len())]
    Newer(usize),
    /// The file system failed.
    #[error("the records' file: {0}")]
    File(#[from] std::io::Error),
    /// SQLite failed.
    #[error("the records' database: {0}")]
    Sqlite(#[from] rusqlite::Error),
    /// A stored record is damaged.
    #[error("a stored record is damaged: {0}")]
    Damaged(#[from] serde_json::Error),
}

type Result<T> = std::result::Result<T, StorageError>;

/// One connection to the records.
#[derive(Debug)]
pub struct Database(pub(crate) Connection);

impl Database {
    /// Opens the records in a state folder for reading.
    pub fn read(state: &Path) -> Result<Self> {
        let path = state.join(FILE);
        // Not by opening it: closing any descriptor of a file drops all of this process's locks on it.
        if !path.try_exists()? {
            return Err(StorageError::Missing(state.to_owned()));
        }
        let database = Self(Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?);
        database.version().map(|_| database)
    }

    /// Opens the records for writing, and brings their schema up to date. With no folder they are in memory.
    pub(crate) fn write(state: Option<&Path>) -> Result<Self> {
        let mut database = Self(match state.map(|state| state.join(FILE)) {
            Some(path) => {
                if !path.try_exists()? {
                    OpenOptions::new().append(true).create(true).mode(0o600).open(&path)?;
                }
                // SQLite gives its other files the same mode.
                std::fs::set_permissions(&path, Permissions::from_mode(0o600))?;
                Connection::open(path)?
            }
            None => Connection::open_in_memory()?,
        });
        database.0.busy_timeout(Duration::from_secs(1))?;
        // A commit survives the process without waiting for the disk; `checkpoint` makes it survive the machine.
        database.0.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 16384;
             PRAGMA journal_size_limit = 67108864; PRAGMA secure_delete = ON;",
        )?;
        for (version, migration) in MIGRATIONS.iter().enumerate().skip(database.version()?) {
            let transaction = database.0.transaction()?;
            transaction.execute_batch(migration)?;
            transaction.pragma_update(None, "user_version", version + 1)?;
            transaction.commit()?;
        }
        Ok(database)
    }

    fn version(&self) -> Result<usize> {
        let version = self.0.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if version > MIGRATIONS.len() { Err(StorageError::Newer(version)) } else { Ok(version) }
    }

    /// Stores all of them or none.
    pub(crate) fn store<'a, R: Resume>(
        &mut self,
        snapshots: impl Iterator<Item = &'a Snapshot<R>>,
        acquisitions: &[(RecordId, Acquisition)],
    ) -> Result<()> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut upsert = transaction.prepare_cached(
            "INSERT INTO calls VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) ON CONFLICT (id) DO UPDATE
             SET is_open = ?2, centre = ?3, record = ?6, resumable = ?7, resumable_until = ?8",
        )?;
        let [mut record_json, mut resumable_json] = [4096; 2].map(Vec::with_capacity);
        for Snapshot { record, resumable, .. } in snapshots {
            upsert.execute(params![
                record.id.to_string(),
                record.ended.is_none(),
                record.centre.as_ref().map(SipUri::key),
                record.caller.number,
                record.caller.withheld,
                json(record, &mut record_json)?,
                resumable.as_ref().map(|resumable| json(resumable, &mut resumable_json)).transpose()?,
                resumable.as_ref().map(|resumable| resumable.expires().as_second()),
            ])?;
        }
        drop(upsert);
        for (id, Acquisition { at, by, source }) in acquisitions {
            let values = [id.to_string(), at.to_string(), by.clone(), source.to_string()];
            transaction.execute("INSERT INTO acquisitions VALUES (?, ?, ?, ?)", values)?;
        }
        Ok(transaction.commit()?)
    }

    /// Writes the log through to the disk, without holding up a writer.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        Ok(self.0.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))?)
    }

    /// Deletes some of the finished calls that began before `horizon`, or that `most` later ones follow. Says
    /// whether more may be left.
    pub(crate) fn sweep(&self, now: Timestamp, horizon: Timestamp, most: Option<usize>) -> Result<bool> {
        let mut first_kept = RecordId::first_at(horizon).to_string();
        if let Some(most) = most {
            let query = "SELECT coalesce((SELECT id FROM calls ORDER BY id DESC LIMIT 1 OFFSET ?), '')";
            first_kept = first_kept.max(self.0.query_row(query, [most], |row| row.get(0))?);
        }
        let old = "DELETE FROM calls WHERE id IN (SELECT id FROM calls WHERE id < ? AND NOT is_open LIMIT ?)";
        let deleted = self.0.execute(old, params![first_kept, SWEEP])?;
        self.0.execute(
            "DELETE FROM acquisitions WHERE id < ? AND id NOT IN (SELECT id FROM calls)",
            [first_kept],
        )?;
        let stale = "UPDATE calls SET resumable = NULL, resumable_until = NULL WHERE rowid IN
            (SELECT rowid FROM calls WHERE resumable_until < ? AND NOT is_open LIMIT ?)";
        Ok(deleted.max(self.0.execute(stale, params![now.as_second(), SWEEP])?) == SWEEP)
    }

    /// The calls that an earlier process left open, and the latest of those with a call-back window.
    pub(crate) fn unfinished<R: Resume>(&self, now: Timestamp) -> Result<Vec<(Record, Option<R>)>> {
        let query = format!(
            "{SELECT} WHERE rowid IN (SELECT rowid FROM calls WHERE is_open UNION SELECT * FROM
             (SELECT rowid FROM calls WHERE resumable_until > ? ORDER BY resumable_until DESC LIMIT 65536)) ORDER BY id"
        );
        let (mut statement, mut calls) = (self.0.prepare(&query)?, Vec::new());
        let mut rows = statement.query([now.as_second()])?;
        while let Some(row) = rows.next()? {
            let resumable =
                row.get::<_, Option<String>>(2)?.and_then(|json| serde_json::from_str(&json).ok());
            calls.extend(
                record_in(row).ok().map(|record| (Record { acquisitions: Vec::new(), ..record }, resumable)),
            );
        }
        Ok(calls)
    }

    /// Finds records.
    pub fn search(&self, search: &Search) -> Result<Vec<Record>> {
        let (condition, values) = search.to_sql();
        let query = format!(
            "{SELECT} WHERE {condition} ORDER BY id DESC LIMIT {}",
            search.limit.min(i64::MAX as usize)
        );
        self.0.prepare(&query)?.query_and_then(params_from_iter(values), record_in)?.collect()
    }
}

/// `value` as JSON text, in a buffer that is used again for each row.
fn json<'a>(value: &impl Serialize, buffer: &'a mut Vec<u8>) -> Result<ToSqlOutput<'a>> {
    buffer.clear();
    serde_json::to_writer(&mut *buffer, value)?;
    Ok(ToSqlOutput::Borrowed(ValueRef::Text(buffer)))
}

fn record_in(row: &Row) -> Result<Record> {
    let acquisitions = serde_json::from_str(&row.get::<_, String>(1)?)?;
    Ok(Record { acquisitions, ..serde_json::from_str(&row.get::<_, String>(0)?)? })
}
