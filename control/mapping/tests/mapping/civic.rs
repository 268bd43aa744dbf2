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

/// Each address against one table, whose header is `columns` and `ServiceURI`. A row ends with a centre's name.
async fn check_table(columns: &str, rows: &[&str], cases: &[(&str, &str)]) {
    let mapper = mapper(&[&table(columns, rows)]);
    for (elements, expected) in cases {
        assert_eq!(centre(&mapper, &address(elements)).await, *expected, "{elements}");
    }
}

pub fn table(columns: &str, rows: &[&str]) -> String {
    let row =
        |row: &&str| row.rsplit_once(',').map(|(cells, name)| format!("{cells},sip:{name}@h\n")).unwrap();
    format!("{columns},ServiceURI\n{}", rows.iter().map(row).collect::<String>())
}

#[tokio::test]
async fn a_guessed_county_never_beats_what_the_caller_named() {
    let rows = [
        "MD,Howard,,Main St,howard",
        "MD,Howard,Savage,,savage",
        "MD,Frederick,Frederick,,frederick",
        "MD,Kent,Rock Hall,Oak St,kent",
        "VA,,,,virginia",
        "VA,Page,,Main St,page",
    ];
    check_table(
        "A1,A2,A3,RD",
        &rows,
        &[
            ("A1=MD,A3=Frederick,RD=Main St", "frederick"),
            ("A1=MD,A3=Savage,RD=Main St", "howard"),
            ("A1=MD,A3=Rock Hall,RD=Main St", "default"),
            ("A1=MD,A3=Unlisted,RD=Main St", "howard"),
            ("A1=VA,A3=Unlisted,RD=Main St", "virginia"),
            ("A1=VA,A2=Page,RD=Main St", "page"),
        ],
    )
    .await;
}

#[tokio::test]
async fn a_zip_4_has_its_own_row_or_else_that_of_its_zip() {
    check_table(
        "PC",
        &["20707,town", "20707-1234,campus"],
        &[
            ("PC=20707-1234", "campus"),
            ("PC=207071234", "campus"),
            ("PC=207075555", "town"),
            ("PC=20707 5555", "town"),
            ("PC=2070755", "default"),
        ],
    )
    .await;
}

#[tokio::test]
async fn cells_are_read_as_exports_and_people_write_them() {
    let rows = [
        "A,,Oak,1 to 99,to",
        "A,,Elm,1-99 (odd),odd",
        ",20707.0,,,zip",
        "B,<Null>,<Null>,<Null>,blank",
        "Q,,Main,37-52,range",
        "Q,,High,#37-52,house",
    ];
    check_table(
        "A3,PC,RD,HNO",
        &rows,
        &[
            ("A3=A,RD=Oak,HNO=5", "to"),
            ("A3=A,RD=Elm,HNO=5", "odd"),
            ("A3=A,RD=Elm,HNO=6", "default"),
            ("PC=20707", "zip"),
            ("A3=B", "blank"),
            ("A3=Q,RD=Main,HNO=37-52", "range"),
            ("A3=Q,RD=Main,HNO=40", "range"),
            ("A3=Q,RD=High,HNO=37-52", "house"),
            ("A3=Q,RD=High,HNO=40", "default"),
        ],
    )
    .await;
    check_table(
        "A3,City",
        &[",Laurel,laurel", "Bowie,bowie,bowie"],
        &[("A3=Laurel", "laurel"), ("A3=Bowie", "bowie"), ("A3=Other", "default")],
    )
    .await;
}

#[test]
fn a_row_that_could_not_route_as_meant_is_refused() {
    for (columns, rows, cause) in [
        ("HNO", &["Jan-99,a"][..], "looks like a date"),
        ("HNO", &["1/2/2030,a"], "looks like a date"),
        ("HNO", &["99-1 odd,a"], "no house number or range"),
        ("PC", &["2.07E+08,a"], "rounded"),
        ("RD", &["#N/A,a"], "placeholder"),
        ("A3,City", &["Bowie,Laurel,a"], "two columns give A3"),
        ("A3,Service", &["Laurel,sos.poison,a"], "ServiceURN"),
        ("RD,HNO", &["Main,1-100,a", "Main,51-150,b"], "line 2 gives another centre for some of these"),
        ("HNO,FLR", &["1-100,2,a", "51-150,2,b"], "some of these house numbers"),
    ] {
        let fault = refusal(&[&table(columns, rows)]);
        assert!(fault.contains(cause), "{fault}");
    }
}

#[tokio::test]
async fn the_narrower_range_wins_and_a_long_street_loads() {
    check_table(
        "HNO",
        &["1-99,all", "1-99 odd,odd", "2-8 even,few"],
        &[("HNO=9", "odd"), ("HNO=4", "few"), ("HNO=10", "all")],
    )
    .await;
    let rows: Vec<String> = (0..5_000).map(|n| format!("{n}0-{n}9,c{}", n % 7)).collect();
    check_table("HNO", &rows.iter().map(String::as_str).collect::<Vec<_>>(), &[("HNO=49995", "c1")]).await;
}

#[tokio::test]
async fn a_community_name_is_first_taken_for_what_the_caller_says_and_within_its_state() {
    let rows = ["MD,Laurel,,city", "MD,,Laurel,county", "MD,Howard,Columbia,howard", "SC,Columbia,,carolina"];
    check_table(
        "A1,A3,PCN",
        &rows,
        &[
            ("A1=MD,PCN=Laurel", "county"),
            ("A1=MD,A3=Laurel", "city"),
            ("A1=MD,A3=Columbia", "howard"),
            ("A1=MD,A3=Laurel,PCN=Columbia", "city"),
        ],
    )
    .await;
}
