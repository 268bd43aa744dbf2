//! Whom to call back, and what the status says meanwhile.

use std::net::UdpSocket;

use bluelight_testkit::eventually;
use serde_json::{Value, json};

use crate::control::{Control, Folder, NOWHERE, OPERATOR, SOS, WEST};
use crate::phone::Phone;
use crate::sockets::{Udp, centre};

const TRUNK: &str = "127.0.0.2";

/// Makes a call, which the centre responds to with `status`.
fn call(control: &Control, psap: &mut Phone<Udp>, (user, source): (&str, &str), status: u16) {
    let mut caller = Udp::phone(user, UdpSocket::bind((source, 0)).unwrap(), Some(control.address("sip")));
    caller.dial_from(SOS, WEST, "");
    if status == 200 {
        psap.pick_up(&mut caller);
        caller.hang_up(psap);
    } else {
        psap.serve("INVITE", status);
        psap.expect("ACK");
        caller.expect(&format!("{status} INVITE"));
    }
}

/// Each caller and their tries, as the API and the command both give them.
fn missed(control: &Control, folder: &Folder, flags: &[&str]) -> Vec<Value> {
    let brief = |call: &Value| json!([call["caller"]["number"], call["tries"]]);
    let from_api: Vec<_> =
        control.json("/api/v1/missed", OPERATOR)["calls"].as_array().unwrap().iter().map(brief).collect();
    let lines = folder.calls(&[&["--missed", "--format", "jsonl"], flags].concat());
    let from_command: Vec<_> =
        lines.lines().map(|line| brief(&serde_json::from_str(line).unwrap())).collect();
    assert!(!flags.is_empty() || from_api == from_command, "{from_api:?} and {from_command:?}");
    from_command
}

#[test]
fn a_caller_is_missed_until_they_themselves_get_through() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let control = folder.configure(&psap.listed(), &format!("trusted = '{TRUNK}'")).start();
    for (caller, status) in [
        (("5550100", TRUNK), 200),
        (("5550100", TRUNK), 486),
        (("5550101", TRUNK), 486),
        (("5550100", TRUNK), 480),
        (("anonymous", TRUNK), 486),
        // Neither a neighbour, nor somebody who claims the number, nor another anonymous caller is that caller.
        (("5550102", TRUNK), 200),
        (("5550101", "127.0.0.9"), 200),
        (("anonymous", TRUNK), 200),
    ] {
        call(&control, &mut psap, caller, status);
    }
    assert_eq!(
        missed(&control, &folder, &[]),
        [json!([null, 1]), json!(["5550100", 2]), json!(["5550101", 1])]
    );
    let table = folder.calls(&["--missed"]);
    assert!(
        table.contains("from 127.0.0.2")
            && table.contains("35.5,139.5 (value)")
            && !table.contains("5550102"),
        "{table}"
    );

    let before = jiff::Timestamp::now().to_string();
    call(&control, &mut psap, ("5550100", TRUNK), 200);
    assert_eq!(missed(&control, &folder, &[]), [json!([null, 1]), json!(["5550101", 1])]);
    assert_eq!(
        missed(&control, &folder, &["--until", &before, "--caller", "555010"]),
        [json!(["5550101", 1])]
    );

    let mut caller =
        Udp::phone("5550103", UdpSocket::bind("127.0.0.1:0").unwrap(), Some(control.address("sip")));
    caller.dial(SOS, "");
    psap.serve("INVITE", 486);
    psap.expect("ACK");
    caller.expect("486 INVITE");
    assert_eq!(missed(&control, &folder, &[])[0], json!(["5550103", 1]));
    psap.wire.peer = Some(control.address("sip"));
    psap.dial("sip:5550103@example.net", "");
    caller.pick_up(&mut psap);
    assert_eq!(missed(&control, &folder, &[]).len(), 2, "a call-back that is answered counts");
}

#[test]
fn what_a_gateway_writes_for_a_withheld_number_is_no_one_caller() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let control = folder.configure(&psap.listed(), &format!("trusted = '{TRUNK}'")).start();
    let placeholders = ["restricted", "Private", "withheld", "0000000000", "+266696687", "+7378742833"];
    // The last is a real number, though it spells RESTRICTED too.
    for user in placeholders.into_iter().chain(["+17378742833"]) {
        [486, 486, 200].into_iter().for_each(|status| call(&control, &mut psap, (user, TRUNK), status));
    }
    assert_eq!(missed(&control, &folder, &[]), vec![json!([null, 1]); 2 * placeholders.len()]);
}

