//! What a node has committed and not yet shipped to the shared database.
//!
//! These tables lie beside schema 1 and leave its version alone, so version 0.1.0 still opens the file. Triggers
//! fill the outbox, in the transaction of the change itself and whichever release makes it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use bluelight_sip::SipUri;
use rusqlite::{OptionalExtension, Row, TransactionBehavior, params};

use crate::{Acquisition, Database, Record, RecordId, StorageError};

type Result<T> = std::result::Result<T, StorageError>;

const CREATE: &str = "
    CREATE TABLE IF NOT EXISTS outbox (id TEXT NOT NULL); -- a row for each change to a call
    CREATE TABLE IF NOT EXISTS shipping (
        node TEXT NOT NULL,
        home TEXT NOT NULL,
        batches INTEGER NOT NULL,
        upload_below TEXT -- the earlier records are not shipped yet
    );
    CREATE TRIGGER IF NOT EXISTS ship_new AFTER INSERT ON calls
        BEGIN INSERT INTO outbox VALUES (new.id); END;
    CREATE TRIGGER IF NOT EXISTS ship_changed AFTER UPDATE OF record ON calls
        BEGIN INSERT INTO outbox VALUES (new.id); END;
    CREATE TRIGGER IF NOT EXISTS ship_acquired AFTER INSERT ON acquisitions
        BEGIN INSERT INTO outbox VALUES (new.id); END;";

const DROP: &str = "
    DROP TRIGGER IF EXISTS ship_new; DROP TRIGGER IF EXISTS ship_changed; DROP TRIGGER IF EXISTS ship_acquired;
    DROP TABLE IF EXISTS outbox; DROP TABLE IF EXISTS shipping;";

/// `g` sorts after every id. An acquisition may be of a call that only another node has a record of.
const SHIP_ALL: &str =
    "UPDATE shipping SET upload_below = 'g'; INSERT INTO outbox SELECT DISTINCT id FROM acquisitions;";

/// A call as it is stored.
#[derive(Debug)]
pub struct StoredCall {
    /// The record, as JSON.
    pub record: String,
    /// What carrying it on needs, as JSON.
    pub resumable: Option<String>,
    /// When that is of no more use, in seconds since the epoch.
    pub resumable_until: Option<i64>,
    /// Whether it has just changed, and is not only being uploaded.
    pub has_changed: bool,
}

/// What to ship next.
#[derive(Debug, Default)]
pub struct Batch {
    /// By their ids.
    pub calls: BTreeMap<String, StoredCall>,
    /// Each is a call's id, and when, by whom and from where it was acquired.
    pub acquisitions: Vec<[String; 4]>,
    /// Whether more changes may wait.
    pub is_full: bool,
    /// Where the upload of earlier records goes on after this batch, unless it is over.
    pub upload_below: Option<String>,
    changes: Option<RangeInclusive<i64>>,
}

impl Batch {
    /// Whether it takes nothing from the outbox, and ships no record.
    pub fn is_empty(&self) -> bool {
        self.changes.is_none() && self.calls.is_empty()
    }
}

fn stored_call(row: &Row, has_changed: bool) -> rusqlite::Result<(String, StoredCall)> {
    let (record, resumable, resumable_until) = (row.get(1)?, row.get(2)?, row.get(3)?);
    Ok((row.get(0)?, StoredCall { record, resumable, resumable_until, has_changed }))
}

