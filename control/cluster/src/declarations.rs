//! The states that were given to centres through any node's API.

use bluelight_sip::SipUri;

use crate::connection::{Connection, Result};
use crate::nodes::Transaction;

/// One field of a centre's declared state.
#[derive(Clone, Debug)]
pub struct Declared {
    /// The centre.
    pub centre: SipUri,
    /// The field's name in the API.
    pub field: String,
    /// Its value, as JSON.
    pub value: String,
    /// When it was given, in microseconds since the epoch.
    pub at: i64,
}

impl Declared {
    /// The greater of two holds. Of two from before times were kept, that is the one that says "out of service".
    pub fn precedence(&self) -> (i64, &str) {
        (self.at, &self.value)
    }
}

pub(crate) fn store(transaction: &Transaction, declarations: &[Declared]) -> Result<()> {
    let column = |of: fn(&Declared) -> &str| declarations.iter().map(of).collect::<Vec<_>>();
    let times: Vec<_> = declarations.iter().map(|it| it.at).collect();
    let upsert = "
        INSERT INTO declarations SELECT *, $5, $6 FROM unnest($1::text[], $2::text[], $3::text[], $4::bigint[])
        ORDER BY 1, 2 ON CONFLICT (centre, field) DO UPDATE
        SET (value, at, writer, batch) = (excluded.value, excluded.at, excluded.writer, excluded.batch)
        WHERE (excluded.at, excluded.value) > (declarations.at, declarations.value)";
    let (centres, fields, values) =
        (column(|it| it.centre.as_str()), column(|it| &it.field), column(|it| &it.value));
    let Transaction { connection, node, batch } = transaction;
    connection.query(upsert, &[&centres, &fields, &values, &times, node, batch]).map(drop)
}

/// Those that a node wrote after one of its batches, or else all.
pub(crate) fn read(connection: &Connection, after: Option<(&str, i64)>) -> Result<Vec<Declared>> {
    let query = "SELECT centre, field, value, at FROM declarations WHERE $1::text IS NULL OR (writer = $1 AND batch > $2)";
    let ((writer, batch), mut found) = (after.unzip(), Vec::new());
    for row in connection.query(query, &[&writer, &batch])? {
        if let Ok(centre) = row.try_get::<_, &str>(0)?.parse() {
            found.push(Declared {
                centre,
                field: row.try_get(1)?,
                value: row.try_get(2)?,
                at: row.try_get(3)?,
            });
        }
    }
    Ok(found)
}
