//! What policy and registry files warn of, and text in them or in reports that is sent on.

use bluelight_policy::{Policies, PolicySettings};
use serde_json::json;

use crate::fixture::*;

#[test]
fn a_guessed_encoding_and_an_ignored_column_draw_warnings() {
    let folder = tempfile::tempdir().unwrap();
    let [rules, causes] = ["rules.json", "route-cause.csv"].map(|name| folder.path().join(name));
    let text = policy("Origination", None, &[always(route("spare"))]).to_string();
    let (before, after) = text.split_once("authority").unwrap();
    std::fs::write(&rules, [before.as_bytes(), b"pr\xe9fecture", after.as_bytes()].concat()).unwrap();
    std::fs::write(&causes, "Value,Code,Txet\nStorm,460,A storm\n").unwrap();
    let registries = vec![causes.display().to_string().into()];
    let policies =
        Policies::load(&PolicySettings { policies: vec![rules], registries, time_zone: None }).unwrap();
    let [encoding, column] = policies.warnings() else { panic!("{:?}", policies.warnings()) };
    assert!(encoding.message.contains("read as Windows-1252"));
    assert_eq!(column.message, r#"the column "Txet" is ignored; did you mean "Text"?"#);
}

#[test]
fn errors_stop_at_a_hundred() {
    let faults = load(&json!(vec![json!({"policyType": "none"}); 500])).unwrap_err();
    assert!(faults.contains("and 95 more before reading stopped"), "{faults}");
}

#[test]
fn a_state_loses_its_unsafe_characters_and_gets_no_escapes() {
    let states = states(&[("own", json!({"queueState": "\u{200f}ممتلئ\u{202e}"}))]);
    assert_eq!(states.get(&uri("own")).queue_state, "ممتلئ");
}
