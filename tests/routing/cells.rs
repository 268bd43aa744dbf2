//! `route --cell`, and `check` of a cell table.

use serde_json::{Value, json};

use crate::command::Examples;

const PAGE: &str = include_str!("../../docs/cells.md");

#[test]
fn the_page_shows_the_example_and_what_the_command_prints() {
    let examples = Examples::new();
    assert!(PAGE.contains(&examples.read("cells.csv")));
    let (command, rest) = PAGE.split_once("$ bluelight ").unwrap().1.split_once('\n').unwrap();
    examples.expect(command, 0, &[rest.split_once("...\n").unwrap().0]);
    examples.expect(
        "check --strict --config bluelight.toml --cells cells.csv",
        0,
        &["cells.csv: CSV, 5 rows"],
    );
}

#[test]
fn a_cell_is_taken_in_each_spelling() {
    let examples = Examples::new();
    for (cell, centre, basis) in [
        ("LTE,1,1,1,412", "east", "boundary"),
        ("001-01-1-412", "east", "boundary"),
        ("001010001000019c", "east", "boundary"),
        ("utran-cell-id-3gpp=001010001000019C", "east", "boundary"),
        ("P-Access-Network-Info:~3GPP-E-UTRAN-FDD;~utran-cell-id-3gpp=001010001000019C", "east", "boundary"),
        ("LTE~1-1-1-412~(001010001000019C)", "east", "boundary"),
        ("00:00:5E:00:53:01", "east", "boundary"),
        ("LTE,1,1,1,999", "west", "cell"),
    ] {
        let (_, output) = examples
            .run(&format!("route --config bluelight.toml --cells cells.csv --format json --cell {cell}"));
        let said: Value = serde_json::from_str(&output).unwrap_or_else(|_| panic!("{output}"));
        assert!(said["uri"].as_str().unwrap().contains(centre) && said["cell"].is_string(), "{said}");
        assert_eq!([&said["basis"], &said["location_source"]], [&json!(basis), &json!("cell")]);
    }
    examples.expect("route --config bluelight.toml --cell 1-1-1-412", 2, &["give --cells FILE"]);
    examples.expect("route --cells cells.csv --cell 412", 2, &["names no cell"]);
    examples.expect(
        "route --config bluelight.toml --cells cells.csv --cell LTE,1,1,9,9",
        0,
        &["doesn't place LTE 1-1-9-9"],
    );
}

#[test]
fn a_rule_that_maps_another_service_sees_the_cell_and_a_fixed_line_ignores_it() {
    let examples = Examples::new();
    examples.write("named.csv", "mcc,net,area,uri,service\n1,1,1,sip:all@h,\n1,1,1,sip:coast@h,118\n");
    let rule = json!({"id": "sea", "priority": 1,
        "conditions": [{"conditionType": "LostServiceUrnCondition", "urn": "urn:service:sos.marine"}],
        "actions": [{"actionType": "RouteAction", "recipientUri": "Normal-NextHop"}]});
    let policy =
        json!({"policyType": "OriginationRoutePolicy", "policyOwner": "a.example", "policyRules": [rule]});
    examples.write("sea.json", policy.to_string());
    examples.expect("route --cells named.csv --policy sea.json --cell 1-1-1-1", 0, &["sip:coast@h  (cell)"]);

    examples.write(
        "lines.csv",
        "number,terminal,lat,lon\n0300000001,fixed,35.69,139.76\n09000000002,mobile,35.69,139.76\n",
    );
    let route = "route --country JP --boundaries districts.geojson --subscribers lines.csv --cells named.csv --cell 1-1-1-1";
    examples.expect(&format!("{route} --caller 0300000001"), 0, &["East centre (boundary)"]);
    examples.expect(&format!("{route} --caller 09000000002"), 0, &["sip:all@h  (cell)"]);
}

#[test]
fn check_knows_a_cell_table_and_names_its_lines() {
    let examples = Examples::new();
    examples.expect("check --strict cells.csv", 0, &["cells.csv: CSV, 5 rows"]);
    examples.edit("cells.csv", "139.76,35.69", "39.76,35.69");
    examples.expect(
        "check districts.geojson address-codes.csv cells.csv",
        0,
        &["cells.csv, line 3: no centre covers its place:"],
    );
    examples.edit("cells.csv", "411", "19B");
    examples.edit("cells.csv", "13104", "131");
    examples.expect(
        "check --cells cells.csv",
        2,
        &["line 2: its cell 19B looks hexadecimal", "line 4: \"131\""],
    );
}
