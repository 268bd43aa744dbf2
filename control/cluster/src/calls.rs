//! Writing calls to the database, and reading the ones that a node must know of.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use bluelight_records::{RecordId, Resume, StoredCall};
use jiff::Timestamp;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio_postgres::Row;

use crate::connection::{Connection, Parameters, Result, storable};
use crate::member::SharedCall;
use crate::merge::merge;
use crate::nodes::{SILENCE, Transaction};

/// How long the other nodes have to hear of a call's end, in seconds.
const NEWS: i64 = 600;

/// No node follows a call for longer, in seconds.
const LONGEST_CALL: i64 = 12 * 3600;

/// The most rows that one statement of housekeeping touches.
const SWEEP: i64 = 2000;

/// The fields of a record that have columns. The rest is shipped unread.
#[derive(Deserialize)]
struct Keys<'a> {
    #[serde(borrow)]
    call_id: Cow<'a, str>,
    service: String,
    ended: Option<IgnoredAny>,
    outcome: &'a str,
    caller: CallerKeys,
    centre: Option<String>,
}

#[derive(Deserialize)]
struct CallerKeys {
    number: Option<String>,
    withheld: bool,
}

/// A call on its way to the database.
struct Version<'a> {
    id: &'a str,
    keeper: &'a str,
    is_shared: bool,
    call: &'a StoredCall,
}

/// Writes and locks the rows. Unless the versions `are_merged`, it leaves alone, and names, the calls that have
/// ended or that another node has acted on. Every node locks in the order of ids, so none can deadlock.
fn upsert(transaction: &Transaction, versions: &[Version], are_merged: bool) -> Result<Vec<String>> {
    const UPSERT: &str = "
        WITH given AS (
            SELECT * FROM unnest(
                $1::text[], $2::text[], $3::bool[], $4::bool[], $5::text[], $6::bool[], $7::text[], $8::text[],
                $9::text[], $10::text[], $11::text[], $12::bigint[], $13::text[]
            ) AS given (
                id, keeper, is_shared, is_open, caller, is_withheld, centre, call_id,
                service, outcome, record, until, resumable
            )
        ), written AS (
            INSERT INTO calls AS old
            SELECT id, keeper, is_shared, is_open, caller, is_withheld, centre, call_id, service, outcome, record
            FROM given ON CONFLICT (id) DO UPDATE
            SET (keeper, is_shared, is_open, centre, outcome, record) = (
                excluded.keeper, excluded.is_shared, excluded.is_open, excluded.centre, excluded.outcome, excluded.record
            ) WHERE $16 OR (old.is_open AND old.keeper = excluded.keeper AND NOT old.is_shared)
            RETURNING id
        ), announced AS (
            INSERT INTO live_calls SELECT id, $14, $15, is_open, until, resumable FROM given
            WHERE id IN (SELECT id FROM written)
            AND (until > 0 OR EXISTS (SELECT FROM live_calls WHERE id = given.id OFFSET 0))
            ON CONFLICT (id) DO UPDATE SET (writer, batch, is_open, until, resumable) = (
                excluded.writer, excluded.batch, excluded.is_open, excluded.until, excluded.resumable
            )
        )
        SELECT id FROM given WHERE id NOT IN (SELECT id FROM written)";
    let read = |version| {
        let Version { id, call, .. } = version as &Version;
        let keys = serde_json::from_str::<Keys>(&call.record);
        Some((
            version,
            keys.inspect_err(|_| tracing::error!(call = id, "a damaged record is not shipped")).ok()?,
        ))
    };
    let (rows, now): (Vec<_>, _) = (versions.iter().filter_map(read).collect(), Timestamp::now().as_second());
    macro_rules! column {
        ($version:pat, $keys:pat => $value:expr) => {
            &rows.iter().map(|($version, $keys)| $value).collect::<Vec<_>>()
        };
    }
    let until = |call: &StoredCall, is_open: bool| match call.resumable_until {
        until if is_open => until.unwrap_or(now + LONGEST_CALL),
        until if call.has_changed => until.unwrap_or(0).max(now + NEWS),
        until => until.unwrap_or(0),
    };
    let parameters: &Parameters = &[
        column!(it, _ => it.id),
        column!(it, _ => it.keeper),
        column!(it, _ => it.is_shared),
        column!(_, keys => keys.ended.is_none()),
        column!(_, keys => keys.caller.number.as_deref().map(storable)),
        column!(_, keys => keys.caller.withheld),
        column!(_, keys => keys.centre.as_deref()),
        column!(_, keys => storable(&keys.call_id)),
        column!(_, keys => keys.service.as_str()),
        column!(_, keys => keys.outcome),
        column!(it, _ => it.call.record.as_str()),
        column!(it, keys => until(it.call, keys.ended.is_none())),
        column!(it, _ => it.call.resumable.as_deref()),
        &transaction.node,
        &transaction.batch,
        &are_merged,
    ];
    transaction.connection.query(UPSERT, parameters)?.iter().map(|row| Ok(row.try_get(0)?)).collect()
}

