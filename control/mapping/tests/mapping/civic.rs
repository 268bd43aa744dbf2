//! Routing by civic address.

use bluelight_mapping::Location;
use serde_json::json;

use crate::fixture::*;

pub const TABLE: &str = "\
country,A1,A2,A3,PCN,PC,RD,HNO,ServiceURI
US,MD,,,,,,,sip:state@h
US,MD,Howard,,,,,,sip:county@h
US,MD,Howard,Savage,Laurel,,,,sip:savage@h
US,MD,Howard,Elkridge,Hanover,,,,sip:elkridge@h
US,MD,Prince George's,Laurel,,,,,sip:laurel@h
US,MD,Prince George's,Laurel,,,Main St,1-99 odd,sip:odd@h
US,MD,Prince George's,Laurel,,,Main St,7,sip:seven@h
US,MD,Howard,Twin,,,,,sip:twin1@h
US,MD,Kent,Twin,,,,,sip:twin2@h
US,MA,,,,2134,,,sip:zip@h
DE,BY,,München,,,,,sip:muenchen@h
";

pub fn address(elements: &str) -> Location {
    Location { civic: Some(elements.parse().unwrap()), ..Location::default() }
}

async fn check(cases: &[(&str, &str)]) {
    let mapper = mapper(&[TABLE]);
    for (elements, expected) in cases {
        assert_eq!(centre(&mapper, &address(elements)).await, *expected, "{elements}");
    }
}

#[tokio::test]
async fn the_most_specific_row_wins() {
    check(&[
        ("country=US,A1=MD,A3=Elsewhere", "state"),
        ("country=us,A1=md,A2=HOWARD,A3=Elsewhere", "county"),
        ("country=US,A1=MD,A2=Prince George\u{2019}s,A3=Laurel,RD=Main St.,HNO=8", "laurel"),
        ("country=US,A1=MD,A3=Laurel,RD=main  st,HNO=9B", "odd"),
        ("country=US,A1=MD,A3=Laurel,A6=Main St,HNO=７", "seven"),
        ("country=US,A1=MA,PC=02134-0001", "zip"),
        ("A1=BY,A3=MU\u{308}NCHEN", "muenchen"),
        ("country=CA,A1=MD", "default"),
    ])
    .await;
}

#[tokio::test]
async fn postal_and_jurisdictional_names_both_route_and_the_jurisdiction_decides() {
    check(&[
        ("country=US,A1=MD,A3=Savage,PCN=Laurel", "savage"),
        ("country=US,A1=MD,A2=Howard,PCN=Laurel", "savage"),
        ("country=US,A1=MD,A3=Laurel,PCN=Laurel", "laurel"),
        ("country=US,A1=MD,A3=Savage,PCN=Hanover", "savage"),
        ("country=US,A1=MD,PCN=Hanover", "elkridge"),
        ("country=US,A1=MD,A3=Hanover", "elkridge"),
        ("country=DE,A1=BY,PCN=München", "muenchen"),
    ])
    .await;
}

#[tokio::test]
async fn a_missing_county_is_not_guessed_between_two_centres() {
    check(&[
        ("country=US,A1=MD,A3=Twin", "state"),
        ("country=US,A1=MD,A2=Kent,A3=Twin", "twin2"),
        ("country=US,A1=MD", "state"),
    ])
    .await;
}

#[tokio::test]
async fn of_a_shape_and_an_address_the_senders_first_is_tried_first() {
    let mapper = mapper(&[TABLE, &geojson(&[area("drawn", [0., 0., 2., 2.], json!({}))])]);
    for (latitude, state, civic_first, expected) in [
        (1., "MD", false, "drawn"),
        (1., "MD", true, "state"),
        (5., "MD", false, "state"),
        (1., "XX", true, "drawn"),
    ] {
        let location = Location {
            shape: point(latitude, 1.).shape,
            civic_first,
            ..address(&format!("country=US,A1={state}"))
        };
        assert_eq!(centre(&mapper, &location).await, expected);
    }
}

#[test]
fn two_centres_for_one_place_are_refused_with_both_lines() {
    let fault = refusal(&["A1,ServiceURI\nMD,sip:a@h\nMD,sip:a@h\n\nmd,sip:b@h\n"]);
    assert!(fault.contains("line 5: ") && fault.contains("line 2 gives another centre"), "{fault}");
    assert!(refusal(&["A1,ServiceURI\n,sip:a@h\n"]).contains("line 2: it names no place"));
    let misspelt = mapper(&["A1,Stret,ServiceURI\nMD,Main,sip:a@h\n"]);
    assert!(misspelt.tables().warnings()[0].message.ends_with("did you mean \"Street\"?"));
}
