//! What is refused at load, and how it is named.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

use crate::fixture::*;

#[test]
fn a_rule_that_could_not_run_as_written_is_refused_by_name() {
    let state = |value| json!({"conditionType": "QueueStateCondition", "queue": "sip:a@h", "condition": "EQ", "value": value});
    for (conditions, actions, cause) in [
        (
            json!({"conditionType": "CallSuspicionCondition"}),
            route("a"),
            "the condition \"CallSuspicionCondition\" is not supported",
        ),
        (
            json!({"conditionType": "SdpOfferCondition", "langAudioPref": {}}),
            route("a"),
            "\"langAudioPref\" is not supported",
        ),
        (
            json!({"conditionType": "TimePeriodCondition", "timeStrat": "22:00"}),
            route("a"),
            "did you mean \"timeStart\"?",
        ),
        (json!({"conditionType": "TimePeriodCondition", "timeStart": "25:00"}), route("a"), "is not a time"),
        (json!({"conditionType": "TimePeriodCondition", "weekdayList": "Monday"}), route("a"), "use MO, TU"),
        (state("Ful"), route("a"), "not in the registry queueState; did you mean \"Full\"?"),
        (
            json!({"conditionType": "SipHeaderCondition", "field": "To", "operator": "IS", "content": "^9"}),
            route("a"),
            "it has missing, erroneous",
        ),
        (
            json!({"conditionType": "LostServiceUrnCondition", "urn": "urn:nena:service:responder.psap"}),
            route("a"),
            "must not be used",
        ),
        (
            json!({"conditionType": "LocationCondition", "location": {"lo": "<Point><pos>1 1</pos></Point>"}}),
            route("a"),
            "a point",
        ),
        (
            json!([]),
            json!({"actionType": "RouteAction", "recipientUrl": "sip:a@h"}),
            "is \"recipientUrl\" a misspelling",
        ),
        (json!([]), json!({"actionType": "RouteAction", "recipientUri": "a@h"}), "not a usable URI"),
        (
            json!([]),
            json!({"actionType": "RouteAction", "recipientUri": "sip:a@h", "cause": "TimeOfDy"}),
            "did you mean \"TimeOfDay\"?",
        ),
        (json!([]), json!({"actionType": "NotifyAction", "eventCode": "x", "urgency": 101}), "0 to 100"),
        (json!([]), json!([route("a"), route("b")]), "more than one action"),
        (json!([]), json!([]), "no actions"),
        (json!([]), invoke("absent"), "OtherRoutePolicy absent, which no file holds"),
    ] {
        let fault = load(&policy("Origination", None, &[(conditions, actions)])).unwrap_err();
        assert!(fault.contains("OriginationRoutePolicy, rule \"r0\": ") && fault.contains(cause), "{fault}");
    }
}

#[test]
fn loops_twins_and_equal_priorities_are_refused() {
    let other = |id: &str, next: &str| policy("Other", Some(id), &[(json!([]), invoke(next))]);
    assert!(
        load(&json!([other("a", "b"), other("b", "a")]))
            .unwrap_err()
            .ends_with("OtherRoutePolicy a -> OtherRoutePolicy b -> OtherRoutePolicy a")
    );
    assert!(load(&json!([other("a", "b"), other("A", "b")])).unwrap_err().contains("too: keep one"));
    let chain: Vec<_> = (0..100).map(|n| other(&n.to_string(), &(n + 1).to_string())).collect();
    assert!(load(&chain.into()).unwrap_err().contains("at most 16 deep"));
    let mut tied = policy("Origination", None, &[as_mapped(), as_mapped()]);
    tied["policyRules"][0]["priority"] = 100.into();
    assert!(load(&tied).unwrap_err().contains("the priority 100 too"));
}

#[test]
fn the_policy_stores_own_answer_loads_and_an_unheard_of_cause_only_warns() {
    let action = json!({"actionType": "RouteAction", "recipientUri": "sip:a@h", "cause": "Hurricane", "description": "d"});
    let payload = URL_SAFE_NO_PAD.encode(policy("Origination", None, &[(json!([]), action)]).to_string());
    let policies = load(&json!({"count": 1, "totalCount": 1, "policies": [{"protected": "", "payload": payload, "signature": ""}]})).unwrap();
    assert_eq!((policies.counts(), policies.recipients()), ((1, 1), vec![uri("a")]));
    let warnings: Vec<&str> = policies.warnings().iter().map(|warning| warning.message.as_str()).collect();
    assert!(
        matches!(warnings[..], [signature, cause] if signature.contains("not verified") && cause.contains("Hurricane")),
        "{warnings:?}"
    );
}

#[test]
fn hours_whose_zone_is_in_doubt_are_warned_of() {
    for (end, warnings) in [("2030-07-01T00:00:00-05:00", 0), ("2030-07-01T00:00:00-04:00", 1)] {
        let night = json!({"conditionType": "TimePeriodCondition", "dateStart": "2030-01-01T00:00:00-05:00", "dateEnd": end, "timeStart": "22:00"});
        let mut policy = policy("Origination", None, &[(night, route("a")), as_mapped()]);
        policy["policyRules"][0]["priority"] = json!(3.0);
        assert_eq!(load(&policy).unwrap().warnings().len(), warnings);
    }
}

#[test]
fn days_whose_zone_is_in_doubt_are_warned_of() {
    for (mut period, warnings) in [
        (json!({"weekdayList": "SA,SU"}), 1),
        (json!({"dateStart": "2030-01-01"}), 1),
        (json!({"dateStart": "2030-01-01T00:00:00Z"}), 0),
        (json!({"dateStart": "2030-01-01T00:00:00+09:00", "weekdayList": "SA,SU"}), 0),
    ] {
        period["conditionType"] = "TimePeriodCondition".into();
        let policies =
            load(&policy("Origination", None, &[(period.clone(), route("a")), as_mapped()])).unwrap();
        assert_eq!(policies.warnings().len(), warnings, "{period}");
    }
}

#[test]
fn an_area_that_could_not_be_evaluated_as_written_is_refused() {
    let circle = "<Circle><pos>1 1</pos><radius>5</radius></Circle>";
    for (lo, cause) in [
        ("<civicAddress><A1>Tokyo</A1><City>Chiyoda</City></civicAddress>", "\"City\" is not an element"),
        ("<civicAddress><A3>Chuo</A3><A3>Chiyoda</A3></civicAddress>", "given twice"),
        ("<civicAddress><A1>Tokyo</A1><A3/></civicAddress>", "is empty"),
        ("<civicAddress><country>JP</country><ADDCODE>99</ADDCODE></civicAddress>", "99"),
        (
            "<Polygon><exterior><LinearRing><posList>0 0 1 1 0 1 1 0 0 0</posList></LinearRing></exterior></Polygon>",
            "ring",
        ),
        ("<Circle><pos>1 1</pos><radius uom='km'>5</radius></Circle>", "the unit \"km\""),
        (&format!("<a>{circle}<Envelope><lowerCorner>1 1</lowerCorner></Envelope></a>"), "use a Polygon"),
        (&format!("<a>{circle}<Circle>"), "not well-formed"),
    ] {
        let condition = json!({"conditionType": "LocationCondition", "location": {"lo": lo}});
        let fault = load(&policy("Origination", None, &[(condition, route("a"))])).unwrap_err();
        assert!(fault.contains("lo: ") && fault.contains(cause), "{fault}");
    }
}
