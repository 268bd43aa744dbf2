//! The requirements of draft-arai-ecrit-japan-req-01, on the configuration in `examples/japan`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::Path;

use bluelight_sip::{Message, Name};
use bluelight_testkit::eventually;
use serde_json::Value;

use super::sipp::{Scenario, Site};
use crate::control::Control;
use crate::phone::{body, text};
use crate::sockets::{located, state_of};

/// The operator's trusted server, the line that is known by its address, and anybody else.
const SERVER: &str = "127.0.0.2:5062";
const LINE: &str = "127.0.0.3:5062";
const STRANGER: &str = "127.0.0.4:5062";

const POLICE_WARDS: &str = "127.0.0.10:5081";
const POLICE_TAMA: &str = "127.0.0.10:5082";
const FIRE_WARDS: &str = "127.0.0.10:5083";
const FIRE_TAMA: &str = "127.0.0.10:5084";
const COAST_GUARD: &str = "127.0.0.10:5085";

const FIXED: &str = "0300000001";
const PORTABLE: &str = "05000000003";
const MOBILE: &str = "09000000004";

const SHINJUKU: &str = "35.6896 139.6917";
const HACHIOJI: &str = "35.6664 139.316";

fn start(site: &Site, flags: &[&str]) -> Control {
    let config = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/japan/bluelight.toml");
    site.control(&config, &[&["--silence-limit", "20s"], flags].concat())
}

/// Makes a whole call, and returns what the office received.
#[track_caller]
fn call(site: &Site, from: &str, caller: Scenario, office: &str) -> Vec<Message> {
    let office = site.run(office, &Scenario::picks_up().accepts("BYE"));
    site.run(from, &caller.hangs_up()).finish();
    office.finish()
}

fn path_of(invite: &Message) -> String {
    format!("/api/v1/calls/{}", invite.get(Name::OwnCall).unwrap())
}

fn location(site: &Site, invite: &Message) -> String {
    site.http(&format!("GET {}/location", path_of(invite)), "example-operations", "").1
}