#[test]
fn one_call_is_shown_whole_with_its_routes_and_reasons() {
    let (folder, [mut west, mut default]) = (Folder::new(), ["west", "default"].map(centre));
    let control = folder.districts(&[&west.listed()]).configure(&default.listed(), "").start();
    let mut caller = control.caller("5550100");
    caller.dial_from(SOS, WEST, "");
    west.serve("INVITE", 486);
    default.pick_up(&mut caller);
    caller.hang_up(&mut default);
    let id = control.json("/api/v1/calls", OPERATOR)["calls"][0]["id"].as_str().unwrap().to_owned();
    let shown = folder.calls(&[&id]);
    let (first, second) = (
        format!("tried {} (boundary): 486", west.listed()),
        format!("tried {} (default): 200", default.listed()),
    );
    let places = [
        "5550100, by their own word",
        "35.5,139.5 (value)",
        &first,
        &second,
        "UTC  answered",
        "caller hung up",
    ]
    .map(|it| shown.find(it));
    assert!(places[0].is_some() && places.is_sorted(), "{shown}");
}

#[test]
fn failures_are_remembered_by_the_server_across_a_restart_until_a_call_is_answered() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let control = folder.districts(&[&psap.listed()]).configure(NOWHERE, "element = 'one.example'").start();
    let status = |control: &Control| control.json("/api/v1/status", "");
    let fresh = status(&control);
    assert_eq!(
        [&fresh["node"], &fresh["emergency"]["state"], &fresh["centres"][0]["last_result"]],
        [&json!("one.example"), &json!("none_seen"), &Value::Null]
    );
    for _ in 0..5 {
        call(&control, &mut psap, ("5550177", TRUNK), 486);
    }
    eventually("five records", || {
        folder.records().iter().filter(|it| it["outcome"] == "failed").count() == 5
    });
    let check = |control: &Control| {
        let status = status(control);
        assert_eq!(
            [&status["emergency"]["state"], &status["emergency"]["failed"]],
            [&json!("failing"), &json!(5)]
        );
        assert_eq!(status["centres"][0]["last_result"]["result"], "486");
        assert!(!status.to_string().contains("5550177") && !status.to_string().contains(TRUNK), "{status}");
    };
    check(&control);
    drop(control);
    let control = folder.start();
    check(&control);
    let table =
        folder.command("status").args(["--http", &control.address("http").to_string()]).output().unwrap();
    let table = String::from_utf8(table.stdout).unwrap();
    assert!(
        table.contains("getting through  NO") && table.contains("call: 486") && !table.contains("available"),
        "{table}"
    );

    call(&control, &mut psap, ("5550177", TRUNK), 200);
    let status = status(&control);
    assert_eq!(
        [&status["emergency"]["state"], &status["centres"][0]["last_result"]["ok"]],
        [&json!("some_failed"), &json!(true)]
    );
    assert_eq!(control.json("/api/v1/senders", OPERATOR)["calls"], json!([{"address": TRUNK, "calls": 6}]));
}

#[test]
fn an_alarm_gives_its_cause_without_our_folders_and_a_centre_sees_no_other_callers() {
    let folder = Folder::new();
    let keys = "[[centres]]\nuri = 'sip:west@127.0.0.1:9'\ntoken = 'token-of-west'";
    let control = folder.districts(&["sip:west@127.0.0.1:9"]).configure(NOWHERE, keys).start();
    folder.districts(&["west"]);
    assert_eq!(control.http("POST /api/v1/reload", OPERATOR, "").0, 422);
    let cause = control.json("/api/v1/status", "")["alarm_causes"]["reload"].to_string();
    assert!(cause.starts_with("\"districts.geojson") && cause.contains("not a usable URI"), "{cause}");
    for path in ["missed", "senders"] {
        assert_eq!(control.http(&format!("GET /api/v1/{path}"), "token-of-west", "").0, 403);
    }
}
