//! Test calls on a schedule.

use bluelight_testkit::eventually;

use crate::control::{Folder, NOWHERE, OPERATOR};

#[test]
fn a_test_call_is_answered_by_another_node_and_fails_when_that_has_gone() {
    let far_folder = Folder::new();
    let far = far_folder.districts(&["sip:west@127.0.0.1:9"]).configure(NOWHERE, "").start();
    let (folder, target) = (Folder::new(), far.address("sip"));
    let keys = format!("[[test_calls]]\ntarget = 'sip:{target}'\ninterval = '1s'\npoint = '35.5,139.5'");
    let control = folder.configure(NOWHERE, &keys).start();
    let gauge = |value| {
        format!("bluelight_test_call_ok{{service=\"urn:service:test.sos\",target=\"{target}\"}} {value}")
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
