//! Each call reaches the centre that covers its caller, or the next best.

use std::sync::atomic::{AtomicBool, Ordering};

use bluelight_sip::Name;
use bluelight_testkit::{Signal, eventually};
use serde_json::{Value, json};

use crate::control::{AT_SEA, EAST, Folder, NOWHERE, OPERATOR, SOS, WEST};
use crate::phone::Wire;
use crate::sockets::centre;

#[test]
fn each_caller_reaches_the_centre_that_covers_them_or_else_the_default_route() {
    let (folder, mut centres) = (Folder::new(), ["west", "east", "default"].map(centre));
    let control = folder
        .districts(&[&centres[0].listed(), &centres[1].listed()])
        .configure(&centres[2].listed(), "")
        .start();
    let mut caller = control.caller("alice");
    let cases = [
        (WEST, 0, "value"),
        (EAST, 1, "value"),
        (AT_SEA, 2, "value;default-route"),
        ("garbled", 2, "none;default-route"),
    ];
    for (point, index, flags) in cases {
        caller.dial_from("sip:112@example.net", point, "");
        assert_eq!(centres[index].pick_up(&mut caller).get(Name::OwnLocation), Some(flags));
        caller.hang_up(&mut centres[index]);
    }
    control.wait_for_metric("bluelight_default_routed_calls_total 2");
    control.wait_for_metric("bluelight_calls_ended_total{kind=\"call\",outcome=\"answered\"} 4");
}

#[test]
fn a_default_location_routes_the_call_and_goes_to_the_centre_by_reference() {
    let (folder, mut west) = (Folder::new(), centre("west"));
    let keys = "default_location = '35.5,139.5'\npublic_url = 'https://esrp.example.net'";
    let control = folder.districts(&[&west.listed()]).configure(NOWHERE, keys).start();
    let mut caller = control.caller("alice");
    caller.dial(SOS, "");
    let invite = west.pick_up(&mut caller);
    assert_eq!(invite.get(Name::OwnLocation), Some("default"));
    let path = invite.address(Name::Geolocation).uri.strip_prefix("https://esrp.example.net").unwrap();
    let (_, pidf) =
        control.http(&format!("GET {path}"), &format!("{OPERATOR}\r\nAccept: application/pidf+xml"), "");
    assert!(pidf.contains("35.5 139.5") && pidf.contains(">Default<"), "{pidf}");
}

#[test]
fn a_callers_route_counts_only_if_it_names_a_known_centre() {
    let (folder, [mut west, mut east, stranger]) = (Folder::new(), ["west", "east", "stranger"].map(centre));
    let control = folder.districts(&[&west.listed(), &east.listed()]).configure(&west.listed(), "").start();
    let mut caller = control.caller("alice");
    caller.dial_from(SOS, WEST, &format!("Route: <{};maddr=127.0.0.9;lr>\r\n", east.uri()));
    assert_eq!(east.pick_up(&mut caller).get(Name::Route).unwrap(), format!("<{};lr>", east.listed()));
    caller.dial_from(SOS, WEST, &format!("Route: <{};lr>\r\n", stranger.uri()));
    assert_eq!(west.pick_up(&mut caller).list(Name::Route).count(), 1);
}

#[test]
fn a_call_goes_to_the_alternate_and_then_the_default_route_and_says_why() {
    // A socket that is connected to itself draws an ICMP error, long before the silence limit.
    let (folder, [mut west, deaf, mut default]) = (Folder::new(), ["west", "deaf", "default"].map(centre));
    deaf.wire.socket.connect(deaf.wire.address()).unwrap();
    let closed = deaf.listed();
    let keys = format!("[alternates]\n'{}' = ['{closed}']", west.listed());
    let control = folder.districts(&[&west.listed()]).configure(&default.listed(), &keys).start();
    let mut caller = control.caller("alice");
    caller.dial_from(SOS, WEST, "");
    west.serve("INVITE", 486);
    let invite = default.pick_up(&mut caller);
    let history: Vec<_> = invite.list(Name::HistoryInfo).collect();
    assert_eq!((history[0], history.len()), ("<urn:service:sos>;index=1", 4));
    assert!(
        history[1].starts_with(&format!("<{}?Reason=emergency%3Bcause%3D", west.listed())),
        "{history:?}"
    );
    assert!(
        history[1].ends_with("&Reason=SIP%3Bcause%3D486>;index=1.1;mp=1") && history[2].contains(&closed)
    );
    let record = &control.json("/api/v1/calls", OPERATOR)["calls"][0];
    let results: Vec<_> = record["routes"].as_array().unwrap().iter().map(|route| &route["result"]).collect();
    assert_eq!(results, ["486", "unreachable", "200"]);
}