fn parse<R: Resume>(record: &str, resumable: Option<&str>) -> Option<SharedCall<R>> {
    let resumable = resumable.and_then(|json| serde_json::from_str(json).ok());
    Some(SharedCall { record: serde_json::from_str(record).ok()?, resumable })
}

/// Stores this node's versions of calls. Returns those of which the database knew better.
pub(crate) fn store<R: Resume>(
    transaction: &Transaction,
    calls: &BTreeMap<String, StoredCall>,
) -> Result<Vec<SharedCall<R>>> {
    let node = transaction.node;
    let own: Vec<_> =
        calls.iter().map(|(id, call)| Version { id, keeper: node, is_shared: false, call }).collect();
    let contested = if own.is_empty() { Vec::new() } else { upsert(transaction, &own, false)? };
    if contested.is_empty() {
        return Ok(Vec::new());
    }
    let stored = "SELECT id, record, resumable, keeper, is_shared, calls.is_open
                  FROM calls LEFT JOIN live_calls USING (id) WHERE id = ANY($1) ORDER BY id";
    let (rows, mut merged, mut overruled) =
        (transaction.connection.query(stored, &[&contested])?, Vec::new(), Vec::new());
    for row in &rows {
        let (id, record, keeper): (&str, &str, &str) = (row.try_get(0)?, row.try_get(1)?, row.try_get(3)?);
        let is_open: bool = row.try_get(5)?;
        let Some(new) = calls.get(id).filter(|new| is_open || new.record != record) else { continue };
        let Some(new) = parse(&new.record, new.resumable.as_deref()) else { continue };
        let (call, is_new) = match parse::<R>(record, row.try_get(2)?) {
            Some(stored) => merge(stored, new),
            None => (new, true),
        };
        let written = StoredCall {
            record: serde_json::to_string(&call.record)?,
            resumable: call.resumable.as_ref().map(serde_json::to_string).transpose()?,
            resumable_until: call.resumable.as_ref().map(|it| it.expires().as_second()),
            has_changed: true,
        };
        merged.push((id, if is_new { node } else { keeper }, keeper != node || row.try_get(4)?, written));
        if call.record.ended.is_some() || (!is_new && keeper != node) {
            overruled.push(call);
        }
    }
    let merged: Vec<_> = merged
        .iter()
        .map(|&(id, keeper, is_shared, ref call)| Version { id, keeper, is_shared, call })
        .collect();
    if !merged.is_empty() {
        upsert(transaction, &merged, true)?;
    }
    Ok(overruled)
}

pub(crate) fn store_acquisitions(connection: &Connection, acquisitions: &[[String; 4]]) -> Result<()> {
    let [ids, times, names, sources] =
        std::array::from_fn(|field| acquisitions.iter().map(|it| storable(&it[field])).collect::<Vec<_>>());
    let insert =
        "INSERT INTO acquisitions SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[])
                  ORDER BY 1, 2, 3, 4 ON CONFLICT DO NOTHING";
    connection.query(insert, &[&ids, &times, &names, &sources]).map(drop)
}

/// A call, and whether more than one node has acted on it.
pub(crate) type News<R> = (SharedCall<R>, bool);

fn calls_in<R: Resume>(rows: &[Row]) -> Result<Vec<News<R>>> {
    let mut calls = Vec::new();
    for row in rows {
        calls.extend(parse(row.try_get(0)?, row.try_get(1)?).zip(Some(row.try_get(2)?)));
    }
    Ok(calls)
}

/// What the node `$1` doesn't know by itself. A call that is still ringing elsewhere is of no use to it.
const NEWS_OF: &str = "
    SELECT record, resumable, is_shared FROM calls LEFT JOIN live_calls USING (id)
    WHERE (NOT calls.is_open OR (keeper <> $1 AND resumable IS NOT NULL))";

