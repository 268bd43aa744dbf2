//! Who may see and do what over HTTP.

use bluelight_sip::Name;

use crate::control::{EAST, Folder, NOWHERE, OPERATOR, SOS, WEST};
use crate::sockets::{centre, state_of};

#[test]
fn whatever_is_about_a_caller_or_changes_anything_needs_credentials() {
    let folder = Folder::new();
    let control = folder.configure(NOWHERE, "[[tokens]]\nname = 'r'\ntoken = 'reader-token'").start();
    let call = format!("/api/v1/calls/{}", "0".repeat(32));
    let reading = [
        "GET /api/v1/calls".to_owned(),
        "GET /api/v1/centres".into(),
        format!("GET {call}"),
        format!("GET {call}/location"),
    ];
    let acting = [
        "POST /api/v1/reload".to_owned(),
        format!("POST {call}/acquire"),
        format!("POST {call}/ring-back"),
        state_of(NOWHERE),
    ];
    for request in reading.iter().chain(&acting) {
        assert_eq!(
            ["", "wrong-token"].map(|token| control.http(request, token, "").0),
            [401; 2],
            "{request}"
        );
    }
    assert_eq!(reading.map(|request| control.http(&request, "reader-token", "").0), [200, 200, 404, 404]);
    assert_eq!(acting.map(|request| control.http(&request, "reader-token", "{}").0), [403; 4]);
    assert_eq!(["GET /healthz", "GET /metrics"].map(|request| control.http(request, "", "").0), [200; 2]);
    let (status, answer) = control.http("POST /lost", "", "<nonsense/>");
    assert!(status == 200 && answer.contains("badRequest"), "{answer}");
    assert_eq!(control.http("GET /api/v1/calls?sinse=1h", OPERATOR, "").0, 400);
    assert!(!control.daemon.log().contains("-token"));
}

#[test]
fn a_centre_sees_and_changes_only_what_is_its_own() {
    let (folder, [mut west, mut east]) = (Folder::new(), ["west", "east"].map(centre));
    let keys = format!("[[centres]]\nuri = '{}'\ntoken = 'west-token'", west.listed());
    let control =
        folder.districts(&[&west.listed(), &east.listed()]).configure(&east.listed(), &keys).start();
    let mut caller = control.caller("alice");
    let [own, other] = [(WEST, &mut west), (EAST, &mut east)].map(|(point, centre)| {
        caller.dial_from(SOS, point, "");
        centre.pick_up(&mut caller).get(Name::OwnCall).unwrap().to_owned()
    });
    let ids = |query: &str, token| -> Vec<String> {
        let found = control.json(&format!("/api/v1/calls{query}"), token);
        found["calls"]
            .as_array()
            .unwrap()
            .iter()
            .map(|call| call["id"].as_str().unwrap().to_owned())
            .collect()
    };
    assert_eq!((ids("", "west-token"), ids("?centre=east", "west-token")), (vec![own.clone()], vec![]));
    assert_eq!(
        (ids("?limit=1", OPERATOR), ids(&format!("?before={other}"), OPERATOR)),
        (vec![other.clone()], vec![own.clone()])
    );
    for (method, action, status) in
        [("GET", "", 200), ("GET", "/location", 200), ("POST", "/acquire", 200), ("POST", "/ring-back", 409)]
    {
        let statuses = [&own, &other]
            .map(|id| control.http(&format!("{method} /api/v1/calls/{id}{action}"), "west-token", "").0);
        assert_eq!(statuses, [status, 404], "{action}");
    }
    let declare = |uri: String| control.http(&state_of(&uri), "west-token", r#"{"out_of_service": true}"#).0;
    assert_eq!([declare(west.uri()), declare(east.uri())], [200, 404]);
    assert_eq!(control.json("/api/v1/centres", "west-token")["centres"].as_array().unwrap().len(), 1);
}

#[test]
fn a_declared_state_is_checked_and_survives_a_restart() {
    let (folder, [mut west, mut default]) = (Folder::new(), ["west", "default"].map(centre));
    let control = folder.districts(&[&west.listed()]).configure(&default.listed(), "").start();
    let (status, error) = control.http(&state_of(&west.uri()), OPERATOR, r#"{"service_state": "Unstafed"}"#);
    assert!(status == 400 && error.contains("Unstaffed"), "{error}");
    assert_eq!(control.http(&state_of(&west.uri()), OPERATOR, r#"{"service_state": "Unstaffed"}"#).0, 200);
    drop(control);
    let control = folder.start();
    let mut caller = control.caller("alice");
    caller.dial_from(SOS, WEST, "");
    assert!(default.pick_up(&mut caller).get(Name::HistoryInfo).unwrap().contains("Reason=emergency"));
    control.http(&state_of(&west.uri()), OPERATOR, r#"{"service_state": "Normal"}"#);
    caller.dial_from(SOS, WEST, "");
    assert_eq!(west.pick_up(&mut caller).get(Name::HistoryInfo), None);
}
