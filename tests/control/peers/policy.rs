//! Centres' states and the authority's rules divert calls, and the next centre is told why.

use bluelight_records::Timestamp;
use bluelight_sip::Name;
use bluelight_testkit::eventually;
use serde_json::{Value, json};

use super::sipp::{Scenario, Site};
use crate::control::{Control, OPERATOR, WEST};
use crate::sockets::state_of;

const FIRST: &str = "127.0.0.10:5081";
const SECOND: &str = "127.0.0.10:5082";

fn uri(address: &str) -> String {
    format!("sip:psap@{address}")
}

fn start(site: &Site, keys: &str) -> Control {
    site.folder.districts(&[&uri(FIRST)]).configure(&uri(SECOND), keys);
    site.control(&site.folder.path("bluelight.toml"), &[])
}

/// Makes a call that `centre` must get, and returns the route cause of its diversion, if it was diverted.
#[track_caller]
fn call(site: &Site, centre: &str) -> Option<u16> {
    let centre = site.run(centre, &Scenario::picks_up().accepts("BYE"));
    site.run("127.0.0.4:5062", &Scenario::calls("alice", "112", WEST, "").hangs_up()).finish();
    let received = centre.finish();
    let (_, reason) = received[0]
        .get(Name::HistoryInfo)?
        .split_once(&format!("<{}?Reason=emergency%3Bcause%3D", uri(FIRST)))
        .unwrap();
    reason[..3].parse().ok()
}

#[track_caller]
fn wait_until_first_is(site: &Site, field: &str, value: impl Into<Value>) {
    let (value, centres) = (value.into(), || {
        serde_json::from_str::<Value>(&site.http("GET /api/v1/centres", OPERATOR, "").1).unwrap()
    });
    eventually(field, || centres()["centres"][0][field] == value);
}

/// The first centre reports `bad`, and later `good`, over a subscription to `package`.
fn divert_by_notify(
    package: &str,
    field: &str,
    [bad, good]: [&str; 2],
    cause: u16,
    document: fn(&str) -> Value,
) {
    let Some(site) = Site::new() else { return };
    let fields = format!("Event: emergency-{package}\nSubscription-State: active;expires=120\n");
    let notify = |scenario: Scenario, state| {
        scenario
            .sends(
                "NOTIFY",
                &fields,
                &format!("application/EmergencyCallData.{package}+json"),
                &document(state).to_string(),
            )
            .gets("200")
    };
    let subscribed = Scenario::awaits("SUBSCRIBE").starts_dialog("200 OK", "Expires: 120\n", false);
    let notifier = site.run(FIRST, &notify(notify(subscribed, bad).pauses(), good));
    let _control =
        start(&site, &format!("[[centres]]\nuri = '{}'\nsubscribe = 'emergency-{package}'", uri(FIRST)));
    wait_until_first_is(&site, field, bad);
    assert_eq!(call(&site, SECOND), Some(cause));
    notifier.proceed();
    notifier.finish();
    wait_until_first_is(&site, field, good);
    assert_eq!(call(&site, FIRST), None);
}

#[test]
fn a_full_queue_diverts_calls_until_it_has_room() {
    let document = |state: &str| json!({"queueState": {"queueUri": uri(FIRST), "queueLength": 9, "queueMaxLength": 9, "state": state}});
    divert_by_notify("QueueState", "queue_state", ["Full", "Active"], 902, document);
}

#[test]
fn a_red_security_posture_diverts_calls_until_it_is_green() {
    let document =
        |posture: &str| json!({"serviceState": {"state": "Normal"}, "securityPosture": {"posture": posture}});
    divert_by_notify("ServiceState", "security_posture", ["Red", "Green"], 905, document);
}

#[test]
fn a_centre_out_of_service_gets_no_calls_until_it_is_back() {
    let Some(site) = Site::new() else { return };
    let _control = start(&site, "");
    site.http(&state_of(&uri(FIRST)), OPERATOR, r#"{"out_of_service": true}"#);
    assert_eq!(call(&site, SECOND), Some(906));
    site.http(&state_of(&uri(FIRST)), OPERATOR, r#"{"out_of_service": false}"#);
    assert_eq!(call(&site, FIRST), None);
}

#[test]
fn a_centre_that_fails_its_probes_gets_no_calls_until_it_answers_one() {
    let Some(site) = Site::new() else { return };
    let _control = start(&site, &format!("[[centres]]\nuri = '{}'\nprobe_interval = '200ms'", uri(FIRST)));
    wait_until_first_is(&site, "reachable", false);
    assert_eq!(call(&site, SECOND), Some(907));
    let centre = site.sipp(FIRST, &["-sn", "uas", "-aa"]);
    wait_until_first_is(&site, "reachable", true);
    site.run("127.0.0.4:5062", &Scenario::calls("alice", "112", WEST, "").hangs_up()).finish();
    assert_eq!(centre.has_received(1, "INVITE").get(Name::HistoryInfo), None);
}

#[test]
fn a_night_time_rule_diverts_calls_only_at_night() {
    let Some(site) = Site::new() else { return };
    // Night is two hours long, and starts this many hours from now.
    let write_policy = |hours: i64| {
        let time = |hours: i64| {
            Timestamp::from_second(Timestamp::now().as_second() + hours * 3600)
                .unwrap()
                .strftime("%T")
                .to_string()
        };
        let night = json!({"conditionType": "TimePeriodCondition", "dateStart": "2020-01-01T00:00:00Z",
            "dateEnd": "2099-01-01T00:00:00Z", "timeStart": time(hours), "timeEnd": time(hours + 2)});
        let route = |to: &str| json!([{"actionType": "RouteAction", "recipientUri": uri(to)}]);
        let rules = json!([{"id": "night", "priority": 1, "conditions": [night], "actions": route(SECOND)}, {"id": "day", "priority": 0, "actions": route(FIRST)}]);
        let policy = json!({"policyType": "NormalNexthopRoutePolicy", "policyOwner": "example.net", "policyQueueName": uri(FIRST), "policyRules": rules});
        site.folder.write("policy.json", policy.to_string());
    };
    write_policy(-1);
    let _control = start(&site, "policy = 'policy.json'");
    assert_eq!(call(&site, SECOND), Some(401));
    write_policy(6);
    assert_eq!(site.http("POST /api/v1/reload", OPERATOR, "").0, 204);
    assert_eq!(call(&site, FIRST), None);
}

#[test]
fn a_subscriber_is_told_the_relays_own_state() {
    let Some(site) = Site::new() else { return };
    let _control = start(&site, "");
    let subscriber = Scenario::subscribes("emergency-ElementState").gets("200").accepts("NOTIFY");
    assert!(crate::phone::body(&site.run(FIRST, &subscriber).finish()[1]).contains("\"Normal\""));
}

#[test]
fn sipp_completes_many_calls_over_udp_and_tcp() {
    let Some(site) = Site::new() else { return };
    site.folder.configure(&format!("{};transport=tcp", uri(FIRST)), "");
    let _control = site.control(&site.folder.path("bluelight.toml"), &[]);
    let centre = site.run_with(FIRST, &Scenario::picks_up().accepts("BYE"), &["-t", "t1", "-m", "200"]);
    for transport in ["u1", "t1"] {
        let caller = Scenario::calls("alice", "911", WEST, "").hangs_up();
        site.run_with("127.0.0.4:5062", &caller, &["-t", transport, "-m", "100", "-r", "200"]).finish();
    }
    assert_eq!(centre.finish().iter().filter(|message| message.is("BYE")).count(), 200);
}
