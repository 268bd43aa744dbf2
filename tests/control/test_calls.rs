//! Test calls on a schedule.

use bluelight_testkit::eventually;

use crate::control::{Folder, NOWHERE, OPERATOR};
use crate::sockets::centre;

#[test]
fn a_test_call_is_answered_by_another_node_and_fails_when_that_has_gone() {
    let far_folder = Folder::new();
    let far = far_folder.districts(&["sip:west@127.0.0.1:9"]).configure(NOWHERE, "").start();
    let (folder, target) = (Folder::new(), far.address("sip"));
    let keys = format!("[[test_calls]]\ntarget = 'sip:{target}'\ninterval = '1s'\npoint = '35.5,139.5'");
    let control = folder.configure(NOWHERE, &keys).start();
    let gauge = |value| {
        format!("bluelight_test_call_ok{{service=\"urn:service:test.sos\",target=\"sip:{target}\"}} {value}")
    };
    control.wait_for_metric(&gauge(1));
    eventually("the BYE", || {
        far.json("/api/v1/calls", OPERATOR)["calls"].as_array().unwrap().last().unwrap()["ended"].is_string()
    });
    let record = &far.json("/api/v1/calls", OPERATOR)["calls"][0];
    assert_eq!([&record["kind"], &record["centre"]], ["test", "sip:west@127.0.0.1:9"]);
    assert_eq!(far.json("/api/v1/status", "")["emergency"]["state"], "none_seen");
    drop(far);
    control.wait_for_metric(&gauge(0));
    assert_eq!(control.json("/api/v1/status", "")["test_calls"][0]["last_result"]["ok"], false);
}

#[test]
fn a_real_service_is_refused() {
    let folder = Folder::new();
    folder.configure(NOWHERE, "[[test_calls]]\ntarget = 'sip:127.0.0.1:9'\nservice = 'urn:service:sos'");
    for command in ["check", "control"] {
        let output = folder.command(command).output().unwrap();
        assert!(
            output.status.code() == Some(2)
                && String::from_utf8_lossy(&output.stderr).contains("no test URN")
        );
    }
}

#[test]
fn one_server_over_two_transports_is_two_targets() {
    let (folder, mut server) = (Folder::new(), centre("server"));
    let over_udp = server.listed();
    let over_tcp = over_udp.replace("transport=udp", "transport=tcp");
    let keys = [&over_udp, &over_tcp]
        .map(|target| format!("[[test_calls]]\ntarget = '{target}'\ninterval = '1h'\n"));
    let control = folder.configure(NOWHERE, &keys.concat()).start();
    server.serve("INVITE", 200);
    for (target, value) in [(over_udp, 1), (over_tcp, 0)] {
        let line =
            format!("bluelight_test_call_ok{{service=\"urn:service:test.sos\",target=\"{target}\"}} {value}");
        control.wait_for_metric(&line);
    }
}

#[test]
fn a_centre_that_refuses_a_forwarded_test_has_failed_no_call() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let control = folder.configure(&psap.listed(), "forward_test_calls = true").start();
    let mut caller = control.caller("tester");
    caller.dial("urn:service:test.sos", "");
    psap.serve("INVITE", 404);
    let metrics = || control.http("GET /metrics", "", "").1;
    eventually("the test's end", || metrics().contains("calls_ended_total{kind=\"test\""));
    assert!(
        metrics().contains("default_routed_calls_total 0") && !metrics().contains("route_failures_total{")
    );
    assert!(control.json("/api/v1/status", "")["centres"][0]["last_result"].is_null());
}
