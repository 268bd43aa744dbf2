//! Any node serves any call.

use std::time::Instant;

use bluelight_sip::Name;
use bluelight_testkit::{Postgres, Signal, eventually};
use serde_json::json;

use super::{Node, events};
use crate::control::{OPERATOR, SOS};
use crate::sockets::{centre, state_of};

#[test]
fn a_call_is_hung_up_called_back_and_acquired_through_the_other_node() {
    let (Some(database), mut psap) = (Postgres::new(), centre("psap")) else { return };
    let keys = format!(
        "country = 'JP'\n[[centres]]\nuri = '{}'\ntoken = 'own-token'\n[[centres]]\nuri = 'tel:+15550199'\ntoken = 'other-token'",
        psap.listed()
    );
    let [one, other] = Node::pair(&database, &psap, &keys);
    assert_eq!(database.sql("SELECT count(*) FROM bluelight.migrations"), "1");

    // The nodes have different keys, and the BYE comes sooner than news of its call.
    let (mut caller, plain) = one.answered(&mut psap, "0300000001");
    other.serve(&mut caller);
    caller.hang_up(&mut psap);
    other.control.wait_for_metric("bluelight_callback_windows 1");
    one.control.wait_for_metric("bluelight_callback_windows 1");
    one.control.wait_for_metric("bluelight_calls_active 0");
    assert_eq!(events(&one.control.json(&format!("/api/v1/calls/{plain}"), OPERATOR)), ["caller-hung-up"]);
    let own_file =
        || one.folder.calls(&["--state", one.folder.path("state").to_str().unwrap(), "--format", "jsonl"]);
    eventually("the first node's own record to end", || own_file().contains("caller-hung-up"));

    one.serve(&mut psap);
    psap.dial("sip:0300000001@example.net", "");
    assert_eq!(caller.pick_up(&mut psap).get(Name::Priority), Some("psap-callback"));
    caller.hang_up(&mut psap);

    let mut hidden = one.control.caller("0300000002");
    hidden.dial("sip:184119@example.net", "");
    let call = format!("/api/v1/calls/{}", psap.pick_up(&mut hidden).get(Name::OwnCall).unwrap());
    let get = |node: &Node, path: &str, token| node.control.http(&format!("GET {path}"), token, "").0;
    eventually("the other node to know the call", || get(&other, &call, "own-token") == 200);
    let found = |query, token| {
        other.control.json(&format!("/api/v1/calls?{query}"), token)["calls"].as_array().unwrap().len()
    };
    assert_eq!([OPERATOR, "own-token", "other-token"].map(|token| found("limit=9", token)), [3, 3, 0]);
    assert_eq!([OPERATOR, "own-token"].map(|token| found("caller=0300000002", token)), [1, 0]);
    assert_eq!(
        (get(&other, &call, "other-token"), get(&one, &format!("{call}/location"), "own-token")),
        (404, 403)
    );
    assert!(!other.control.json("/api/v1/calls", "own-token").to_string().contains("0300000002"));
    assert!(other.control.http(&format!("POST {call}/acquire"), "own-token", "").1.contains("0300000002"));
    eventually("the acquisition to count on the first node", || {
        get(&one, &format!("{call}/location"), "own-token") == 200
    });
    other.serve(&mut hidden);
    assert!(!crate::phone::text(&hidden.hang_up(&mut psap)).contains("0300000002"));
    for node in [&one, &other] {
        eventually("the call's end", || !node.control.json(&call, OPERATOR)["ended"].is_null());
        assert_eq!(node.control.json(&call, OPERATOR)["acquisitions"].as_array().unwrap().len(), 1);
    }
}

