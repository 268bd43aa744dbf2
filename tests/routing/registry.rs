//! `bluelight registry`.

use serde_json::{Value, json};

use crate::command::Examples;

#[test]
fn it_lists_registries_and_looks_up_values_and_urns() {
    let examples = Examples::new();
    examples.expect("registry", 0, &["queueState", "4.7.5", "EIDO-PersonRole"]);
    examples.expect("registry queue-state", 0, &["NAME", "ResourceExhausted"]);
    examples.expect("registry urn:nena:service:responder.ems", 0, &["Emergency medical service"]);
    examples.expect("registry overloaded", 0, &["serviceState", "elementState"]);
    examples.expect(
        "registry URN:NENA:service:responder.police.federal.FBI",
        0,
        &["Federal Bureau of Investigation"],
    );
    examples.expect("registry route-cause Overflow --config bluelight.toml", 0, &["950"]);
    examples.expect("registry route-cause Overflow", 1, &["not in the registry Route Cause"]);
    examples.expect("registry securityPosture Rad", 1, &["did you mean \"Red\"?"]);
    examples.expect("registry quueState", 1, &["did you mean \"queueState\"?"]);
}

#[test]
fn any_registry_takes_values_from_a_spreadsheets_file() {
    let examples = Examples::new();
    examples.write(
        "roles.csv",
        "\u{feff}Roles of persons\r\nValue;Literal Description;Reference\r\nWitness;Saw it;[X]\r\n",
    );
    let (status, output) =
        examples.run("registry EIDO-PersonRole --registry EIDO-PersonRole=roles.csv --format json");
    let expected = json!([{"Value": "Witness", "Literal Description": "Saw it", "Reference": "[X]"}]);
    assert_eq!((status, serde_json::from_str::<Value>(&output).unwrap()), (0, expected));
    examples.expect("registry --registry roles.csv", 2, &["no registry is named \"roles\"", "NAME=FILE"]);
}
