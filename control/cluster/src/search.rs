//! Searching the records of every node.

use std::time::Duration;

use bluelight_records::{Archive, ReadError, Record, RecordId, Search};
use bluelight_sip::SipUri;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::types::ToSql;

use crate::address::Address;
use crate::connection::{Connection, Error, Result, storable};
use crate::schema;

const SELECT: &str = "
    SELECT record, (
        SELECT json_agg(json_build_object('at', at, 'by', acquired_by, 'source', source) ORDER BY at::timestamptz)::text
        FROM acquisitions WHERE acquisitions.id = calls.id
    ) FROM calls";

/// Each centre that has had a call, found by hopping along the index.
const CENTRES: &str = "
    WITH RECURSIVE found (centre) AS (
        SELECT min(centre) FROM calls UNION ALL
        SELECT (SELECT min(centre) FROM calls WHERE centre > found.centre) FROM found WHERE centre IS NOT NULL
    ) SELECT centre FROM found WHERE centre IS NOT NULL";

/// A connection for reading the cluster's records.
pub struct SharedRecords(pub(crate) Connection);

/// A condition in SQL, and the values of its parameters.
#[derive(Default)]
struct Condition {
    sql: String,
    values: Vec<Box<dyn ToSql + Sync>>,
}

impl Condition {
    /// The name of a new parameter.
    fn bind(&mut self, value: impl ToSql + Sync + 'static) -> String {
        self.values.push(Box::new(value));
        format!("${}", self.values.len())
    }

    /// Adds a test, in which `?` stands for the value, if there is one.
    fn and(&mut self, test: &str, value: Option<impl ToSql + Sync + 'static>) {
        if let Some(name) = value.map(|value| self.bind(value)) {
            self.sql += &format!(" AND {}", test.replace('?', &name));
        }
    }

    /// LIKE is what the index of trigrams serves, so it guards the patterns too.
    fn and_caller(&mut self, text: &str, forms: &[String]) {
        let literal = storable(text).replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_");
        let mut test = format!("caller LIKE {}", self.bind(format!("%{literal}%")));
        if let Some(tail) = text.get(text.len().saturating_sub(7)..).filter(|_| !forms.is_empty()) {
            let pattern = format!("^({})$", forms.join("|").replace('+', r"\+"));
            let (tail, pattern) = (self.bind(format!("%{tail}")), self.bind(pattern));
            test += &format!(" OR (caller LIKE {tail} AND textregexeq(caller, {pattern}))");
        }
        self.sql += &format!(" AND ({test})");
    }
}

impl SharedRecords {
    /// Connects to any host, a standby too. Each statement may take as long as `patience`.
    pub fn open(address: &Address, patience: Duration) -> std::result::Result<Self, ReadError> {
        let connection = Connection::open(address, TargetSessionAttrs::Any, patience)?;
        if schema::version(&connection)? == 0 {
            return Err(
                Error::Other("it has no records: no `bluelight control` has used it yet".into()).into()
            );
        }
        Ok(Self(connection))
    }

    /// The URIs that a search means, if it names any. There are few, and the calls of each are in an index.
    fn centres(&self, Search { centre, seen_by, .. }: &Search) -> Result<Option<Vec<String>>> {
        if centre.is_none() && seen_by.is_none() {
            return Ok(None);
        }
        let is_among = |uri: &str, own: &Vec<SipUri>| {
            uri.parse().is_ok_and(|uri: SipUri| own.iter().any(|own| own.key() == uri.key()))
        };
        let mut meant = Vec::new();
        for row in self.0.query(CENTRES, &[])? {
            let uri: String = row.try_get(0)?;
            if centre.as_ref().is_none_or(|text| uri.contains(text))
                && seen_by.as_ref().is_none_or(|own| is_among(&uri, own))
            {
                meant.push(uri);
            }
        }
        Ok(Some(meant))
    }

    fn find(&self, search: &Search) -> Result<Vec<Record>> {
        let (first_at, mut condition) = (|time| RecordId::first_at(time).to_string(), Condition::default());
        condition.and("id = ?", search.id.map(String::from));
        condition.and("id < ?", search.before.map(String::from));
        condition.and("id >= ?", search.since.map(first_at));
        condition.and("id < ?", search.until.map(first_at));
        condition.and("call_id = ?", search.call_id.as_deref().map(storable));
        condition.and("starts_with(service || '.', ? || '.')", search.service.map(|urn| urn.to_string()));
        condition.and("outcome = ?", search.outcome.map(|outcome| outcome.as_str()));
        condition.and("is_withheld = ?", search.skips_withheld().then_some(false));
        match self.centres(search)? {
            // With one, the index gives the calls in order.
            Some(mut centres) if centres.len() == 1 => condition.and("centre = ?", centres.pop()),
            centres => condition.and("centre = ANY(?)", centres),
        }
        if let Some((text, forms)) = search.caller_forms() {
            condition.and_caller(&text, &forms);
        }
        let (Condition { sql, values }, limit) = (condition, search.limit.min(i64::MAX as usize));
        let values: Vec<_> = values.iter().map(Box::as_ref).collect();
        let mut records = Vec::new();
        for row in
            self.0.query(&format!("{SELECT} WHERE true{sql} ORDER BY id DESC LIMIT {limit}"), &values)?
        {
            let acquisitions = serde_json::from_str(row.try_get::<_, Option<&str>>(1)?.unwrap_or("[]"))?;
            records.push(Record { acquisitions, ..serde_json::from_str(row.try_get(0)?)? });
        }
        Ok(records)
    }
}

impl Archive for SharedRecords {
    fn search(&self, search: &Search) -> std::result::Result<Vec<Record>, ReadError> {
        Ok(self.find(search)?)
    }
}
