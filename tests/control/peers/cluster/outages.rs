//! Calls go on whatever becomes of the database, and afterwards it has each of them once.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;

use bluelight_testkit::{Postgres, Signal, is_root};

use super::{Node, events, wait_for_ended};
use crate::control::OPERATOR;
use crate::sockets::centre;

/// The alarm must say `cause` between `fail` and `mend`. One node is killed meanwhile.
fn survives(mut database: Postgres, cause: &str, fail: impl Fn(&mut Postgres), mend: impl Fn(&mut Postgres)) {
    let mut psap = centre("psap");
    let [mut one, other] = Node::pair(&database, &psap, "");
    let (mut caller, across) = one.answered(&mut psap, "5550100");
    database.wait_for("SELECT outcome FROM bluelight.calls", "answered");

    fail(&mut database);
    other.serve(&mut caller);
    caller.hang_up(&mut psap);
    let mut ids = BTreeSet::from([across.clone()]);
    for number in 0..40 {
        ids.insert([&one, &other][number % 2].call(&mut psap, &format!("55502{number:02}")));
    }
    one.wait_for_alarm(cause);
    one.control.wait_for_metric("bluelight_database_failing 1");
    assert_eq!(one.control.json("/healthz", "")["alarms"][0], "database");
    let latest = one.call(&mut psap, "5550300");
    assert_eq!(one.control.json("/api/v1/calls?limit=1", OPERATOR)["calls"][0]["id"], *latest);
    assert_eq!(one.control.json(&format!("/api/v1/calls/{latest}"), OPERATOR)["id"], *latest);
    ids.insert(latest);
    one.control.daemon.signal(Signal::KILL);
    one.control.daemon.wait();
    one.control = one.folder.start();
    ids.insert(one.call(&mut psap, "5550301"));

    mend(&mut database);
    wait_for_ended(&database, &ids);
    for node in [&one, &other] {
        node.wait_until_in_step();
        node.control.wait_for_metric("bluelight_database_waiting 0");
        node.control.wait_for_metric("bluelight_calls_active 0");
        assert_eq!(
            events(&node.control.json(&format!("/api/v1/calls/{across}"), OPERATOR)),
            ["caller-hung-up"]
        );
    }
    assert_eq!(other.folder.records().len(), ids.len());
}

#[test]
fn a_database_that_is_stopped() {
    let Some(database) = Postgres::new() else { return };
    survives(database, "host 1", Postgres::stop, Postgres::start);
}

#[test]
fn a_database_that_is_frozen() {
    let Some(database) = Postgres::new() else { return };
    // The alarm first says that it is slow, and then that it gives no answer.
    survives(database, "", |it| it.signal(Signal::STOP), |it| it.signal(Signal::CONT));
}

/// A small file system in memory.
struct Disk(PathBuf);

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
fn a_database_whose_disk_is_full() {
    let Some(database) = Postgres::new().filter(|_| is_root()) else { return };
    let folder = tempfile::tempdir().unwrap();
    let disk = Disk(folder.path().to_owned());
    assert!(
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=8m", "tmpfs"])
            .arg(&disk.0)
            .status()
            .unwrap()
            .success()
    );
    Postgres::give(&disk.0);
    database.sql(&format!("CREATE TABLESPACE small OWNER bluelight LOCATION '{}'", disk.0.display()));
    database.sql("ALTER DATABASE bluelight SET default_tablespace = small");
    let filler = disk.0.join("filler");
    let fill = |_: &mut Postgres| assert!(std::fs::write(&filler, vec![0; 8 << 20]).is_err());
    survives(database, "No space left", fill, |_| std::fs::remove_file(&filler).unwrap());
}

#[test]
fn a_silent_first_host_is_passed_over_and_a_server_that_lacks_the_records_gets_them_all() {
    let (Some(first), Some(second), mut psap) = (Postgres::new(), Postgres::new(), centre("psap")) else {
        return;
    };
    let node = Node::start(
        &format!("postgresql://bluelight@{},{}/bluelight", first.host(), second.host()),
        &psap,
        "",
    );
    node.wait_for_nodes(&["up"]);
    let mut ids = BTreeSet::from([node.call(&mut psap, "5550100")]);
    wait_for_ended(&first, &ids);
    first.signal(Signal::STOP);
    ids.insert(node.call(&mut psap, "5550101"));
    second.wait_for("SELECT count(*) FROM pg_tables WHERE tablename = 'calls'", "1");
    wait_for_ended(&second, &ids);
}
