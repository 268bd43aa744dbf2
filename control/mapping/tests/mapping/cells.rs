//! Routing by the cell in P-Access-Network-Info.

use bluelight_mapping::cell::{header_for, in_header};
use bluelight_mapping::settings::{Place, TableFile};
use bluelight_mapping::tables::Properties;
use bluelight_mapping::{Decision, Located, Mapper, Settings};
use jiff::Timestamp;
use serde_json::json;

use crate::fixture::*;

const OPEN_CELL_ID: &str =
    "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal";

/// A general centre in the west and one in the east, a fire service for the west, and an office by address code.
fn settings(folder: &Folder, cells: &[&str]) -> Settings {
    let boundaries = geojson(&[
        area("west", [1., 1., 3., 3.], json!({})),
        area("east", [1., 3., 3., 5.], json!({})),
        area("fire", [1., 1., 3., 3.], json!({"ServiceURN": "urn:service:sos.fire"})),
    ]);
    let mut settings = folder.settings(&[&boundaries, "AddressCode,ServiceURI\n13104,sip:office@h\n"]);
    for (index, table) in cells.iter().enumerate() {
        let path = folder.write(&format!("cells{index}"), table);
        settings.tables.push(TableFile { properties: Properties::of_cells(), ..path.into() });
    }
    settings
}

fn with_cells(table: &str) -> Mapper {
    Mapper::load(settings(&Folder::new(), &[table])).unwrap()
}

fn errors(table: &str) -> String {
    Mapper::load(settings(&Folder::new(), &[table])).err().unwrap().to_string()
}

async fn route(mapper: &Mapper, mut located: Located, header: &str, service: &str) -> (Decision, Located) {
    let service = format!("urn:service:{service}").parse().unwrap();
    let site = mapper.locate_by_cell(&mut located, &[header], true, service);
    (
        mapper.map_site(located.location.as_ref(), site.as_ref(), service, Timestamp::now(), None).await,
        located,
    )
}

/// Each case is a cell as `route --cell` takes it, a service, and the centre.
async fn check(mapper: &Mapper, cases: &[(&str, &str, &str)]) {
    for (cell, service, expected) in cases {
        let (decision, _) = route(mapper, Located::default(), &header_for(cell).unwrap(), service).await;
        assert_eq!(users(&decision)[0], *expected, "{cell} {service}");
    }
}

fn cells(headers: &[&str], trusted: bool) -> Vec<String> {
    in_header(headers, trusted, &mut Vec::new()).iter().map(ToString::to_string).collect()
}

