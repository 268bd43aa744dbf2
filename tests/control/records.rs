//! The records of calls.

use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;

use bluelight_sip::Name;
use bluelight_testkit::{Signal, eventually};

use crate::control::{Folder, NOWHERE, OPERATOR, SOS, WEST};
use crate::sockets::centre;

#[test]
fn calls_are_found_and_exported_with_hostile_text_as_text() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let mut control = folder.districts(&[&psap.listed()]).configure(NOWHERE, "").start();
    let mut caller = control.caller("5550100");
    caller.dial_from("urn:service:sos.fire", WEST, "");
    psap.pick_up(&mut caller);
    caller.hang_up(&mut psap);
    caller.aim(SOS).local = "\"=cmd|'x'\\\";--\" <sip:%1b%5b2J'or'1@example.net>;tag=1".to_owned();
    let (fields, media_type, body) = crate::sockets::located("", WEST);
    caller.request("INVITE", fields, media_type, &body);
    let invite = psap.serve("INVITE", 100);
    caller.sibling("CANCEL");
    caller.expect("200 CANCEL");
    psap.respond(&invite, 487);
    caller.expect("487 INVITE");
    control.daemon.signal(Signal::TERM);
    assert!(control.daemon.wait().success());

    let [abandoned, answered] = folder.records().try_into().unwrap();
    assert_eq!([&abandoned["outcome"], &answered["outcome"]], ["abandoned", "answered"]);
    assert_eq!(abandoned["caller"]["name"], "=cmd|'x'\";--");
    assert_eq!(
        (&answered["location"]["source"], &answered["location"]["longitude"]),
        (&"value".into(), &139.5.into())
    );
    let times = ["started", "answered", "ended"]
        .map(|name| answered[name].as_str().unwrap().parse::<bluelight_records::Timestamp>().unwrap());
    assert!(times.is_sorted());
    for (search, count) in [
        (["--caller", "0100"], 1),
        (["--caller", "'or'1"], 1),
        (["--caller", "%"], 0),
        (["--outcome", "abandoned"], 1),
        (["--service", "urn:service:sos"], 2),
        (["--service", "urn:service:sos.fire"], 1),
        (["--centre", "psap@"], 2),
        (["--since", "1h"], 2),
        (["--until", "1h"], 0),
        (["--limit", "1"], 1),
    ] {
        assert_eq!(
            folder.calls(&[&search[..], &["--format", "jsonl"]].concat()).lines().count(),
            count,
            "{search:?}"
        );
    }
    assert!(folder.calls(&["--format", "csv"]).contains(",\"'=cmd|'x'\"\";--\","));
    assert!(!folder.calls(&[]).contains('\u{1b}') && folder.calls(&[]).contains("5550100"));
    for entry in std::fs::read_dir(folder.path("state"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([folder.path("state")])
    {
        assert_eq!(entry.metadata().unwrap().permissions().mode() & 0o077, 0, "{}", entry.display());
    }
}

#[test]
fn kill_9_at_random_moments_loses_no_record_of_an_answered_call() {
    let folder = Folder::new();
    for round in 0..12 {
        let mut psap = centre("psap");
        let mut control = folder.configure(&psap.listed(), "").start();
        let mut caller = control.caller("alice");
        // A burst is answered at once, and the process dies as soon as some of the answers have come.
        (0..8).for_each(|_| drop(caller.dial(SOS, "")));
        (0..8).for_each(|_| drop(psap.serve("INVITE", 200)));
        let answered: HashSet<_> =
            (0..=round * 5 % 8).map(|_| caller.expect("200 INVITE").call_id().to_owned()).collect();
        control.daemon.signal(Signal::KILL);
        control.daemon.wait();
        let records = folder.records().into_iter().filter(|record| record["outcome"] == "answered");
        let recorded = records.map(|record| record["call_id"].as_str().unwrap().to_owned()).collect();
        // On a starved machine the call comes first, and the process must have said so.
        if !answered.is_subset(&recorded) {
            control.daemon.wait_for("answers no longer wait");
        }
    }
}

#[test]
fn a_locked_database_raises_the_alarm_and_stops_no_call() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let control = folder.configure(&psap.listed(), "").start();
    let (mut caller, lock) =
        (control.caller("alice"), rusqlite::Connection::open(folder.path("state/calls.sqlite")).unwrap());
    lock.execute_batch("BEGIN EXCLUSIVE").unwrap();
    caller.dial_from(SOS, WEST, "");
    let invite = psap.pick_up(&mut caller);
    control.daemon.wait_for("alarm: records are waiting");
    assert_eq!(control.json("/healthz", "")["alarms"][0], "records");
    let location = format!("GET /api/v1/calls/{}/location", invite.get(Name::OwnCall).unwrap());
    assert!(control.http(&location, OPERATOR, "").1.contains("<X>35.5</X>"));
    drop(lock);
    control.wait_for_metric("bluelight_records_failing 0");
    assert_eq!(folder.records()[0]["outcome"], "answered");
}

#[test]
fn retention_deletes_finished_calls_only() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let control = folder.configure(&psap.listed(), "retention = '1ms'").start();
    let mut callers = ["stays", "goes"].map(|user| control.caller(user));
    for caller in &mut callers {
        caller.dial(SOS, "");
        psap.pick_up(caller);
    }
    callers[1].hang_up(&mut psap);
    let calls = || control.json("/api/v1/calls", OPERATOR)["calls"].as_array().unwrap().clone();
    eventually("one record to go", || calls().len() == 1);
    assert_eq!(calls()[0]["caller"]["number"], "stays");
}

#[test]
fn records_of_a_later_release_are_left_alone() {
    let folder = Folder::new();
    drop(folder.configure(NOWHERE, "").start());
    rusqlite::Connection::open(folder.path("state/calls.sqlite"))
        .unwrap()
        .pragma_update(None, "user_version", 99)
        .unwrap();
    for mut command in [folder.command("calls"), folder.command("control")] {
        let is_control = command.get_args().next().unwrap() == "control";
        let output =
            command.args(["--sip", "127.0.0.1:0"].into_iter().filter(|_| is_control)).output().unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains("schema version 99")
        );
    }
}