impl Database {
    /// Starts keeping an outbox, if there is none, and returns this node's id. A copy of the file in another `home`
    /// becomes another node.
    pub fn start_shipping(&mut self, home: &str) -> Result<String> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        transaction.execute_batch(CREATE)?;
        let known = "SELECT node FROM shipping WHERE home = ?";
        if let Some(node) = transaction.query_row(known, [home], |row| row.get(0)).optional()? {
            return Ok(node);
        }
        let node = format!("{:016x}", fastrand::u64(..));
        transaction.execute("DELETE FROM shipping", [])?;
        transaction.execute("INSERT INTO shipping VALUES (?, ?, 0, NULL)", [&node, home])?;
        transaction.execute_batch(SHIP_ALL)?;
        transaction.commit()?;
        Ok(node)
    }

    /// Removes the outbox, which nothing would empty.
    pub fn stop_shipping(&mut self) -> Result<()> {
        let transaction = self.0.transaction()?;
        transaction.execute_batch(DROP)?;
        Ok(transaction.commit()?)
    }

    /// Takes the shared database's count of this node's batches. If it has lost some, as after a restore or a
    /// failover, everything is shipped again, and this returns true.
    pub fn resume_shipping(&mut self, batches: i64) -> Result<bool> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let has_lost =
            transaction.execute("UPDATE shipping SET batches = ?1 WHERE batches > ?1", [batches])? > 0;
        if has_lost {
            transaction.execute_batch(SHIP_ALL)?;
        }
        transaction.commit()?;
        Ok(has_lost)
    }

    /// How many changes wait to be shipped.
    pub fn unshipped(&self) -> Result<u64> {
        Ok(self.0.query_row("SELECT count(*) FROM outbox", [], |row| row.get(0))?)
    }

    /// Up to `most` calls to ship. The latest changes come first, so that no backlog delays news of a live call.
    pub fn next_batch(&self, most: usize) -> Result<Batch> {
        const CALLS: &str = "SELECT id, record, resumable, resumable_until FROM calls";
        const CHANGED: &str = "id IN (SELECT id FROM outbox WHERE rowid BETWEEN ? AND ?)";
        let latest = "SELECT count(*), min(rowid), max(rowid), (SELECT upload_below FROM shipping)
                      FROM (SELECT rowid FROM outbox ORDER BY rowid DESC LIMIT ?)";
        let (count, first, last, upload_below): (usize, Option<i64>, Option<i64>, Option<String>) =
            self.0.prepare_cached(latest)?.query_row([most], |row| row.try_into())?;
        let changes = first.zip(last).map(|(first, last)| first..=last);
        let mut batch = Batch { is_full: count == most, changes, upload_below, ..Batch::default() };
        if let Some(below) = batch.upload_below.take_if(|_| count < most) {
            let mut earlier =
                self.0.prepare_cached(&format!("{CALLS} WHERE id < ? ORDER BY id DESC LIMIT ?"))?;
            let rows = earlier.query_map(params![below, most - count], |row| stored_call(row, false))?;
            batch.calls = rows.collect::<rusqlite::Result<_>>()?;
            batch.upload_below =
                batch.calls.keys().next().filter(|_| batch.calls.len() == most - count).cloned();
        }
        let mut changed = self.0.prepare_cached(&format!("{CALLS} WHERE {CHANGED}"))?;
        for call in changed.query_map([first, last], |row| stored_call(row, true))? {
            batch.calls.extend([call?]);
        }
        let mut acquired = self.0.prepare_cached(&format!("SELECT * FROM acquisitions WHERE {CHANGED}"))?;
        let rows = acquired
            .query_map([first, last], |row| Ok([row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?]))?;
        batch.acquisitions = rows.collect::<rusqlite::Result<_>>()?;
        Ok(batch)
    }

    /// The shared database has committed `batch`, and now has so many `batches` of this node's.
    pub fn shipped(&mut self, batch: &Batch, batches: i64) -> Result<()> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if let Some(changes) = &batch.changes {
            transaction.execute(
                "DELETE FROM outbox WHERE rowid BETWEEN ? AND ?",
                [changes.start(), changes.end()],
            )?;
        }
        transaction.execute(
            "UPDATE shipping SET batches = ?, upload_below = ?",
            params![batches, batch.upload_below],
        )?;
        Ok(transaction.commit()?)
    }

    /// Ships these calls again if they are open here, so that this node's version is merged with the one that ended.
    pub fn ship_if_open(&mut self, ids: &[RecordId]) -> Result<()> {
        let again = "INSERT INTO outbox SELECT id FROM calls WHERE id IN (SELECT value FROM json_each(?)) AND +is_open";
        Ok(self.0.execute(again, [serde_json::to_string(ids)?]).map(drop)?)
    }

    /// Gives a call that was shipped in `batch` the end that another node saw, unless it has changed here since.
    pub fn close(&mut self, batch: &Batch, ended: &Record) -> Result<()> {
        let id = ended.id.to_string();
        let close = "UPDATE calls SET is_open = false, record = ?3, centre = ?4, resumable = NULL, resumable_until = NULL
                     WHERE id = ?1 AND record = ?2 AND is_open";
        let (shipped, centre) =
            (batch.calls.get(&id).map(|call| &call.record), ended.centre.as_ref().map(SipUri::key));
        Ok(self.0.execute(close, params![id, shipped, serde_json::to_string(ended)?, centre]).map(drop)?)
    }

    /// The acquisitions of a call through this node, which need have no record of it.
    pub fn acquisitions(&self, id: RecordId) -> Result<Vec<Acquisition>> {
        let query = "SELECT json_group_array(json_object('at', at, 'by', acquired_by, 'source', source))
                     FROM acquisitions WHERE id = ?";
        Ok(serde_json::from_str(&self.0.query_row(query, [id.to_string()], |row| row.get::<_, String>(0))?)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stores a call with the statement of version 0.1.0.
    fn store(database: &Database, id: u32, record: &str) {
        let upsert =
            "INSERT INTO calls VALUES (?1, 1, NULL, NULL, 0, ?2, NULL, NULL) ON CONFLICT (id) DO UPDATE
                      SET is_open = 1, centre = NULL, record = ?2, resumable = NULL, resumable_until = NULL";
        database.0.execute(upsert, [&format!("{id:x}"), record]).unwrap();
    }

    fn ship(database: &mut Database, batches: i64) -> Vec<String> {
        let batch = database.next_batch(2).unwrap();
        database.shipped(&batch, batches).unwrap();
        batch.calls.into_values().map(|call| call.record).collect()
    }

    #[test]
    fn changes_go_before_earlier_records_and_one_made_during_a_batch_is_not_lost() {
        let mut database = Database::write(None).unwrap();
        (1..=3).for_each(|id| store(&database, id, &format!("old {id}")));
        database.start_shipping("here").unwrap();
        store(&database, 4, "ringing");
        store(&database, 5, "another");
        let batch = database.next_batch(2).unwrap();
        assert_eq!(batch.calls.keys().collect::<Vec<_>>(), ["4", "5"]);
        store(&database, 4, "answered");
        database.shipped(&batch, 1).unwrap();
        let rest: Vec<_> = (2..7).flat_map(|batches| ship(&mut database, batches)).collect();
        assert_eq!(rest, ["answered", "another", "old 3", "answered", "old 1", "old 2"]);

        assert!(!database.resume_shipping(6).unwrap() && ship(&mut database, 7).is_empty());
        assert!(database.resume_shipping(6).unwrap());
        assert_eq!(ship(&mut database, 7), ["answered", "another"]);
    }

    #[test]
    fn a_copy_of_the_file_is_another_node() {
        let mut database = Database::write(None).unwrap();
        let ids = ["here", "here", "there"].map(|home| database.start_shipping(home).unwrap());
        assert!(ids[0] == ids[1] && ids[1] != ids[2]);
    }
}
