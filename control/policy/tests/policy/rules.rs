//! How rules run.

use std::time::Duration;

use bluelight_policy::{Effect, Failure, States, Step};
use serde_json::{Value, json};

use crate::fixture::*;

fn queue_is(user: &str, condition: &str, value: &str) -> Value {
    json!({"conditionType": "QueueStateCondition", "queue": uri(user), "condition": condition, "value": value})
}

#[tokio::test]
async fn the_highest_true_rule_routes_and_its_id_and_cause_go_with_the_call() {
    let night =
        json!({"conditionType": "TimePeriodCondition", "timeStart": "22:00:00", "timeEnd": "06:00:00"});
    let overflow =
        json!({"actionType": "RouteAction", "recipientUri": "sip:big@h", "rnaTimer": 20, "cause": "401"});
    let rules = [
        (json!([queue_is("big", "EQ", "Active"), queue_is("own", "EQ", "Full")]), route("big")),
        (queue_is("own", "EQ", "Standby"), overflow),
        (night, route("night")),
        as_mapped(),
    ];
    let policies = policy("Origination", None, &rules);
    assert_eq!(
        first(&policies, &states(&[("own", json!({"queueState": "Full"}))])).await,
        "big after own 902"
    );
    assert_eq!(first(&policies, &States::default()).await, "night after own 401");
    let step =
        plan(&policies, call("MD")).await.next(&states(&[("own", json!({"queueState": "Standby"}))]), None);
    let Some(Step::Try(target)) = step else { panic!("{step:?}") };
    assert_eq!(
        (target.ring_limit, target.diversions[0].text.as_str()),
        (Some(Duration::from_secs(20)), "r1: Diverted by the time of day")
    );
    let mut by_day = call("MD");
    by_day.time += Duration::from_secs(12 * 3600);
    assert_eq!(gist(&plan(&policies, by_day).await.next(&States::default(), None).unwrap()), "own");
}

#[tokio::test]
async fn a_failed_route_is_unreachable_when_the_rules_run_again() {
    let rules = [
        (queue_is("own", "EQ", "Unreachable"), route("second")),
        (json!([]), route("own")),
        (json!([]), route("third")),
    ];
    let steps = all(
        plan(&policy("NormalNexthop", Some("sip:own@own.example;lr"), &rules), call("MD")).await,
        &States::default(),
        Failure::Refused(486),
    );
    assert_eq!(
        steps,
        [
            "own",
            "second after own 908",
            "third after second 908",
            "default after third 908",
            "spare after default 908"
        ]
    );
}

#[tokio::test]
async fn with_no_rule_true_the_default_route_takes_the_call() {
    let policies =
        policy("Origination", Some("sip:esrp@h"), &[(queue_is("own", "NE", "Active"), route("big"))]);
    assert_eq!(
        all(plan(&policies, call("MD")).await, &States::default(), Failure::Silent)[..2],
        ["default after own 910", "own after default 907"]
    );
    assert!(load(&policies).unwrap().warnings()[0].message.contains("default route"));
}

#[tokio::test]
async fn a_rule_can_send_calls_to_a_full_centre_but_not_to_one_that_is_down() {
    let policies = policy("Origination", None, &[(json!([]), route("big")), as_mapped()]);
    assert_eq!(
        first(&policies, &states(&[("big", json!({"queueState": "Full"}))])).await,
        "big after own 901"
    );
    assert_eq!(
        first(&policies, &states(&[("big", json!({"serviceState": "Down"}))])).await,
        "own after big 903"
    );
}

#[tokio::test]
async fn policies_invoke_one_another_and_one_may_answer_busy() {
    let policies = json!([
        policy("Origination", None, &[(json!([]), invoke("storm"))]),
        policy("Other", Some("storm"), &[(json!([]), json!({"actionType": "BusyAction"}))])
    ]);
    assert_eq!(first(&policies, &States::default()).await, "busy by r0");
}

#[tokio::test]
async fn a_loop_that_only_a_call_can_show_ends_at_the_default_route() {
    let policies = json!([
        policy("NormalNexthop", Some("sip:own@own.example"), &[(json!([]), invoke("back"))]),
        policy("Other", Some("back"), &[as_mapped()])
    ]);
    assert_eq!(first(&policies, &States::default()).await, "default after own 910");
}

#[tokio::test]
async fn a_lost_condition_sets_the_normal_next_hop() {
    let fire = json!({"conditionType": "LostServiceUrnCondition", "urn": "urn:service:sos.fire"});
    let policies = json!([
        policy("Origination", None, &[(fire, as_mapped().1)]),
        policy("NormalNexthop", Some("sip:own@own.example"), &[(json!([]), route("wrong"))])
    ]);
    assert_eq!(first(&policies, &States::default()).await, "fire");
    assert_eq!(gist(&plan(&policies, call("XX")).await.next(&States::default(), None).unwrap()), "default");
}

