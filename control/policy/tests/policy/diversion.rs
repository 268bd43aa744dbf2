//! With no rules, states and failures still divert calls, and the centre is told why.

use bluelight_policy::{Failure, States};
use serde_json::json;

use crate::fixture::*;

#[tokio::test]
async fn each_state_diverts_with_its_cause_and_calls_return_on_recovery() {
    for (report, expected) in [
        (json!({"queueState": "Full"}), "spare after own 902"),
        (json!({"serviceState": "Unstaffed"}), "spare after own 903"),
        (json!({"elementState": "GoingDown"}), "spare after own 904"),
        (json!({"securityPosture": "red"}), "spare after own 905"),
        (
            json!({"securityPosture": "Orange", "serviceState": "MajorIncidentInProgress", "queueState": "Novel"}),
            "own",
        ),
    ] {
        assert_eq!(first(&json!([]), &states(&[("own", report)])).await, expected);
    }
    let mut states = States::default();
    for (out_of_service, expected) in [(true, "spare after own 906"), (false, "own")] {
        assert_eq!(states.set_out_of_service(&uri("own"), out_of_service).len(), 3);
        assert_eq!(first(&json!([]), &states).await, expected);
    }
}

#[tokio::test]
async fn a_failing_centre_gives_way_to_its_alternate_and_then_the_default() {
    for (failure, code) in [(Failure::Refused(503), 908), (Failure::Silent, 907), (Failure::Unanswered, 909)]
    {
        let expected =
            ["own".to_owned(), format!("spare after own {code}"), format!("default after spare {code}")];
        assert_eq!(all(plan(&json!([]), call("MD")).await, &States::default(), failure), expected);
    }
    assert_eq!(all(plan(&json!([]), call("XX")).await, &States::default(), Failure::Silent), ["default"]);
}

#[tokio::test]
async fn no_state_ever_leaves_a_call_with_nowhere_to_go() {
    let full = || json!({"queueState": "Full"});
    let steps = all(
        plan(&json!([]), call("MD")).await,
        &states(&[("own", full()), ("spare", full())]),
        Failure::Silent,
    );
    assert_eq!(
        steps,
        ["default after own 902 after spare 902", "own after default 907", "spare after own 907"]
    );
    assert_eq!(
        first(&json!([]), &states(&[("own", full()), ("spare", full()), ("default", full())])).await,
        "own after spare 902 after default 902"
    );
}

#[tokio::test]
async fn a_centres_state_holds_at_all_its_uris_but_reachability_does_not() {
    let mut unreachable = States::default();
    unreachable.set_reachable(&uri("double"), false);
    for (states, expected) in [
        (states(&[("double", json!({"serviceState": "Down"}))]), "default after double 903 after double 903"),
        (unreachable, "double after double 907"),
    ] {
        assert_eq!(gist(&plan(&json!([]), call("VA")).await.next(&states, None).unwrap()), expected);
    }
}