/// The calls in some of another node's batches: those `after` one, up to the `last`.
pub(crate) fn written_by<R: Resume>(
    connection: &Connection,
    this: &str,
    (writer, after, last): (&str, i64, i64),
) -> Result<Vec<News<R>>> {
    let query = format!("{NEWS_OF} AND writer = $2 AND batch > $3 AND batch <= $4 ORDER BY id");
    calls_in(&connection.query(&query, &[&this, &writer, &after, &last])?)
}

pub(crate) fn with_ids<R: Resume>(
    connection: &Connection,
    this: &str,
    ids: &[String],
) -> Result<Vec<News<R>>> {
    calls_in(&connection.query(&format!("{NEWS_OF} AND id = ANY($2) ORDER BY id"), &[&this, &ids])?)
}

/// The ids of the latest calls that are up or have a call-back window: more than a relay has room for.
pub(crate) fn resumable_ids(connection: &Connection) -> Result<Vec<String>> {
    let query = "(SELECT id FROM live_calls WHERE is_open ORDER BY until DESC LIMIT 131072) UNION ALL
                 (SELECT id FROM live_calls WHERE NOT is_open AND resumable IS NOT NULL ORDER BY until DESC LIMIT 65536)";
    connection.query(query, &[])?.iter().map(|row| Ok(row.try_get(0)?)).collect()
}

/// The open calls whose keeper has been silent for `$1` seconds, or has let them run a minute past their time.
const ORPHANS: &str = "
    SELECT id FROM live_calls JOIN calls USING (id) WHERE live_calls.is_open AND calls.is_open AND (
        keeper NOT IN (SELECT id FROM nodes WHERE seen > now() - $1 * interval '1 s')
        OR until < extract(epoch FROM now())::bigint - 60
    ) LIMIT 1000";

pub(crate) fn has_orphans(connection: &Connection) -> Result<bool> {
    Ok(!connection.query(ORPHANS, &[&SILENCE.as_secs_f64()])?.is_empty())
}

/// Makes this node the keeper of some orphans. No other node can claim the same.
pub(crate) fn claim_orphans<R: Resume>(transaction: &Transaction) -> Result<Vec<SharedCall<R>>> {
    let claim = format!(
        "WITH orphans AS MATERIALIZED ({ORPHANS} FOR UPDATE SKIP LOCKED)
         UPDATE calls SET keeper = $2, is_shared = true FROM orphans JOIN live_calls USING (id)
         WHERE calls.id = orphans.id RETURNING record, resumable, is_shared"
    );
    let rows = transaction.connection.query(&claim, &[&SILENCE.as_secs_f64(), &transaction.node])?;
    Ok(calls_in(&rows)?.into_iter().map(|(call, _)| call).collect())
}

/// Deletes some of what is past its time. Says whether more may be left.
pub(crate) fn sweep(connection: &Connection, retention: Option<Duration>) -> Result<bool> {
    let horizon = retention.and_then(|retention| Timestamp::now().checked_sub(retention).ok());
    let first_kept = RecordId::first_at(horizon.unwrap_or(Timestamp::MIN)).to_string();
    let sweep = "
        WITH old AS (
            DELETE FROM calls WHERE id = ANY(ARRAY(
                SELECT id FROM calls WHERE id < $1 AND NOT is_open ORDER BY id LIMIT $2 FOR UPDATE SKIP LOCKED
            )) RETURNING id
        ), acquired AS (
            DELETE FROM acquisitions WHERE id < $1
            AND (id IN (SELECT id FROM old) OR NOT EXISTS (SELECT FROM calls WHERE id = acquisitions.id OFFSET 0))
        ), stale AS (
            DELETE FROM live_calls WHERE id = ANY(ARRAY(
                SELECT id FROM live_calls WHERE NOT is_open AND until < extract(epoch FROM now())::bigint
                ORDER BY until LIMIT $2 FOR UPDATE SKIP LOCKED
            ) || ARRAY(SELECT id FROM old)) RETURNING id
        ), gone AS (
            DELETE FROM nodes WHERE seen < now() - interval '30 days'
        )
        SELECT greatest((SELECT count(*) FROM old), (SELECT count(*) FROM stale)) >= $2";
    Ok(connection.one(sweep, &[&first_kept, &SWEEP])?.try_get(0)?)
}
