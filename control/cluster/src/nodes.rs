//! The nodes, and the numbered transactions in which each writes.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;

use crate::connection::{Connection, Error, Result};

/// A node that has not reported for so long is taken to be down.
pub(crate) const SILENCE: Duration = Duration::from_secs(5);

/// A control process that has used the database within the last day.
#[derive(Clone, Debug)]
pub struct Node {
    /// Random, and kept in its state folder.
    pub id: String,
    /// Whether it is this one.
    pub is_this: bool,
    /// Whether it is reporting.
    pub is_up: bool,
    /// When it last did.
    pub seen: Timestamp,
    /// What it said.
    pub report: Value,
}

/// What a node says of itself that doesn't change while it runs.
pub(crate) struct Enrolment {
    pub retention: Option<Duration>,
    pub route_key: Vec<u8>,
}

/// Reports that a node is up. Returns how many batches the database has of it.
pub(crate) fn report(
    connection: &Connection,
    id: &str,
    enrolment: &Enrolment,
    report: &Value,
) -> Result<i64> {
    let retention = enrolment.retention.and_then(|period| i64::try_from(period.as_secs()).ok());
    let upsert = "INSERT INTO nodes VALUES ($1, 0, now(), $2, $3, $4) ON CONFLICT (id) DO UPDATE
                  SET (seen, retention, route_key, report) = (now(), $2, $3, $4) RETURNING batches";
    Ok(connection.one(upsert, &[&id, &retention, &enrolment.route_key, &report.to_string()])?.try_get(0)?)
}

/// How many batches each node has written.
pub(crate) fn batches(connection: &Connection) -> Result<Vec<(String, i64)>> {
    let rows = connection.query("SELECT id, batches FROM nodes", &[])?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

/// The nodes, each with its route key.
pub(crate) fn list(connection: &Connection, this: &str) -> Result<Vec<(Node, Vec<u8>)>> {
    let query =
        "SELECT id, seen > now() - $1 * interval '1 s', extract(epoch FROM seen)::bigint, report, route_key
                 FROM nodes WHERE seen > now() - interval '1 day' ORDER BY seen DESC LIMIT 64";
    let mut nodes = Vec::new();
    for row in connection.query(query, &[&SILENCE.as_secs_f64()])? {
        let (id, seen): (String, _) =
            (row.try_get(0)?, Timestamp::from_second(row.try_get(2)?).unwrap_or_default());
        let report = serde_json::from_str(row.try_get(3)?).unwrap_or_default();
        nodes.push((Node { is_this: id == this, id, is_up: row.try_get(1)?, seen, report }, row.try_get(4)?));
    }
    nodes.sort_by(|(one, _), (other, _)| one.id.cmp(&other.id));
    Ok(nodes)
}

/// The longest retention that any node has, so that one node's mistake deletes nobody else's records.
pub(crate) fn retention(connection: &Connection) -> Result<Option<Duration>> {
    let longest = "SELECT retention FROM nodes WHERE seen > now() - interval '1 day'
                   ORDER BY retention DESC NULLS FIRST LIMIT 1";
    let seconds: Option<i64> = connection.one(longest, &[])?.try_get(0)?;
    Ok(seconds.map(|seconds| Duration::from_secs(seconds.unsigned_abs())))
}

/// One of a node's batches. Dropping the connection abandons it.
pub(crate) struct Transaction<'a> {
    pub connection: &'a Connection,
    pub node: &'a str,
    pub batch: i64,
}

impl<'a> Transaction<'a> {
    /// It fails unless `batch` is the next. So one that was given up on, and is still on its way, can't commit late.
    pub fn begin(connection: &'a Connection, node: &'a str, batch: i64) -> Result<Self> {
        connection.run("BEGIN")?;
        let number =
            "UPDATE nodes SET batches = $2::bigint WHERE id = $1 AND batches = $2::bigint - 1 RETURNING id";
        if connection.query(number, &[&node, &batch])?.is_empty() {
            return Err(Error::Other("another connection has written as this node".into()));
        }
        Ok(Self { connection, node, batch })
    }

    pub fn commit(self) -> Result<i64> {
        self.connection.run("COMMIT").map(|()| self.batch)
    }
}
