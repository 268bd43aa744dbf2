//! Outcomes, copies for a collector, and the same from a mirror port.

use std::time::Duration;

use bluelight_bench::lab::{CENTRE, Veth};
use bluelight_classifier::wire::Hep;
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, request, response, with_body, with_header};
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Esp, Ip, Link};
use bluelight_testkit::{Signal, eventually};

use crate::appliance::{AREA, Appliance, CONTROL_HTTP, answer, arrived, at, call, from_subscriber, paced};

/// Three emergency calls from a registered phone, and one from a stranger. Each frame says whether a server sent it.
fn calls() -> Vec<(bool, Vec<u8>)> {
    let second = |message: String| message.replace("CSeq: 1", "CSeq: 2");
    let (phone, p_cscf) = (at("[2001:db8::1]:6101"), at("[2001:db8::2]:5103"));
    let (caller, server) = (at("192.0.2.1:7000"), at("192.0.2.2:5060"));
    let long = call(with_body(&emergency("abandoned"), &"x".repeat(2000))).fragments(1, 1200);
    vec![
        (false, call(request("REGISTER", "sip:example.net", "r")).frame()),
        (true, answer(response(200, "REGISTER", "r")).frame()),
        (false, call(emergency("answered")).frame()),
        (true, answer(response(407, "INVITE", "answered")).frame()),
        (false, call(second(emergency("answered"))).frame()),
        (true, answer(second(response(200, "INVITE", "answered"))).frame()),
        (false, Link::Vlan.frame(&long[0])),
        (false, Link::Vlan.frame(&long[1])),
        (false, call(in_dialog("CANCEL", "abandoned")).frame()),
        (false, Ip::tcp(caller, server, (1, 1), ACK, emergency("refused")).frame()),
        (true, Ip::tcp(server, caller, (1, 999), ACK, response(503, "INVITE", "refused")).frame()),
        (
            false,
            Ip::udp(phone, p_cscf, emergency("stranger"))
                .in_esp(Esp::new(0x8000_0001, 1))
                .in_udp_4500()
                .frame(),
        ),
        (true, Ip::udp(p_cscf, phone, response(380, "INVITE", "stranger")).in_esp(Esp::new(8, 1)).frame()),
        (true, answer(ordinary("incoming")).frame()),
        (false, call(response(486, "INVITE", "incoming")).frame()),
        (false, Ip::udp(at("192.0.2.1:4000"), at("192.0.2.2:4000"), [0x80; 172]).frame()),
    ]
}

fn assert_counted(appliance: &Appliance) {
    let outcomes = |name| {
        ["answered", "refused", "unanswered", "abandoned"]
            .map(|it| appliance.metric(&[name, &format!("\"{it}\"")]))
    };
    eventually("the outcomes", || outcomes("wire_calls_total") == [1, 2, 0, 1]);
    assert_eq!(outcomes("wire_doubtful_calls"), [0, 1, 0, 0]);
    assert_eq!(outcomes("wire_undoubted_calls"), [1, 1, 0, 1]);
    assert_eq!(outcomes("server=\"192.0.2.2\""), [1, 1, 0, 1]);
    assert_eq!(["380", "503"].map(|status| appliance.metric(&["wire_refusals", status])), [1, 1]);
    assert_eq!(appliance.metric(&["setup_delay_seconds_count"]), 1);
    let forwarded = |class| appliance.metric(&["bluelight_messages_total", class, "forwarded"]);
    assert_eq!([forwarded("emergency"), forwarded("normal")], [6, 2]);
}

#[test]
fn a_wire_counts_each_call_once_with_no_control_process() {
    let Some(appliance) = Appliance::start("") else { return };
    for (is_servers, frame) in calls() {
        match is_servers {
            true => drop(appliance.pass_back(&frame)),
            false => appliance.callers.send(&frame).unwrap(),
        }
        arrived(&appliance.servers);
    }
    assert_counted(&appliance);
}