/// The tags of a document as they open, without its root.
fn tags(xml: &str) -> String {
    let names = xml.split('<').skip(3).filter_map(|rest| rest.split_once('>')).map(|(name, _)| name);
    names.filter(|name| !name.starts_with('/')).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_example_runs_as_its_readme_says() {
    let Some(site) = Site::new() else { return };
    let _control = start(&site, &[]);
    let office = site.sipp(FIRE_TAMA, &["-sn", "uas", "-m", "1"]);
    eventually("the office", || site.namespace.output("ss", "-uln").unwrap().contains(FIRE_TAMA));
    site.sipp(LINE, &["-sn", "uac", "-s", "119", "-m", "1", "127.0.0.1:5060"]).finish();
    assert!(
        location(&site, &office.has_received(1, "INVITE")).contains("<name_kanji>見本 二号</name_kanji>")
    );
}

#[test]
fn must1_each_number_reaches_the_office_that_covers_the_caller() {
    let Some(site) = Site::new() else { return };
    let _control = start(&site, &[]);
    for (from, user, number, point, office, service) in [
        (SERVER, FIXED, "110", "", POLICE_WARDS, "police"),
        (SERVER, FIXED, "119", "", FIRE_WARDS, "fire"),
        (SERVER, FIXED, "118", "", COAST_GUARD, "marine"),
        (LINE, "unknown", "110", "", POLICE_TAMA, "police"),
        (SERVER, MOBILE, "119", HACHIOJI, FIRE_TAMA, "fire"),
        (STRANGER, "visitor", "186110", SHINJUKU, POLICE_WARDS, "police"),
    ] {
        let received = call(&site, from, Scenario::calls(user, number, point, ""), office);
        assert_eq!(received[0].uri(), format!("urn:service:sos.{service}"));
    }
}

#[test]
fn must2_the_alternate_takes_the_calls_of_an_office_that_fails_or_is_out_of_service() {
    let Some(site) = Site::new() else { return };
    let (_control, caller) = (start(&site, &[]), || Scenario::calls(FIXED, "110", "", ""));
    let failing =
        site.run(POLICE_WARDS, &Scenario::awaits("INVITE").starts_dialog("503 Down", "", false).gets("ACK"));
    assert!(
        call(&site, SERVER, caller(), POLICE_TAMA)[0]
            .get(Name::HistoryInfo)
            .unwrap()
            .contains("police-wards")
    );
    failing.finish();
    let declare = |is_out: bool| {
        site.http(
            &state_of(&format!("sip:police-wards@{POLICE_WARDS}")),
            "example-operations",
            &format!("{{\"out_of_service\":{is_out}}}"),
        )
    };
    let idle = site.run(POLICE_WARDS, &Scenario::picks_up().accepts("BYE"));
    declare(true);
    call(&site, SERVER, caller(), POLICE_TAMA);
    assert!(idle.received().is_empty());
    declare(false);
    site.run(SERVER, &caller().hangs_up()).finish();
    idle.finish();
}

#[test]
fn must3_the_operator_is_named_in_every_call() {
    let Some(site) = Site::new() else { return };
    let _control = start(&site, &[]);
    for number in ["110", "184110"] {
        let caller = Scenario::calls("visitor", number, SHINJUKU, "Bluelight-Operator: \"Forged\"\n");
        let received = call(&site, STRANGER, caller, POLICE_WARDS);
        assert_eq!(received[0].all(Name::OwnOperator).collect::<Vec<_>>(), ["\"Example Telecom\""]);
    }
}

#[test]
fn must4_the_connection_is_kept_through_a_kill_until_the_office_ends_it() {
    let Some(site) = Site::new() else { return };
    let control = start(&site, &["--keep-connection"]);
    let office = site.run(
        FIRE_WARDS,
        &Scenario::picks_up().accepts("INVITE").accepts("INVITE").accepts("INVITE").pauses().hangs_up(),
    );
    site.run(SERVER, &Scenario::calls(FIXED, "119", "", "").hangs_up()).finish();
    let told = office.has_received(2, "INVITE");
    assert!(told.get(Name::OwnConnection) == Some("held") && body(&told).contains("a=inactive"));
    office.has_received(2, "ACK");
    site.http(&format!("GET {}", path_of(&told)), "example-operations", "");

    drop(control);
    let _control = start(&site, &["--keep-connection"]);
    site.run(SERVER, &Scenario::calls(FIXED, "119", "", "").hangs_up()).finish();
    assert_eq!(office.has_received(3, "INVITE").get(Name::OwnConnection), Some("resumed"));
    office.has_received(4, "ACK");
    office.proceed();
    office.finish();
    assert!(
        site.http(&format!("GET {}", path_of(&told)), "example-operations", "").1.contains("centre-hung-up")
    );
}

#[test]
fn must5_the_office_rings_the_caller_back_by_sip_or_by_the_api() {
    let Some(site) = Site::new() else { return };
    let _control = start(&site, &["--keep-connection"]);
    for by_sip in [true, false] {
        let held = Scenario::picks_up().accepts("INVITE");
        let resumed = if by_sip {
            held.pauses().sends("INVITE", "P-DCS-OSPS: RING\n", "", "").gets_answer()
        } else {
            held.accepts("INVITE")
        };
        let office = site.run(FIRE_WARDS, &resumed.hangs_up());
        site.run(SERVER, &Scenario::calls(FIXED, "119", "", "").hangs_up()).finish();
        office.has_received(2, "ACK");
        let caller = site.run(SERVER, &Scenario::picks_up().accepts("BYE"));
        if by_sip {
            office.proceed();
        } else {
            let ring_back = format!("POST {}/ring-back", path_of(&office.has_received(1, "INVITE")));
            assert_eq!(site.http(&ring_back, "example-fire-wards", "").0, 202);
        }
        assert_eq!(caller.finish()[0].address(Name::From).uri, "sip:119@esrp.example.net");
        office.finish();
    }
}

#[test]
fn must5_without_a_kept_connection_the_office_calls_back_and_others_get_busy() {
    let Some(site) = Site::new() else { return };
    let _control = start(&site, &[]);
    call(&site, SERVER, Scenario::calls(FIXED, "110", "", ""), POLICE_WARDS);
    let caller = site.run(SERVER, &Scenario::picks_up().accepts("BYE"));
    site.run(STRANGER, &Scenario::dials("friend", FIXED, "", "").gets("486")).finish();
    site.run(POLICE_WARDS, &Scenario::calls("0300009999", FIXED, "", "").hangs_up()).finish();
    let invite = &caller.finish()[0];
    assert_eq!(
        (invite.address(Name::From).uri, invite.get(Name::Priority)),
        ("sip:110@esrp.example.net", Some("psap-callback"))
    );
}

#[test]
fn must6_the_number_is_shown_unless_184_was_dialled() {
    let Some(site) = Site::new() else { return };
    let (_control, fields) = (start(&site, &[]), "Privacy: id\nP-Asserted-Identity: <tel:+81300000001>\n");
    let shown = &call(&site, SERVER, Scenario::calls("anonymous", "110", "", fields), POLICE_WARDS)[0];
    assert_eq!((shown.address(Name::From).uri, shown.get(Name::Privacy)), ("tel:0300000001", None));
    for message in call(&site, SERVER, Scenario::calls(FIXED, "184110", SHINJUKU, fields), POLICE_WARDS) {
        assert!(
            ["300000001", "見本", "13104", "139.69"].iter().all(|detail| !text(&message).contains(detail)),
            "{}",
            text(&message)
        );
    }
}

#[test]
fn must7_only_its_own_office_can_acquire_a_withheld_number_and_that_is_recorded() {
    let Some(site) = Site::new() else { return };
    let control = start(&site, &[]);
    let path = path_of(&call(&site, SERVER, Scenario::calls(FIXED, "184110", "", ""), POLICE_WARDS)[0]);
    let as_office = |request: &str| site.http(request, "example-police-wards", "");
    for request in
        [format!("GET {path}"), format!("GET {path}/location"), "GET /api/v1/calls?format=csv".into()]
    {
        assert!(
            ["300000001", "見本"].iter().all(|detail| !as_office(&request).1.contains(detail)),
            "{request}"
        );
    }
    assert!(as_office("GET /api/v1/calls?caller=0300").1.contains("\"calls\":[]"));
    assert_eq!(site.http(&format!("POST {path}/acquire"), "example-fire-wards", "").0, 404);
    assert!(as_office(&format!("POST {path}/acquire")).1.contains(FIXED));
    assert!(as_office(&format!("GET {path}/location")).1.contains("見本 一号"));
    assert!(!control.daemon.log().contains("300000001"));

    drop(control);
    let _control = start(&site, &[]);
    let record: Value =
        serde_json::from_str(&site.http(&format!("GET {path}"), "example-operations", "").1).unwrap();
    let [acquisition] = &record["acquisitions"].as_array().unwrap()[..] else { panic!("{record}") };
    assert!(acquisition["by"] == "Police, wards" && acquisition["at"].as_str() > record["started"].as_str());
}

#[test]
fn must8_the_location_is_pushed_when_the_call_arrives_and_given_on_demand() {
    let Some(site) = Site::new() else { return };
    let (_control, inbox) =
        (start(&site, &[]), site.namespace.enter(|| TcpListener::bind("127.0.0.10:8083")).unwrap().unwrap());
    call(&site, SERVER, Scenario::calls(MOBILE, "184119", SHINJUKU, ""), FIRE_WARDS);
    let invite = &call(&site, SERVER, Scenario::calls(FIXED, "119", "", ""), FIRE_WARDS)[0];
    let (mut pushed, mut length) = (BufReader::new(inbox.accept().unwrap().0), 0);
    for line in pushed.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()) {
        length = line.strip_prefix("content-length: ").map_or(length, |value| value.parse().unwrap());
    }
    let mut xml = String::new();
    pushed.by_ref().take(length).read_to_string(&mut xml).unwrap();
    let _ = pushed.get_mut().write_all(b"HTTP/1.1 204 No Content\r\n\r\n");
    assert!(xml.contains("<repo_tele>0300000001</repo_tele>"), "{xml}");
    let url = invite
        .list(Name::CallInfo)
        .find_map(|info| info.strip_prefix("<http://127.0.0.1:8080")?.split('>').next());
    assert_eq!(site.http(&format!("GET {}", url.unwrap()), "example-fire-wards", ""), (200, xml));
}