#[tokio::test]
async fn a_policy_is_chosen_by_queue_and_an_expired_one_is_not_used() {
    let to = |queue, user| policy("Origination", queue, &[(json!([]), route(user))]);
    assert_eq!(
        first(
            &json!([to(Some("sip:other@h"), "a"), to(None, "b"), to(Some("URN:service:sos"), "c")]),
            &States::default()
        )
        .await,
        "c after own 901"
    );
    let mut expired = to(None, "a");
    expired["policyExpirationTime"] = json!("2030-04-01T22:59:59Z");
    assert_eq!(first(&expired, &States::default()).await, "own");
}

#[tokio::test]
async fn notices_and_messages_happen_once_and_let_the_next_rule_route() {
    let remarks = json!([{"actionType": "LogAction", "message": "seen"}, {"actionType": "NotifyAction", "eventCode": "Storm", "urgency": 80}]);
    let mut plan = plan(&policy("Origination", None, &[(json!([]), remarks), as_mapped()]), call("MD")).await;
    assert_eq!(gist(&plan.next(&States::default(), None).unwrap()), "own");
    let effects = plan.take_effects();
    let [Effect::Log(_), Effect::Notify(notice), Effect::Log(_)] = &effects[..] else {
        panic!("{effects:?}")
    };
    let body: Value = serde_json::from_str(&notice.body()).unwrap();
    assert_eq!(
        body,
        json!({"queueUri": "sip:own@own.example", "eventCode": "Storm", "urgency": 80, "comment": "", "esrpRule": "r0"})
    );
    plan.next(&States::default(), Some(Failure::Silent));
    assert_eq!(plan.take_effects(), []);
}

fn to_next_hop() -> Value {
    json!({"actionType": "RouteAction", "recipientUri": "Normal-NextHop"})
}

#[tokio::test]
async fn an_unlocated_or_uncovered_call_gets_the_default_route_and_is_not_refused_for_it() {
    let busy = || json!({"actionType": "BusyAction"});
    let covered = json!({"conditionType": "LostServiceUrnCondition", "urn": "urn:service:sos"});
    let outside = json!({"conditionType": "LocationCondition", "negation": true, "location": {"lo": "<civicAddress><A1>MD</A1></civicAddress>"}});
    let barred = json!({"conditionType": "CallSourceCondition", "operator": "EQ", "content": "192.0.2.7"});
    for (rules, expected) in [
        ([always(to_next_hop()), always(busy())], "default"),
        ([always(to_next_hop()), always(route("overflow"))], "default"),
        ([as_mapped(), always(busy())], "default"),
        ([(covered, to_next_hop()), always(busy())], "default"),
        ([(outside, busy()), as_mapped()], "default"),
        ([(barred, busy()), as_mapped()], "busy by r0"),
    ] {
        for call in [call("XX"), bluelight_policy::Call { location: None, ..call("XX") }] {
            let step = plan(&policy("Origination", None, &rules), call)
                .await
                .next(&States::default(), None)
                .unwrap();
            assert_eq!(gist(&step), expected, "{rules:?}");
            assert!(!matches!(step, Step::Try(target) if !target.is_default));
        }
    }
}

#[tokio::test]
async fn a_policy_that_routes_nothing_hands_the_call_back_and_runs_only_once() {
    let log = always(json!({"actionType": "LogAction", "message": "seen"}));
    let level =
        |n: usize| policy("Other", Some(&n.to_string()), &vec![always(invoke(&(n + 1).to_string())); 8]);
    for (last, expected, warnings) in [(as_mapped(), "own", 0), (log.clone(), "default after own 910", 1)] {
        let mut policies: Vec<Value> = (0..14).map(level).collect();
        policies.push(policy("Other", Some("14"), std::slice::from_ref(&log)));
        policies.push(policy("Origination", None, &[always(invoke("0")), last]));
        let policies = Value::from(policies);
        assert_eq!(first(&policies, &States::default()).await, expected);
        assert_eq!(load(&policies).unwrap().warnings().len(), warnings);
    }
}

#[tokio::test]
async fn rules_see_one_centre_behind_its_several_uris() {
    let (one, two) = ("sip:double@h", "sips:double@other");
    let is = |value| json!({"conditionType": "QueueStateCondition", "queue": one, "condition": "EQ", "value": value});
    let rules =
        [(is("Full"), route("overflow")), (is("Unreachable"), route("rescue")), always(route("double"))];
    let policies = policy("NormalNexthop", Some(two), &rules);
    let steps = all(plan(&policies, call("VA")).await, &States::default(), Failure::Silent);
    assert_eq!(steps[..3], ["double", "double after double 907", "rescue after double 907"]);

    let mut full = States::default();
    full.report(&two.parse().unwrap(), &serde_json::from_value(json!({"queueState": "Full"})).unwrap());
    assert_eq!(
        gist(&plan(&policies, call("VA")).await.next(&full, None).unwrap()),
        "overflow after double 902"
    );
}

#[tokio::test]
async fn a_centres_policy_is_found_among_thousands() {
    let of = |queue: &str, user| policy("NormalNexthop", Some(queue), &[always(route(user))]);
    let others = (0..4_000).map(|n| of(&format!("sip:psap-{n}@h"), "wrong"));
    let policies: Value = others.chain([of("SIP:own@OWN.example:5060", "right")]).collect();
    assert_eq!(first(&policies, &States::default()).await, "right after own 901");
}