#[test]
fn centres_states_missed_callers_and_the_verdict_are_the_whole_clusters() {
    let (Some(database), mut psap) = (Postgres::new(), centre("psap")) else { return };
    let [one, mut other] = Node::pair(&database, &psap, "");
    for user in ["5550100", "5550101"] {
        let mut caller = one.control.caller(user);
        caller.dial(SOS, "");
        psap.serve("INVITE", 486);
        psap.expect("ACK");
    }
    eventually("the other node to know", || other.status()["emergency"]["failed"] == 2);
    assert_eq!(other.status()["emergency"]["state"], "failing");
    other.call(&mut psap, "5550100");
    eventually("the first node to know", || one.status()["emergency"]["state"] == "some_failed");
    let missed = || one.control.json("/api/v1/missed", OPERATOR)["calls"].as_array().unwrap().clone();
    eventually("one caller to leave the list", || missed().len() == 1);
    let listed = other.folder.calls(&["--missed"]);
    assert!(listed.contains("5550101") && !listed.contains("5550100"), "{listed}");
    assert_eq!(
        one.control.json("/api/v1/senders", OPERATOR)["calls"],
        json!([{ "address": "127.0.0.1", "calls": 3 }])
    );

    let declare =
        |node: &Node, body| assert_eq!(node.control.http(&state_of(&psap.listed()), OPERATOR, body).0, 200);
    let state = |node: &Node| {
        ["out_of_service", "queue_state"].map(|field| node.status()["centres"][0][field].clone())
    };
    let began = Instant::now();
    declare(&one, r#"{"out_of_service": true}"#);
    eventually("the centre to be out on the other node", || state(&other)[0] == true);
    println!("a centre's state reached the other node after {:.0?}", began.elapsed());
    declare(&other, r#"{"queue_state": "Full"}"#);
    other.control.daemon.signal(Signal::TERM);
    other.control.daemon.wait();
    declare(&one, r#"{"out_of_service": false}"#);
    other.control = other.folder.start();
    eventually("each field's latest word", || {
        [&one, &other].map(state) == [(); 2].map(|()| [json!(false), json!("Full")])
    });
    other.wait_for_nodes(&["up", "up"]);
}

#[test]
fn a_dead_nodes_calls_are_inherited_and_it_leaves_them_alone_when_it_returns() {
    let (Some(database), mut psap) = (Postgres::new(), centre("psap")) else { return };
    let [mut one, other] = Node::pair(&database, &psap, "keep_connection = true");
    let mut ringing = one.control.caller("5550100");
    ringing.dial(SOS, "");
    psap.serve("INVITE", 180);
    let (mut caller, id) = one.answered(&mut psap, "5550101");
    caller.send("BYE");
    caller.expect("200 BYE");
    psap.serve("INVITE", 200);
    psap.expect("ACK");
    database.wait_for("SELECT count(*) FROM bluelight.calls WHERE record LIKE '%\"held\":true%'", "1");
    one.control.daemon.signal(Signal::KILL);

    other.control.wait_for_metric("bluelight_calls_held 1");
    other.wait_for_nodes(&["down", "up"]);
    database.wait_for("SELECT outcome FROM bluelight.calls WHERE caller = '5550100'", "interrupted");
    assert_eq!(other.control.http(&format!("POST /api/v1/calls/{id}/ring-back"), OPERATOR, "").0, 202);
    caller.serve("INVITE", 200);
    caller.expect("ACK");
    assert_eq!(psap.serve("INVITE", 200).get(Name::OwnConnection), Some("resumed"));
    psap.expect("ACK");
    database.wait_for("SELECT count(*) FROM bluelight.calls WHERE record LIKE '%reconnected%'", "1");

    one.control = one.folder.start();
    one.wait_for_nodes(&["up", "up"]);
    one.control.wait_for_metric("bluelight_calls_held 0");
    one.serve(&mut psap);
    psap.hang_up(&mut caller);
    let record = || other.control.json(&format!("/api/v1/calls/{id}"), OPERATOR);
    eventually("the call's end", || !record()["ended"].is_null());
    assert_eq!(events(&record()), ["held", "ringing-back", "reconnected", "centre-hung-up"]);
    other.control.wait_for_metric("bluelight_calls_active 0");
}
