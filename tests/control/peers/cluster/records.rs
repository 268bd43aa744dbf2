//! Uploading, searching and deleting the cluster's records.

use bluelight_testkit::{Postgres, eventually};
use serde_json::Value;

use super::Node;
use crate::control::{Folder, OPERATOR, SOS};
use crate::sockets::centre;

#[test]
fn the_records_of_the_release_are_uploaded_found_as_in_the_file_and_kept_for_the_longest_retention() {
    let (Some(database), mut psap, folder) = (Postgres::new(), centre("psap"), Folder::new()) else { return };
    let state = folder.path("state");
    std::fs::create_dir(&state).unwrap();
    let file = rusqlite::Connection::open(state.join("calls.sqlite")).unwrap();
    file.execute_batch(include_str!("records-0.1.0.sql")).unwrap();
    let released = folder.configure(&psap.listed(), "").records();
    assert_eq!(released.len(), 3);

    let control =
        folder.configure(&psap.listed(), &format!("database = '{}'\nretention = 0", database.url())).start();
    let mut node = Node { control, folder };
    node.wait_for_nodes(&["up"]);
    eventually("the upload", || node.folder.records() == released);
    assert_eq!(file.pragma_query_value(None, "user_version", |row| row.get(0)), Ok(1));

    let mut hostile = node.control.caller("x");
    hostile.aim(SOS).local = "\"\u{0}'); --\" <sip:a%00%25_%5C'@example.net>;tag=1".to_owned();
    hostile.call_id = "nul\u{0}'".into();
    hostile.send("INVITE");
    psap.serve("INVITE", 486);
    psap.expect("ACK");
    node.call(&mut psap, "+819000000001");
    database.wait_for("SELECT count(*) FROM bluelight.calls WHERE NOT is_open", "5");
    for (search, count) in [
        (["--caller", "03-0000"], 3),
        (["--caller", "+81 3 0000 0002"], 1),
        (["--caller", "090-0000-0001"], 1),
        (["--caller", "%"], 1),
        (["--caller", "0_0"], 0),
        (["--caller", "\\'"], 1),
        (["--centre", "psap@"], 5),
        (["--centre", "%"], 0),
        (["--call-id", "call-0300000003"], 1),
        (["--service", "urn:service:sos"], 5),
        (["--service", "urn:service:sos.fire"], 1),
        (["--outcome", "failed"], 2),
        (["--since", "2001-01-01"], 5),
        (["--until", "2001-01-01"], 0),
        (["--limit", "2"], 2),
    ] {
        let find = |source: &[&str]| node.folder.calls(&[source, &search, &["--format", "jsonl"]].concat());
        let (shared, own) = (find(&[]), find(&["--state", state.to_str().unwrap()]));
        assert_eq!((shared.lines().count(), &shared), (count, &own), "{search:?}");
    }

    let hasty = Node::start(&database.url(), &psap, "retention = '1s'");
    hasty.call(&mut psap, "5550100");
    let own_file =
        ["--state", &hasty.folder.path("state").display().to_string(), "--format", "jsonl"].map(String::from);
    eventually("its own record to go", || {
        hasty.folder.calls(&own_file.each_ref().map(String::as_str)).is_empty()
    });
    assert_eq!(hasty.folder.records().len(), 6);
    node.control.daemon.signal(bluelight_testkit::Signal::KILL);
    node.control.daemon.wait();
    node.control = node
        .folder
        .configure(&psap.listed(), &format!("database = '{}'\nretention = '1s'", database.url()))
        .start();
    let rows = ["calls", "live_calls", "acquisitions"]
        .map(|table| format!("(SELECT count(*) FROM bluelight.{table})"));
    database.wait_for(&format!("SELECT {}", rows.join(" + ")), "0");
}

/// Copies one record a million times, two a second, among a thousand centres. Only the copies that the searches
/// should find have the record's text, which keeps the table small and a scan of it tempting. The indexes are made
/// again afterwards, which is quicker than keeping them up.
const MILLION: &str = "
    SET search_path = bluelight; SET maintenance_work_mem = '256MB';
    ALTER TABLE calls SET UNLOGGED;
    CREATE TEMP TABLE made AS SELECT indexname, indexdef FROM pg_indexes WHERE indexname LIKE 'calls\\_by\\_%';
    DO $$ DECLARE it record; BEGIN FOR it IN TABLE made LOOP EXECUTE 'DROP INDEX ' || it.indexname; END LOOP; END $$;
    INSERT INTO calls
    SELECT lpad(to_hex(1700000000000000 + n * 500000), 16, '0') || '0000000000000000', keeper, false, false,
        '090' || lpad((n * 7919 % 100000000)::text, 8, '0'), false, 'sip:centre' || n % 1000 || '@example.net',
        n, service, outcome, CASE WHEN n % 1000 = 7 OR n BETWEEN 500000 AND 500200 THEN record ELSE '' END
    FROM generate_series(1::bigint, 1000000) n, (SELECT * FROM calls LIMIT 1) one;
    DO $$ DECLARE it record; BEGIN FOR it IN TABLE made LOOP EXECUTE it.indexdef; END LOOP; END $$;
    ANALYZE calls";

#[test]
fn a_search_of_a_million_records_reads_an_index() {
    let (Some(database), mut psap) = (Postgres::new(), centre("psap")) else { return };
    let node = Node::start(&database.url(), &psap, "retention = 0");
    node.call(&mut psap, "5550100");
    eventually("the record", || {
        node.control.json("/api/v1/calls", OPERATOR)["partial"] == Value::Null
            && node.folder.records().len() == 1
    });
    let Node { control, folder } = node;
    drop(control);
    database.sql("ALTER SYSTEM SET autovacuum = off");
    database.sql("SELECT pg_reload_conf()");
    database.sql(MILLION);

    // A server process adds its counts as it ends.
    let rows_read = || -> u64 {
        database.wait_for("SELECT count(*) FROM pg_stat_activity WHERE datname = 'bluelight'", "1");
        let read = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = 'calls'";
        database.sql(read).parse().unwrap()
    };
    let mut before = rows_read();
    for (search, count) in [
        (&["--since", "2023-11-17T19:40:00Z", "--until", "2023-11-17T19:40:10Z"][..], 20),
        (&["--caller", "09000055433"], 1),
        (&["--caller", "+81 90 0005 5433"], 1),
        (&["--caller", "9000055433"], 1),
        (&["--centre", "centre7@"], 50),
        (&["--centre", "nowhere"], 0),
        (&["--call-id", "7"], 1),
    ] {
        let began = std::time::Instant::now();
        let found = folder.calls(&[search, &["--limit", "50", "--format", "jsonl"]].concat());
        let (took, after) = (began.elapsed(), rows_read());
        println!("{search:?}: {} rows read, in {took:.0?}", after - before);
        assert_eq!(found.lines().count(), count, "{search:?}");
        assert!((1..5000).contains(&(after - before)), "{search:?} read {} rows", after - before);
        before = after;
    }
}