#[test]
fn each_layout_is_read_with_an_mnc_of_two_digits_or_three() {
    for (header, expected) in [
        ("3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=440100001000019b", "LTE 440-10-1-411"),
        ("3gpp-e-utran ; UTRAN-cell-id-3gpp = \"310410A70C0001817\"", "LTE 310-410-42764-6167"),
        ("3GPP-E-UTRAN-TDD;utran-cell-id-3gpp=44010010001000019B", "LTE 440-10-65537-411"),
        ("3GPP-E-UTRAN;utran-cell-id-3gpp=310410010001000019B", "LTE 310-410-65537-411"),
        ("3GPP-NR-TDD;utran-cell-id-3gpp=44010000102F0000019B", "NR 440-10-258-64424509851"),
        ("3GPP-NR;utran-cell-id-3gpp=310260FFFFFFFFFFFFFFF", "NR 310-260-16777215-68719476735"),
        ("3GPP-UTRAN-FDD;utran-cell-id-3gpp=23415D0FCE11BC12", "UMTS 234-15-53500-236043282"),
        ("3GPP-GERAN;cgi-3gpp=26201001A00FF", "GSM 262-1-26-255"),
        (r#"IEEE-802.11n;local-time-zone="1;a,b:c";i-wlan-node-id=00005E0053aB"#, "Wi-Fi 00:00:5e:00:53:ab"),
        (r#"3GPP-WLAN;i-wlan-node-id="00-00-5e-00-53-ab""#, "Wi-Fi 00:00:5e:00:53:ab"),
    ] {
        let found = cells(&[header], false);
        assert_eq!(found.iter().map(|it| it.split(" (").next().unwrap()).collect::<Vec<_>>(), [expected]);
        assert_eq!(cells(&[&header_for(&found[0]).unwrap()], false), found);
    }
}

#[test]
fn an_id_that_fits_no_layout_is_a_fault_and_hides_no_other() {
    for id in
        ["440100001000019", "44010000100001", "4A0100001000019B", "44010000100001+B", "４40100001000019B", ""]
    {
        let header = format!(
            "3GPP-E-UTRAN;utran-cell-id-3gpp={id}, ADSL;dsl-location=1, 3GPP-GERAN;cgi-3gpp=26201001A00FF"
        );
        let mut faults = Vec::new();
        assert_eq!((in_header(&[&header], true, &mut faults).len(), faults.len()), (1, 1), "{id}");
    }
    for typed in ["", "411", "LTE,440,10,1", "GSM,440,10,1,65536", "1000-1-1-1", "3GPP-NR;x=y", "00:11:22"] {
        assert!(header_for(typed).unwrap_err().contains("names no cell"), "{typed}");
    }
}

#[test]
fn the_networks_value_wins_only_from_a_trusted_source() {
    let phone = "3GPP-E-UTRAN;utran-cell-id-3gpp=4401000010000001";
    let network = "3GPP-E-UTRAN;utran-cell-id-3gpp=4401000010000002;Network-Provided";
    let together = format!("{phone}, {network}");
    for headers in [&[phone, network][..], &[network, phone], &[&together]] {
        assert!(cells(headers, true)[0].starts_with("LTE 440-10-1-2 "));
        assert!(cells(headers, false)[0].starts_with("LTE 440-10-1-1 "));
    }
    let quoted = format!(r#"{phone};x=";network-provided""#);
    assert!(cells(&[&quoted, network], true)[0].starts_with("LTE 440-10-1-2 "));
}

#[tokio::test]
async fn opencellids_rows_are_read_as_they_are() {
    let mapper = with_cells(&format!(
        "{OPEN_CELL_ID}
LTE,440,10,1,411,-1,2.0,2.0,1000,12,1,1459692000,1700000000,0
UMTS,440,10,1,411,0,4.0,2.0,1000,3,1,1459692000,1700000000,0
CDMA,440,12304,1,411,0,4.0,2.0,1000,3,1,1459692000,1700000000,0
LTE,440,10,1,412,,2.995,2.0,0,1,1,1459692000,1700000000,0
NR,310,10,258,64424509851,,4.0,2.0,500,1,1,1459692000,1700000000,0
"
    ));
    check(
        &mapper,
        &[
            ("440100001000019B", "sos", "west"),
            ("LTE,440,10,1,411", "sos.fire", "fire"),
            ("UMTS,440,10,1,411", "sos", "east"),
            ("440-10-1-412", "sos", "west"),
            ("310010000102F0000019B", "sos", "east"),
            // Its neighbours in each number.
            ("LTE,440,10,1,413", "sos", "default"),
            ("LTE,440,10,2,411", "sos", "default"),
            ("LTE,440,11,1,411", "sos", "default"),
            ("LTE,441,10,1,411", "sos", "default"),
            ("GSM,440,10,1,411", "sos", "default"),
        ],
    )
    .await;
    let tables = mapper.tables();
    assert!(matches!(tables.warnings(), [only] if only.to_string().contains("line 4: CDMA")));
    assert_eq!((tables.files()[2].entries, tables.uncovered_cells()), (4, None));
    let (_, located) = route(&mapper, Located::default(), &header_for("440-10-1-411").unwrap(), "sos").await;
    assert_eq!(located.location.unwrap().to_string(), "circle of 1000 m around 2,2");
}

#[tokio::test]
async fn the_best_service_wins_and_then_the_most_specific_row() {
    let mapper = with_cells(
        "radio,mcc,net,area,cell,lat,lon,address_code,mac,ServiceURI,ServiceURN,ServiceNum,Alternates
LTE,1,1,7,,,,,,sip:area@h,,,sip:spare@h
LTE,1,1,7,*,,,,,sip:marine@h,urn:service:sos.marine,,
LTE,1,1,7,1,2,4,,,,,,
LTE,1,1,7,2,50,50,,,,,,
LTE,1,1,7,3,2,2,,,sip:own@h,,,
LTE,1,1,7,4,,,13104070001,,,,,
LTE,1,1,7,5,,,,,sip:police@h,110,,
LTE,1,1,7,5,,,,,sip:rescue@h,119,119,
LTE,1,1,,6,2,2,,,,,,
,1,1,8,,2,4,,,,,,
,1,1,8,9,,,,,sip:any-radio@h,,,
,,,,,2,2,,00:00:5E:00:53:01,,,,
",
    );
    check(
        &mapper,
        &[
            ("LTE,1,1,7,99", "sos", "area"),
            ("LTE,1,1,7,99", "sos.fire", "area"),
            ("LTE,1,1,7,1", "sos", "east"),
            ("LTE,1,1,7,1", "sos.marine", "marine"),
            ("LTE,1,1,7,2", "sos", "area"),
            ("LTE,1,1,7,3", "sos", "own"),
            ("LTE,1,1,7,3", "sos.fire", "fire"),
            ("LTE,1,1,7,4", "sos", "office"),
            ("LTE,1,1,7,5", "sos.police", "police"),
            ("LTE,1,1,7,5", "sos.ambulance", "rescue"),
            ("LTE,1,1,7,5", "sos", "area"),
            ("LTE,1,1,7,6", "sos", "west"),
            ("LTE,1,1,300,6", "sos", "west"),
            ("NR,1,1,7,99", "sos", "default"),
            ("NR,1,1,8,99", "sos", "east"),
            ("GSM,1,1,8,9", "sos", "any-radio"),
            ("0000.5e00.5301", "sos", "west"),
            ("00005e005302", "sos", "default"),
        ],
    )
    .await;
    let (decision, located) =
        route(&mapper, Located::default(), &header_for("1-1-7-99").unwrap(), "sos").await;
    assert_eq!((users(&decision), decision.basis_name()), (vec!["area", "spare", "default"], "cell"));
    assert!(located.location.is_none() && mapper.knows_centre("sip:area@h"));
    assert!(mapper.tables().uncovered_cells().unwrap().to_string().contains("line 5: no centre covers"));
}

#[tokio::test]
async fn a_cell_ranks_below_the_callers_own_location_and_above_their_networks() {
    let folder = Folder::new();
    let table = "mcc,net,area,cell,lat,lon,uri,service\n1,1,1,1,2,2,,\n1,1,1,2,,,sip:police@h,110\n";
    let mut settings = settings(&folder, &[table]);
    let networks = vec!["192.0.2.0/24".parse().unwrap()];
    settings.network_locations.push(Place { networks, location: point(2., 4.) });
    let mapper = Mapper::load(settings).unwrap();
    let country = "<civicAddress><country>JP</country></civicAddress>";
    for (body, cell, service, expected) in [
        ("<civicAddress><ADDCODE>13104</ADDCODE></civicAddress>", "LTE,1,1,1,1", "sos", "office"),
        ("", "LTE,1,1,1,1", "sos", "west"),
        (country, "LTE,1,1,1,1", "sos", "west"),
        ("<Point><pos>0 0</pos></Point>", "LTE,1,1,1,1", "sos", "west"),
        ("", "LTE,1,1,1,2", "sos.police", "police"),
        // The table has nothing for these, so they go as if they named no cell.
        ("", "LTE,1,1,1,2", "sos", "east"),
        ("", "LTE,1,1,1,3", "sos", "east"),
    ] {
        let located = locate(&mapper, &[], "application/pidf+xml", body.as_bytes()).await;
        let (decision, located) = route(&mapper, located, &header_for(cell).unwrap(), service).await;
        assert_eq!(users(&decision)[0], expected, "{body} {cell}");
        let is_named = located.faults.iter().any(|fault| fault.contains("doesn't place LTE 1-1-1-"));
        assert_eq!(is_named, expected == "east");
    }
    let unknown_first =
        ["LTE,1,1,1,3", "LTE,1,1,1,1"].map(|cell| header_for(cell).unwrap()).join(";network-provided,");
    assert_eq!(users(&route(&mapper, Located::default(), &unknown_first, "sos").await.0)[0], "west");
}

#[tokio::test]
async fn numbers_are_read_as_people_write_them_and_in_hex_where_that_is_said() {
    for table in [
        "MCC,MNC,TAC (hex),ECI (hex),Latitude,Longitude\n440,010,1100,019b,2,2\n",
        "mcc,net,area,area_hex,cell_hex,lat,lon\n440,10,4352,1100,0x19B,2,2\n",
        "mcc,net,area,cell,lat,lon\n440,10,0x1100,411.0,2,2\n",
        "radio;mcc;net;area;cell;lat;lon;range\n4g;４４０;10;4 352;411;2,01;2,01;1,500\n",
        "utran-cell-id-3gpp,lat,lon\n440101100000019b,2,2\n",
    ] {
        let mapper = with_cells(table);
        check(&mapper, &[("LTE,440,10,4352,411", "sos", "west"), ("LTE,440,10,1100,411", "sos", "default")])
            .await;
        assert_eq!(mapper.tables().warnings(), []);
    }
}

#[test]
fn each_fault_names_its_line_and_its_cause() {
    for (row, cause) in [
        ("LTE,440,10,1,19B,2,2,,,", "name the column cell_hex"),
        ("LTE,440,10,1,268435456,2,2,,,", "too large"),
        ("GSM,440,10,65536,1,2,2,,,", "too large"),
        ("LTE,4400,10,1,2,2,2,,,", "too large"),
        ("NR,440,10,1,6.44245E+10,2,2,,,", "rounded by a spreadsheet"),
        ("LTE,440,10,1,-1,2,2,,,", "a whole number"),
        ("LTE,440,,1,2,2,2,,,", "it has no net"),
        ("LTE,440,10,,,2,2,,,", "no area and no cell"),
        ("GSM,440,10,,2,2,2,,,", "a GSM cell"),
        ("LET,440,10,1,2,2,2,,,", "the radio \"LET\""),
        ("LTE,440,10,1,2,139.7,35.6,,,", "swapped"),
        ("LTE,440,10,1,2,0,0,,,", "0,0"),
        ("LTE,440,10,1,2,NaN,2,,,", "latitude must be"),
        ("LTE,440,10,1,2,2,,,,", "its lon \"\""),
        ("LTE,440,10,1,2,2,2,-5,,", "its range"),
        ("LTE,440,10,1,2,,,,,", "it says nothing"),
        ("LTE,440,10,1,2,,,,,west", "ServiceURI"),
        (",,,,,2,2,,00:11:22,", "twelve hexadecimal digits"),
        (",440,10,1,2,2,2,,00005e005301,", "both a cell and a MAC"),
        ("LTE,440,10,1,1,2,4,,,", "line 2 gives another place"),
        ("LTE,440,10,1,1,,,,,sip:b@h", "line 2 gives another centre"),
    ] {
        let sound = "LTE,440,10,1,1,2,2,,,sip:a@h";
        let found =
            errors(&format!("radio,mcc,net,area,cell,lat,lon,range,mac,uri\n{sound}\n{sound}\n{row}\n"));
        assert!(
            found.contains("cells0, line 4: ") && found.contains(cause) && !found.contains('\n'),
            "{found}"
        );
    }
    assert!(errors("LTE,440,10,1,411,,2,2,1000\n").contains(OPEN_CELL_ID));
    assert!(errors(OPEN_CELL_ID).contains("it has no rows"));
    let two = ["mcc,net,area,lat,lon\n1,1,1,2,2\n", "mcc,net,area,lat,lon\n1,1,1,2,4\n"];
    let found = Mapper::load(settings(&Folder::new(), &two)).err().unwrap().to_string();
    assert!(found.contains("cells1, line 2: ") && found.contains("cells0, line 2 gives"), "{found}");
    let wrong: String = (1..500).map(|n| format!("1,1,1,2,2.{n:03}\n")).collect();
    assert!(errors(&format!("mcc,net,area,lat,lon\n{wrong}")).contains("95 more before reading stopped"));
}

#[tokio::test]
async fn a_reload_takes_a_sound_table_and_keeps_the_last_after_a_bad_one() {
    let (folder, table) = (Folder::new(), |east| format!("mcc,net,area,cell,lat,lon\n1,1,1,1,2,{east}\n"));
    let mapper = Mapper::load(settings(&folder, &[&table("2")])).unwrap();
    for (east, is_taken, expected) in [("4.0", true, "east"), ("nowhere", false, "east"), ("2", true, "west")]
    {
        folder.write("cells0", table(east));
        assert!(mapper.files_changed());
        assert_eq!(mapper.reload().is_ok(), is_taken);
        check(&mapper, &[("1-1-1-1", "sos", expected)]).await;
    }
}

#[tokio::test]
async fn a_range_is_read_with_the_decimal_sign_of_its_row() {
    for (position, range, metres) in [
        ("2,5;2,5", "1.500", 1500.),
        ("2,5;2,5", "800,000", 800.),
        ("2.5;2.5", "1,500", 1500.),
        ("2.5;2.5", "800.000", 800.),
        ("2,5;2,5", "750.0", 750.),
    ] {
        let mapper = with_cells(&format!("mcc;net;area;cell;lon;lat;range\n1;1;1;411;{position};{range}\n"));
        let (_, located) =
            route(&mapper, Located::default(), &header_for("LTE,1,1,1,411").unwrap(), "sos").await;
        assert_eq!(located.location.unwrap().shape.unwrap().radius(), metres, "{position} {range}");
    }
}

#[tokio::test]
async fn a_cells_row_never_passes_for_another_cells_or_a_whole_areas() {
    for name in ["Cell Identity", "ECI (dec)"] {
        let mapper =
            with_cells(&format!("mcc,net,Tracking Area Code,{name},lon,lat\n1,1,1,411,2,2\n1,1,1,412,4,2\n"));
        check(&mapper, &[("LTE,1,1,1,411", "sos", "west"), ("LTE,1,1,1,412", "sos", "east")]).await;
    }
    for name in ["Local Cell No", "E-UTRAN CGI", "eNodeB"] {
        let error = errors(&format!("mcc,net,tac,{name},lon,lat\n1,1,1,411,2,2\n"));
        assert!(error.contains(name) && error.contains("whole tracking area"), "{error}");
    }
    with_cells("mcc,net,tac,notes,precision,lon,lat\n1,1,1,x,y,2,2\n");
    let error = errors("utran-cell-id-3gpp,lon,lat\n10100010000199,2,2\n");
    assert!(error.contains("leading zeros"), "{error}");
}