#[test]
fn must9_each_kind_of_terminal_has_the_tags_of_its_figure() {
    let Some(site) = Site::new() else { return };
    let _control = start(&site, &[]);
    let report = |caller| location(&site, &call(&site, SERVER, caller, POLICE_WARDS)[0]);
    let (place, name) =
        ("loc_area loc_post loc_code loc_name loc_num loc_others", "name_area name_kana name_kanji");

    let fixed = report(Scenario::calls(FIXED, "110", "", ""));
    assert_eq!(tags(&fixed), format!("repo_tele {} {name}", place.replace("loc", "add")));
    assert!(
        fixed.contains("<add_code>13104070002</add_code>")
            && fixed.contains("<name_kana>ミホン イチゴウ</name_kana>")
    );
    assert_eq!(tags(&report(Scenario::calls(PORTABLE, "110", "", ""))), format!("repo_tele {place} {name}"));
    let mobile = report(Scenario::calls(MOBILE, "110", SHINJUKU, ""));
    assert_eq!(tags(&mobile), format!("repo_tele term_type loc_type {place} CircularArea X Y Radius {name}"));
    assert!(mobile.contains("<loc_type>dispatch</loc_type>") && mobile.contains("<X>35.6896</X>"));
    assert!(
        report(Scenario::calls("%3Cb%3E%26", "110", SHINJUKU, ""))
            .contains("<repo_tele>&lt;b&gt;&amp;</repo_tele>")
    );

    let (fields, media_type, moved) = located("", HACHIOJI);
    let office = site.run(POLICE_WARDS, &Scenario::picks_up().accepts("UPDATE"));
    site.run(
        SERVER,
        &Scenario::calls(MOBILE, "110", SHINJUKU, "").sends("UPDATE", fields, media_type, &moved).gets("200"),
    )
    .finish();
    let invite = &office.finish()[0];
    eventually("the present place", || {
        ["<loc_type>present<", "<Y>139.316<"].iter().all(|part| location(&site, invite).contains(part))
    });
}

#[test]
fn must11_a_fixed_line_is_routed_by_its_registered_address_whatever_it_claims() {
    let Some(site) = Site::new() else { return };
    let _control = start(&site, &[]);
    let (forged_identity, forged_route) =
        ("P-Asserted-Identity: <tel:0300000001>\n", format!("Route: <sip:police-tama@{POLICE_TAMA};lr>\n"));
    for (from, point, fields, office, flags) in [
        (SERVER, HACHIOJI, &*forged_route, POLICE_WARDS, "subscriber;mismatch"),
        (SERVER, SHINJUKU, "", POLICE_WARDS, "subscriber"),
        (LINE, SHINJUKU, forged_identity, POLICE_TAMA, "subscriber;mismatch"),
        (STRANGER, HACHIOJI, forged_identity, POLICE_TAMA, "value"),
    ] {
        let invite = &call(&site, from, Scenario::calls(FIXED, "110", point, fields), office)[0];
        assert_eq!(invite.get(Name::OwnLocation), Some(flags));
        let report = location(&site, invite);
        assert_eq!(
            (report.contains("mismatch=\"true\""), report.contains("見本 一号")),
            (flags.contains("mismatch"), from == SERVER)
        );
    }
}
