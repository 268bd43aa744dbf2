//! Japan's right office (MUST1 and MUST2 of draft-arai-ecrit-japan-req-01).

use bluelight_mapping::settings::TableFile;
use bluelight_mapping::{Location, Mapper, Settings};

use crate::fixture::*;

const TABLE: &str = "\
AddressCode,ServiceURN,ServiceURI,Alternates,ServiceNum,Successor
13,110,sip:police@h,sip:backup@h,110,
13000,118,sip:coast@h,,118,
13100,119,sip:wards@h,,119,
13104,119,sip:shinjuku@h,,119,
13104070,119,sip:section@h,,119,
13104070002,119,sip:chome@h,,119,
1310410A,119,sip:lettered@h,,119,
13229,119,sip:nishitokyo@h,,119,
1101,119,sip:sapporo@h,,119,
13216,,,,,13217
13217,,,,,13229
";

fn code(code: &str) -> Location {
    Location { address_code: Some(code.parse().unwrap()), ..Location::default() }
}

#[tokio::test]
async fn each_service_has_its_own_map_and_the_longest_prefix_wins() {
    let mapper = mapper(&[TABLE]);
    for (written, service, expected) in [
        ("13104070002", "sos.police", &["police", "backup", "default"][..]),
        ("13104070002", "sos.marine", &["coast", "default"]),
        ("13104070002", "sos.fire", &["chome", "default"]),
        ("13104070001", "sos.fire", &["section", "default"]),
        ("1310410A001", "sos.fire", &["lettered", "default"]),
        ("13104099003", "sos.ambulance", &["shinjuku", "default"]),
        ("13101001001", "sos.fire", &["wards", "default"]),
        ("01101001001", "sos.fire", &["sapporo", "default"]),
        ("13201001001", "sos.fire", &["default"]),
        ("14101001001", "sos.police", &["default"]),
    ] {
        assert_eq!(users(&decide(&mapper, &code(written), service).await), expected, "{written} {service}");
    }
    assert!(mapper.tables().warnings()[0].to_string().contains("line 10: 1101 lacks its leading zero"));
}

#[tokio::test]
async fn a_discontinued_code_leads_to_its_successor() {
    let decision = decide(&mapper(&[TABLE]), &code("13216005001"), "sos.fire").await;
    assert_eq!(users(&decision)[0], "nishitokyo");
    assert_eq!(decision.steps().nth(1).unwrap(), "13217 is discontinued, and its successor is 13229");
}

#[test]
fn bad_codes_loops_and_conflicts_name_their_lines() {
    for (row, cause) in [
        (
            "1.3104E+10,119,sip:a@h,,,",
            "line 13: \"1.3104E+10\" is not an address code: a spreadsheet has rounded it",
        ),
        ("13229,,,,,13216", "form a loop"),
        ("13104000000,119,sip:other@h,,,", "line 5 gives another centre"),
        ("13216,,,,,13104", "already has the successor 13217"),
    ] {
        let fault = refusal(&[&format!("{TABLE}{row}\n")]);
        assert!(fault.contains(cause), "{fault}");
    }
}

#[tokio::test]
async fn the_national_boundaries_route_by_code_and_by_coordinates_alike() {
    let Some(path) = bluelight_testkit::corpus("geo/jp-tokyo-municipalities.geojson") else { return };
    let table = TableFile { properties: "uri=sip:{N03_007}@h".parse().unwrap(), ..path.into() };
    let mapper = Mapper::load(Settings { tables: vec![table], ..Settings::default() }).unwrap();
    for (location, expected) in [
        (point(35.6938, 139.7034), "13104"),
        (code("13104070001"), "13104"),
        (point(35.694, 139.7536), "13101"),
        (code("13101"), "13101"),
    ] {
        assert_eq!(centre(&mapper, &location).await, expected);
    }
}
