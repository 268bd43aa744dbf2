//! `bluelight check`.

use serde_json::Value;

use crate::command::Examples;

const CHECK: &str = "check --config bluelight.toml";

#[test]
fn the_example_has_no_fault_at_all() {
    Examples::new().expect(
        &format!("{CHECK} --strict"),
        0,
        &["districts.geojson: GeoJSON, 3 features", "policies: 1, with 3 rules", "\nok\n"],
    );
}

#[test]
fn one_run_names_the_faults_of_every_file() {
    let examples = Examples::new();
    examples.edit("districts.geojson", "[139.79, 35.66]", "[35.66, 139.79]");
    examples.edit("addresses.csv", "sip:east", "east");
    examples.edit("address-codes.csv", "13101", "48101");
    examples.edit("policy.json", "\"Full\"", "\"Fuul\"");
    examples.edit(
        "bluelight.toml",
        "policy =",
        "servers_ca = 'route-cause.csv'\nlog_events = { signing_key = 'absent.pem' }\npolicy =",
    );
    examples.expect(
        CHECK,
        2,
        &[
            "error: districts.geojson, line 5, feature 2 (East centre): the axes look swapped",
            "error: addresses.csv, line 4: ServiceURI",
            "error: address-codes.csv, line 3: \"48101\"",
            "rule \"overflow\": QueueStateCondition: \"Fuul\"",
            "error: route-cause.csv: it holds no certificate",
            "error: absent.pem: cannot read it",
            "6 errors",
        ],
    );
    let output = examples.command(&format!("{CHECK} --format json")).output().unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["errors"][1]["place"], "line 4");
}

#[test]
fn overlaps_and_doubtful_names_warn_and_fail_only_when_strict() {
    let examples = Examples::new();
    examples.edit(
        "districts.geojson",
        "[139.73, 35.66], [139.73, 35.73]",
        "[139.76, 35.66], [139.76, 35.73]",
    );
    examples.edit("districts.geojson", "sos.fire", "sos.frie");
    examples.edit("policy.json", "\"policyQueueName\": \"sip:west", "\"policyQueueName\": \"sip:wets");
    let phrases = [
        "feature 1 (West centre): it overlaps 50.00% of line 5, feature 2 (East centre)",
        "did you mean \"fire\"?",
        "no table has the centre sip:wets@",
        "3 warnings",
    ];
    examples.expect(CHECK, 0, &phrases);
    examples.expect("check bluelight.toml --strict", 2, &phrases);
}

#[test]
fn a_fault_in_the_configuration_names_its_line() {
    for (old, new, phrase) in [
        ("contact =", "contcat =", "line 17: unknown key \"contcat\"; the nearest is \"contact\""),
        (
            "[lost]",
            "[service_fallbacks]\n'urn:service:sos.gas' = 'urn:nena:service:responder.psap'\n[lost]",
            "must not be used to route",
        ),
        ("lost.example.net", "lost", "line 16: \"lost\" is not a LoST server's name"),
        ("sip:default@", "default@", "line 10: \"default@127.0.0.1:5080\" is not a usable URI"),
        ("point = \"35.69,139.76\"", "point = \"139.76,35.69\"", "line 22: the latitude is beyond 90"),
        ("\"districts.geojson\"", "[{ file = 'a', layr = 'b' }]", "line 7: unknown key \"layr\""),
    ] {
        let examples = Examples::new();
        examples.edit("bluelight.toml", old, new);
        examples.expect(CHECK, 2, &[phrase]);
    }
    Examples::new().expect("check", 2, &["nothing to check"]);
}

#[test]
fn a_state_condition_that_nearly_names_a_centre_warns() {
    for (service, phrase) in [
        ("127.0.0.11", "did you mean 127.0.0.1?"),
        ("sip:wets@127.0.0.1:5081", "did you mean west@127.0.0.1:5081?"),
        ("127.0.0.1", "\nok\n"),
        ("county.example", "\nok\n"),
    ] {
        let examples = Examples::new();
        examples.edit(
            "policy.json",
            r#""QueueStateCondition", "queue": "sip:west@127.0.0.1:5081", "condition": "EQ", "value": "Full""#,
            &format!(r#""ServiceStateCondition", "service": "{service}", "condition": "EQ", "value": "Down""#),
        );
        examples.expect(CHECK, 0, &[phrase]);
    }
}
