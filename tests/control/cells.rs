//! Mobile calls that have only their cell for a location.

use std::net::UdpSocket;

use bluelight_sip::Name;
use bluelight_testkit::eventually;
use serde_json::{Value, json};

use crate::authority::Authority;
use crate::control::{Control, Folder, NOWHERE, OPERATOR, SOS};
use crate::phone::{Phone, text};
use crate::sockets::{Stream, Udp, centre};

const CELLS: &str = "radio,mcc,net,area,cell,lon,lat,range,ServiceURI
LTE,440,10,1,1,139.5,35.5,900,
LTE,440,10,1,2,140.5,35.5,900,
";
const IN_THE_WEST: &str = "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=4401000010000001";
const IN_THE_EAST: &str = "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=4401000010000002";

fn record(control: &Control, call_id: &str) -> Value {
    control.json(&format!("/api/v1/calls?call_id={call_id}"), OPERATOR)["calls"][0].clone()
}

#[test]
fn the_volte_calls_of_the_corpus_reach_the_centre_of_their_cell() {
    let (mut west, mut east, folder) = (centre("west"), centre("east"), Folder::new());
    // Samsung's call has a second value, for the next cell, which is in the other district.
    let cells = "radio,mcc,net,area,cell,lon,lat,range
LTE,724,89,9923,51477,139.5,35.5,2000
LTE,724,11,11316,6165,140.5,35.5,2000
LTE,724,11,11316,6166,139.5,35.5,2000
";
    folder.write("cells.csv", cells).districts(&[&west.listed(), &east.listed()]);
    // Huawei's dials a number that the dial plan lacks, and is an emergency by its P-CSCF's Priority.
    let control = folder.configure(NOWHERE, "trusted = '127.0.0.1'\ncells = 'cells.csv'").start();
    for (file, centre, cell) in [
        ("ims-volte-huawei-br-194.sip", &mut west, "LTE 724-89-9923-51477 (7248926C3000C915)"),
        ("ims-volte-samsung-sos.sip", &mut east, "LTE 724-11-11316-6165 (724112C340001815)"),
    ] {
        let Some(path) = bluelight_testkit::corpus(&format!("emergency-sip/{file}")) else { return };
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let own = socket.local_addr().unwrap();
        // Nothing may be sent to the hosts that the call names.
        let lines = std::fs::read_to_string(path).unwrap();
        let lines = lines.split_inclusive('\n').filter(|line| !line.starts_with("Record-Route:"));
        let invite: String = lines
            .map(|line| match line.split_once(':') {
                Some(("Via", _)) => format!("Via: SIP/2.0/UDP {own};branch=z9hG4bK{}\r\n", own.port()),
                Some(("Contact", _)) => format!("Contact: <sip:{own}>\r\n"),
                _ => line.to_owned(),
            })
            .collect();
        socket.send_to(invite.as_bytes(), control.address("sip")).unwrap();

        let offered = centre.expect("INVITE");
        assert_eq!(offered.get(Name::OwnLocation), Some(format!("cell;cell=\"{cell}\"").as_str()));
        let location = &record(&control, offered.call_id())["location"];
        assert_eq!([&location["source"], &location["civic"]["LOC"]], ["cell", cell]);
        assert_eq!([&location["latitude"], &location["radius"]], [35.5, 2000.0]);
    }
    control.wait_for_metric(r#"bluelight_locations_total{source="cell"} 2"#);
}

#[test]
fn only_a_trusted_sources_own_value_overrules_the_phone() {
    let (mut west, mut east, folder) = (centre("west"), centre("east"), Folder::new());
    folder.write("cells.csv", CELLS).districts(&[&west.listed(), &east.listed()]);
    let control = folder.configure(NOWHERE, "trusted = '127.0.0.2'\ncells = 'cells.csv'").start();
    for (source, centre) in [("127.0.0.2", &mut east), ("127.0.0.3", &mut west)] {
        let mut caller = Udp::phone("a", UdpSocket::bind((source, 0)).unwrap(), Some(control.address("sip")));
        caller.dial(SOS, &format!("{IN_THE_EAST};network-provided\r\n{IN_THE_WEST}\r\n"));
        assert_eq!(centre.expect("INVITE").call_id(), caller.call_id);
    }
}

#[test]
fn a_source_that_is_trusted_by_its_certificate_overrules_the_phone_too() {
    let (mut west, mut east, folder) = (centre("west"), centre("east"), Folder::new());
    let authority = Authority::new("Mobile network");
    authority.issue("esrp.example").save(folder.write("ca.pem", authority.pem()), "own");
    let keys = "sip_tls = '127.0.0.1:0'\ntls_certificate = 'own.pem'\ntls_key = 'own.key'\n\
        tls_client_ca = 'ca.pem'\ntrusted_names = 'pcscf.example'\ncells = 'cells.csv'";
    folder.write("cells.csv", CELLS).districts(&[&west.listed(), &east.listed()]);
    let control = folder.configure(NOWHERE, keys).start();
    for (name, centre) in [("pcscf.example", &mut east), ("other.example", &mut west)] {
        let stream = authority.client(control.address("sip_tls"), Some(&authority.issue(name)));
        let address = stream.sock.local_addr().unwrap();
        let mut caller = Phone::new("a", Stream::new(stream, address, "TLS"));
        caller.dial(SOS, &format!("{IN_THE_WEST}\r\n{IN_THE_EAST};network-provided\r\n"));
        assert_eq!(centre.expect("INVITE").call_id(), caller.call_id);
    }
}

#[test]
fn a_centre_gets_the_cell_and_its_circle_unless_the_caller_withholds_them() {
    let (mut west, folder) = (centre("west"), Folder::new());
    let keys = "country = 'JP'\ncells = 'cells.csv'\npublic_url = 'https://relay.example.net'\n\
        location_in_body = true";
    folder.write("cells.csv", format!("{CELLS}LTE,440,10,1,3,,,,{}\n", west.listed()));
    let control = folder.districts(&[&west.listed()]).configure(NOWHERE, keys).start();
    let mut offer = |number: &str, field: &str| {
        control.caller("09000000001").dial(&format!("sip:{number}@example.net"), &format!("{field}\r\n"));
        west.serve("INVITE", 200)
    };
    let offered = offer("186110", IN_THE_WEST);
    for wanted in [IN_THE_WEST, "/location>", ">900</gs:radius>", "<LOC>LTE 440-10-1-1 ", ">Cell</gp:method>"]
    {
        assert!(text(&offered).contains(wanted), "{wanted}: {}", text(&offered));
    }

    let offered = offer("184110", IN_THE_WEST);
    assert_eq!((offered.get(Name::OwnLocation), offered.get(Name::Geolocation)), (Some("cell"), None));
    for secret in ["4401000010000001", "440-10", "139.5"] {
        assert!(!text(&offered).contains(secret), "{secret}: {}", text(&offered));
    }

    // A row with only a centre gives no location to send.
    let offered = offer("186110", &IN_THE_WEST.replace("0000001", "0000003"));
    assert_eq!(offered.get(Name::OwnLocation), Some(r#"cell;cell="LTE 440-10-1-3 (4401000010000003)""#));
    assert!(offered.get(Name::Geolocation).is_none() && !text(&offered).contains("pidf"));
}

#[test]
fn a_changed_table_is_taken_and_a_broken_one_is_not() {
    let (folder, far) = (Folder::new(), "tel:+15550101");
    let control = folder.write("cells.csv", CELLS).configure(NOWHERE, "cells = 'cells.csv'").start();
    let first_route = || {
        let mut caller = control.caller("a");
        caller.dial(SOS, "P-Access-Network-Info: 3GPP-E-UTRAN;utran-cell-id-3gpp=4401000020000007\r\n");
        caller.expect("500 INVITE");
        let record = record(&control, &caller.call_id);
        json!([record["routes"][0]["centre"], record["routes"][0]["why"], record["location"]["faults"]])
    };
    let unknown = "the cell table doesn't place LTE 440-10-2-7 (4401000020000007)";
    assert_eq!(first_route(), json!([NOWHERE, "default", [unknown]]));
    folder.write("cells.csv", format!("{CELLS}LTE,440,10,2,,,,,{far}\n"));
    eventually("the reload", || control.daemon.log().contains("reloaded the tables"));
    assert_eq!(first_route(), json!([far, "cell", []]));
    folder.write("cells.csv", format!("{CELLS}LTE,440,10,2,,,,,nobody\n"));
    eventually("the refusal", || control.daemon.log().contains("cells.csv, line 4: "));
    assert_eq!(first_route(), json!([far, "cell", []]));
}