#[test]
fn no_call_is_lost_while_tables_and_policies_reload() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let uri = psap.listed();
    let policy = |rule: &str| {
        let action = json!({"actionType": "RouteAction", "recipientUri": uri});
        let rules = [json!({"id": rule, "priority": 1, "actions": [action]})];
        json!({"policyType": "OriginationRoutePolicy", "policyOwner": "example.net", "policyRules": rules})
            .to_string()
    };
    folder.write("policy.json", policy("first")).districts(&[&uri]);
    let control = folder.configure(NOWHERE, "policy = 'policy.json'").start();
    let (mut caller, done) = (control.caller("alice"), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in 0..40 {
                folder
                    .write("policy.json", if round % 4 == 0 { "{".into() } else { policy("last") })
                    .districts(&[&uri]);
                let status = control.http("POST /api/v1/reload", OPERATOR, "").0;
                done.store(
                    round == 39 || status != if round % 4 == 0 { 422 } else { 204 },
                    Ordering::Relaxed,
                );
                assert_eq!(status, if round % 4 == 0 { 422 } else { 204 });
            }
        });
        while !done.load(Ordering::Relaxed) {
            caller.dial_from(SOS, WEST, "");
            psap.pick_up(&mut caller);
            caller.hang_up(&mut psap);
        }
    });
    caller.dial_from(SOS, WEST, "");
    psap.pick_up(&mut caller);
    assert!(
        control.json("/api/v1/calls", OPERATOR)["calls"][0]["routes"][0]["why"]
            .as_str()
            .unwrap()
            .contains("last")
    );
}

#[test]
fn a_changed_table_is_taken_and_a_bad_one_is_refused_whole() {
    let (folder, [mut old, mut new]) = (Folder::new(), ["old", "new"].map(centre));
    let control = folder.districts(&[&old.listed()]).configure(NOWHERE, "").start();
    let mut caller = control.caller("alice");
    folder.districts(&[&new.listed(), "not a URI"]);
    control.daemon.signal(Signal::HUP);
    control.wait_for_metric("bluelight_reload_failing 1");
    caller.dial_from(SOS, WEST, "");
    old.pick_up(&mut caller);
    folder.districts(&[&new.listed()]);
    control.wait_for_metric("bluelight_reload_failing 0");
    caller.dial_from(SOS, WEST, "");
    new.pick_up(&mut caller);
}

#[test]
fn a_call_and_a_malformed_message_leave_log_events() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let control = folder.configure(&psap.listed(), "[log_events]\nfile = 'events.jsonl'").start();
    let mut caller = control.caller("5550100");
    caller.wire.send(b"rubbish");
    caller.dial(SOS, "");
    let invite = psap.pick_up(&mut caller);
    caller.hang_up(&mut psap);
    let read = || std::fs::read_to_string(folder.path("events.jsonl")).unwrap_or_default();
    eventually("the last event", || read().contains("CallEndLogEvent") && read().ends_with('\n'));
    let events: Vec<Value> = read().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let kinds: Vec<_> =
        events.iter().map(|event| event["logEventType"].as_str().unwrap().replace("LogEvent", "")).collect();
    assert_eq!(
        kinds.join(" "),
        "MalformedMessage CallStart CallStateChange Route CallStateChange CallStateChange CallEnd"
    );
    assert_eq!(events[3]["callId"], invite.address(Name::CallInfo).uri);
    assert!(!read().contains("5550100@") && !control.daemon.log().contains("5550100"));
}