#[test]
fn a_tap_counts_the_same_gives_the_control_process_its_copies_and_transmits_nothing() {
    let config = "control = 'control.sock'\nboundaries = ['area.geojson']\nshed = '503'";
    let Some(mut appliance) = Appliance::idle(Veth::default(), config) else { return };
    std::fs::write(appliance.folder.path().join("area.geojson"), AREA).unwrap();
    let _control = appliance.control();
    appliance.run_with("--tap access --limit 100");
    eventually("the hand-off", || appliance.metric(&["control_up"]) == 1);
    for (_, frame) in calls() {
        appliance.callers.send(&frame).unwrap();
        std::thread::sleep(Duration::from_millis(20));
    }
    assert_counted(&appliance);
    assert_eq!(appliance.metric(&["received_frames"]), calls().len() as u64 - 1);
    assert_eq!(appliance.metric_at(CONTROL_HTTP, &["handoff_messages_total", "observed"]), 10);

    appliance.send(&call(with_header(&in_dialog("BYE", "c"), "Route: <sip:192.0.2.2;lr;bluelight=token>")));
    let time = paced(1000, 2000, |n| appliance.send(&from_subscriber(n, ordinary(&n.to_string()))));
    let normal = |verdict| appliance.metric(&["bluelight_messages_total", "normal", verdict]);
    eventually("every message to be counted", || normal("forwarded") + normal("shed") == 2003);
    assert!((0.5..1.5).contains(&(normal("forwarded") as f64 / (100.0 * time.as_secs_f64()))));
    assert_eq!((arrived(&appliance.callers).len(), arrived(&appliance.servers).len()), (0, 0));

    appliance.daemon().signal(Signal::TERM);
    assert!(appliance.daemon.as_mut().unwrap().wait().success());
    assert!(!appliance.lab.appliance.ip("link show access").unwrap().contains("xdp"));
}

#[test]
fn a_collector_gets_urgent_messages_shed_or_not_and_a_flood_takes_only_its_ration() {
    let Some(appliance) = Appliance::start("limit = 1\nhep = '198.51.100.2:9060'\ntrusted = '192.0.2.1'")
    else {
        return;
    };
    let collector = appliance.lab.centres.udp((CENTRE.v4, 9060)).unwrap();
    collector.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    appliance.send(&call(ordinary("o")));
    let mut record = [0; 2000];
    for n in 0..40 {
        let invite = emergency(&n.to_string());
        appliance.send(&call(&invite));
        let length = collector.recv(&mut record).unwrap();
        let Hep { origin, message, .. } = Hep::parse(&record[..length]).unwrap();
        assert_eq!((origin.source, message), (at("192.0.2.1:5060"), Some(invite.as_bytes())));
    }
    eventually("some to be shed", || {
        appliance.metric(&["bluelight_messages_total", "emergency", "shed"]) > 0
    });

    // Nobody reads the collector's socket any more, and then it is gone.
    drop(collector);
    let time =
        paced(20_000, 10_000, |n| appliance.send(&from_subscriber(n, emergency(&format!("fake-{n}")))));
    appliance.settle();
    let sent = appliance.metric(&["hep_copies", "sent"]) as f64;
    assert!(sent <= 2000.0 * (time.as_secs_f64() + 2.0), "{sent}");
}

#[test]
fn doctor_checks_the_port_of_a_tap_and_asks_for_nothing_of_a_wire() {
    let Some(appliance) = Appliance::idle(Default::default(), "tap = 'access'") else { return };
    let doctor = |arguments| {
        let output = appliance.command(arguments).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    };
    let (status, report) = doctor("doctor");
    assert!(status == 0 && report.lines().all(|line| line.starts_with("ok")), "{report}");
    assert!(report.contains("access") && !report.contains("XDP"), "{report}");
    appliance.lab.appliance.ip("link set access down").unwrap();
    assert!(doctor("doctor").1.contains("$ ip link set dev access up"));
    let (status, report) = doctor("doctor --tap absent");
    assert!(status == 1 && report.contains("FAULT") && report.contains("absent"), "{report}");
}

#[test]
fn a_refusal_that_is_counted_after_the_redials_answer_is_no_outage() {
    let Some(appliance) = Appliance::start("") else { return };
    let state = || {
        let output = appliance.command("status --http 127.0.0.1:9100 --format json").output().unwrap();
        serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap()["emergency"].clone()
    };
    let dial = |id, status| {
        appliance.pass(&call(emergency(id)).frame());
        appliance.pass_back(&answer(response(status, "INVITE", id)).frame());
    };
    dial("first", 503);
    dial("redial", 200);
    eventually("the refusal", || state()["failed"] == 1);
    assert_eq!(state()["state"], "some_failed");
    dial("third", 503);
    eventually("the outage", || state()["state"] == "failing");
}
