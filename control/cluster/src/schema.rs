//! The tables, and their migrations.

use crate::connection::{Connection, Error, Result};

/// Each takes the schema from one version to the next. Add to the end, and never change one. Nodes are upgraded
/// one at a time, so one of the release before may still be writing while it runs.
const MIGRATIONS: [&str; 1] = [include_str!("schema/1.sql")];

/// The advisory lock under which nodes migrate, one after the other: "bluelite" in ASCII.
const LOCK: i64 = 0x626c_7565_6c69_7465;

/// How many migrations have run.
pub(crate) fn version(connection: &Connection) -> Result<usize> {
    // Not `to_regclass`, whose cache can miss a table that another node has only just made.
    let exists =
        "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'bluelight' AND tablename = 'migrations')";
    if !connection.one(exists, &[])?.try_get::<_, bool>(0)? {
        return Ok(0);
    }
    let version: i64 = connection.one("SELECT count(*) FROM bluelight.migrations", &[])?.try_get(0)?;
    match version as usize {
        version if version <= MIGRATIONS.len() => Ok(version),
        newer => Err(Error::Other(format!(
            "its schema has version {newer}, and this release knows only {}: upgrade Bluelight",
            MIGRATIONS.len()
        ))),
    }
}

pub(crate) fn migrate(connection: &Connection) -> Result<()> {
    if version(connection)? == MIGRATIONS.len() {
        return Ok(());
    }
    // In any other, one caller's name could stop every later batch.
    let encoding: String = connection.one("SHOW server_encoding", &[])?.try_get(0)?;
    if !["UTF8", "SQL_ASCII"].contains(&encoding.as_str()) {
        return Err(Error::Other(format!("its encoding is {encoding}: create it with --encoding UTF8")));
    }
    connection.run(&format!("BEGIN; SELECT pg_advisory_xact_lock({LOCK})"))?;
    for (done, migration) in MIGRATIONS.iter().enumerate().skip(version(connection)?) {
        connection.run(migration)?;
        connection.run(&format!("INSERT INTO bluelight.migrations VALUES ({}, now())", done + 1))?;
    }
    connection.run("COMMIT")
}
