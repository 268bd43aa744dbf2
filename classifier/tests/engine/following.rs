//! The later messages of a call share its class, and strangers gain nothing.

use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::Class::{Callback, Emergency, Normal};
use bluelight_classifier::{Capacity, Engine, Memory, Rank, Reason, Rules, Side};
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, request, response, with_header};

use crate::rig::{CALLER, Rig, SERVER, settings};

const STRANGER: &str = "192.0.2.66:5060";

#[test]
fn a_whole_call_shares_its_class_and_service() {
    let mut rig = Rig::new();
    rig.udp(CALLER, SERVER, &request("INVITE", "urn:service:sos.fire", "c"));
    for (from, to, message, seconds) in [
        (SERVER, CALLER, response(180, "INVITE", "c"), 600),
        (CALLER, SERVER, request("CANCEL", "sip:callee@example.net", "c"), 0),
        (SERVER, CALLER, response(200, "INVITE", "c"), 0),
        ("192.0.2.1:40000", SERVER, in_dialog("ACK", "c"), 4 * 3600),
        (SERVER, CALLER, in_dialog("INVITE", "c"), 0),
        (CALLER, SERVER, response(488, "INVITE", "c"), 3600),
        (CALLER, SERVER, in_dialog("BYE", "c"), 20),
        (SERVER, CALLER, response(200, "BYE", "c"), 40),
    ] {
        let verdict = rig.udp(from, to, &message).verdict;
        assert_eq!((verdict.class, verdict.reason), (Emergency, Reason::SameCall), "{message}");
        assert_eq!(verdict.service.unwrap().path(), "sos.fire");
        rig.wait(seconds);
    }
    assert_eq!(rig.class(CALLER, SERVER, &in_dialog("BYE", "c")), Normal);
}

#[test]
fn a_stranger_with_the_call_id_gains_nothing_and_ends_nothing() {
    let mut rig = Rig::new();
    rig.udp(CALLER, SERVER, &emergency("c"));
    rig.udp(SERVER, CALLER, &response(200, "INVITE", "c"));
    for message in [
        in_dialog("BYE", "c"),
        ordinary("c"),
        response(486, "INVITE", "c"),
        request("CANCEL", "urn:service:sos", "c"),
    ] {
        assert_eq!([SERVER, CALLER].map(|to| rig.class(STRANGER, to, &message)), [Normal; 2], "{message}");
    }
    assert_eq!(rig.class(SERVER, STRANGER, &response(481, "BYE", "c")), Normal);
    rig.udp(STRANGER, SERVER, &emergency("c"));
    rig.udp(STRANGER, SERVER, &in_dialog("BYE", "c"));
    rig.wait(100);
    assert_eq!(rig.class(CALLER, SERVER, &in_dialog("BYE", "c")), Emergency);
}

#[test]
fn the_host_in_the_answers_contact_may_speak() {
    let mut rig = Rig::new();
    rig.udp(CALLER, SERVER, &emergency("c"));
    rig.udp(
        SERVER,
        CALLER,
        &with_header(&response(200, "INVITE", "c"), "Contact: <sip:centre@192.0.2.9:5070>"),
    );
    assert_eq!(rig.class(CALLER, "192.0.2.9:5070", &in_dialog("ACK", "c")), Emergency);
    assert_eq!(rig.class("192.0.2.9:5070", CALLER, &in_dialog("BYE", "c")), Emergency);
}

#[test]
fn a_call_id_that_is_used_again_is_judged_afresh() {
    let mut rig = Rig::new();
    rig.udp(CALLER, SERVER, &emergency("c"));
    rig.udp(SERVER, CALLER, &response(486, "INVITE", "c"));
    assert_eq!(rig.class(CALLER, SERVER, &in_dialog("ACK", "c")), Emergency);
    assert_eq!(rig.class(CALLER, SERVER, &ordinary("c")), Normal);
    assert_eq!(rig.class(SERVER, CALLER, &response(100, "INVITE", "c")), Normal);

    let register = request("REGISTER", "sip:example.net", "r");
    assert_eq!(rig.class(CALLER, SERVER, &with_header(&register, "Contact: <sip:a@h;sos>")), Emergency);
    assert_eq!(rig.class(SERVER, CALLER, &response(200, "REGISTER", "r")), Emergency);
    assert_eq!(rig.class(CALLER, SERVER, &register), Normal);
}

#[test]
fn a_call_back_stays_one_though_its_requests_carry_esnet() {
    let mut rig = Rig::with(Arc::new(Rules::new(&settings("", "192.0.2.2"))), &Capacity::SMALL);
    assert_eq!(rig.class(SERVER, CALLER, &with_header(&ordinary("c"), "Priority: psap-callback")), Callback);
    assert_eq!(rig.class(CALLER, SERVER, &response(200, "INVITE", "c")), Callback);
    assert_eq!(
        rig.class(SERVER, CALLER, &with_header(&in_dialog("BYE", "c"), "Resource-Priority: esnet.0")),
        Callback
    );
}

#[test]
fn a_call_back_window_is_for_one_caller_from_one_centre_for_a_time() {
    let mut rig = Rig::new();
    rig.engine.open_callback_window(
        b"+81312345678",
        "192.0.2.2".parse().unwrap(),
        rig.now + Duration::from_secs(60),
    );
    let call = |number: &str, call_id: &str| request("INVITE", &format!("sip:{number}@example.net"), call_id);
    assert_eq!(rig.udp(SERVER, CALLER, &call("03-1234-5678", "a")).verdict.reason, Reason::CallbackWindow);
    assert_eq!(rig.class(CALLER, SERVER, &response(200, "INVITE", "a")), Callback);
    assert_eq!(rig.class(SERVER, CALLER, &call("0312345679", "b")), Normal);
    assert_eq!(rig.class(STRANGER, CALLER, &call("0312345678", "c")), Normal);
    rig.wait(61);
    assert_eq!(rig.class(SERVER, CALLER, &call("0312345678", "d")), Normal);
}

#[test]
fn an_ordinary_call_is_established_only_once_the_servers_have_spoken() {
    let mut rig = Rig::new();
    let mut rank = |side, from, to, message: String| rig.udp_on(side, from, to, &message).rank;
    assert_eq!(rank(Side::Access, CALLER, SERVER, ordinary("c")), Rank::New);
    assert_eq!(rank(Side::Access, CALLER, SERVER, response(200, "INVITE", "c")), Rank::Unproven);
    assert_eq!(rank(Side::Access, CALLER, SERVER, in_dialog("BYE", "c")), Rank::Unproven);
    rank(Side::Core, SERVER, CALLER, response(200, "INVITE", "c"));
    assert_eq!(rank(Side::Access, STRANGER, SERVER, in_dialog("BYE", "c")), Rank::Unproven);
    rig.wait(3600);
    assert_eq!(rig.udp_on(Side::Access, CALLER, SERVER, &in_dialog("BYE", "c")).rank, Rank::Established);
    rig.wait(33);
    assert_eq!(rig.udp_on(Side::Access, CALLER, SERVER, &in_dialog("BYE", "c")).rank, Rank::Unproven);
}

#[test]
fn answered_calls_carry_over_to_a_new_engine() {
    let (memory, mut rig) = (Arc::new(Memory::new(&Capacity::SMALL)), Rig::new());
    rig.engine = Engine::new(Arc::default(), Arc::clone(&memory));
    rig.udp(CALLER, SERVER, &emergency("c"));
    rig.udp(SERVER, CALLER, &response(200, "INVITE", "c"));
    let mut restored = Memory::new(&Capacity::SMALL);
    restored.restore(&Rules::default(), memory.snapshot());
    rig.engine = Engine::new(Arc::default(), Arc::new(restored));
    assert_eq!(rig.class(STRANGER, CALLER, &in_dialog("BYE", "c")), Normal);
    assert_eq!(rig.class(SERVER, CALLER, &in_dialog("BYE", "c")), Emergency);
}

#[test]
fn every_host_that_the_caller_has_tried_may_speak() {
    let mut rig = Rig::new();
    rig.udp(CALLER, SERVER, &emergency("c"));
    rig.udp(CALLER, "192.0.2.3:5060", &emergency("c"));
    assert_eq!(rig.class("192.0.2.3:5060", CALLER, &response(200, "INVITE", "c")), Emergency);
    assert_eq!(rig.class(SERVER, CALLER, &response(503, "INVITE", "c")), Emergency);
}

#[test]
fn with_both_hops_of_a_proxy_in_sight_the_centre_may_still_speak_to_the_caller() {
    let (mut rig, centre) = (Rig::new(), "192.0.2.9:5060");
    let answer = with_header(&response(200, "INVITE", "c"), "Contact: <sip:centre@192.0.2.9>");
    rig.udp(CALLER, SERVER, &emergency("c"));
    rig.udp(SERVER, centre, &emergency("c"));
    rig.udp(centre, SERVER, &answer);
    rig.udp(SERVER, CALLER, &answer);
    assert_eq!(rig.class(centre, CALLER, &in_dialog("BYE", "c")), Emergency);
}

#[test]
fn a_refusal_of_another_attempt_or_branch_ends_no_call_but_a_bye_does() {
    let (challenge, second) =
        (response(407, "INVITE", "c"), |text: String| text.replace("CSeq: 1", "CSeq: 2"));
    let mut rig = Rig::new();
    rig.udp(CALLER, SERVER, &emergency("c"));
    rig.udp(SERVER, CALLER, &challenge);
    rig.udp(CALLER, SERVER, &second(emergency("c")));
    rig.udp(SERVER, CALLER, &challenge);
    rig.wait(100);
    assert_eq!(rig.class(SERVER, CALLER, &second(response(486, "INVITE", "c"))), Emergency);
    rig.udp(SERVER, CALLER, &second(response(200, "INVITE", "c")));
    rig.wait(100);
    assert_eq!(rig.class(SERVER, CALLER, &in_dialog("BYE", "c")), Emergency);
    rig.udp(SERVER, CALLER, &second(response(200, "INVITE", "c")));
    rig.wait(100);
    assert_eq!(rig.class(SERVER, CALLER, &in_dialog("BYE", "c")), Normal);
}

#[test]
fn the_to_of_a_re_invite_changes_neither_class_nor_service() {
    let re_invite = with_header(&in_dialog("INVITE", "c"), "To: <sip:112@example.net>;tag=2");
    let mut rig = Rig::with(Arc::new(Rules::new(&settings("", "192.0.2.2"))), &Capacity::SMALL);
    rig.udp(SERVER, CALLER, &with_header(&ordinary("c"), "Priority: psap-callback"));
    assert_eq!(rig.class(CALLER, SERVER, &re_invite), Callback);

    let mut rig = Rig::new();
    rig.udp(CALLER, SERVER, &request("INVITE", "urn:service:sos.fire", "c"));
    assert_eq!(rig.udp(CALLER, SERVER, &re_invite).verdict.service.unwrap().path(), "sos.fire");
}

/// The called phone's re-INVITEs, in a call that came from 112.
fn re_invites_to_112() -> [String; 2] {
    let to = "To: <sip:112@example.net>;tag=2";
    [in_dialog("INVITE", "c"), request("INVITE", "sip:112@192.0.2.2", "c")].map(|it| with_header(&it, to))
}

#[test]
fn a_re_invite_makes_no_emergency_of_an_ordinary_call_from_an_emergency_number() {
    for [access, core] in [[Side::Access, Side::Core], [Side::Unknown; 2]] {
        let mut rig = Rig::new();
        rig.udp_on(core, SERVER, CALLER, &with_header(&ordinary("c"), "From: <sip:112@example.net>;tag=2"));
        rig.udp_on(access, CALLER, SERVER, &response(200, "INVITE", "c"));
        rig.wait(600);
        rig.udp_on(core, SERVER, CALLER, &in_dialog("INVITE", "c"));
        for re_invite in re_invites_to_112() {
            let found = rig.udp_on(access, CALLER, SERVER, &re_invite);
            assert_eq!((found.verdict.class, found.rank), (Normal, Rank::Established), "{re_invite}");
        }
        assert_eq!(
            rig.udp_on(access, CALLER, SERVER, &request("INVITE", "tel:112", "c")).verdict.class,
            Emergency
        );
    }
}

#[test]
fn a_re_invite_to_an_emergency_number_is_an_emergency_if_its_call_began_unseen() {
    for [access, core] in [[Side::Access, Side::Core], [Side::Unknown; 2]] {
        for (method, re_invite) in ["INVITE", "INFO"].into_iter().zip(re_invites_to_112()) {
            let mut rig = Rig::new();
            rig.udp_on(core, SERVER, CALLER, &in_dialog(method, "c"));
            rig.udp_on(access, CALLER, SERVER, &response(200, method, "c"));
            assert_eq!(rig.udp_on(access, CALLER, SERVER, &re_invite).verdict.class, Emergency, "{method}");
        }
    }
}

#[test]
fn a_call_back_in_its_window_stays_one_with_the_emergency_calls_identifiers_and_in_re_invites() {
    let mut rig = Rig::with(Arc::new(Rules::new(&settings("", "192.0.2.2"))), &Capacity::SMALL);
    rig.engine.open_callback_window(
        b"callee",
        "192.0.2.2".parse().unwrap(),
        rig.now + Duration::from_secs(60),
    );
    let invite =
        with_header(&ordinary("c"), "Call-Info: <urn:emergency:uid:callid:1:a>;purpose=emergency-CallId");
    assert_eq!(rig.class(SERVER, CALLER, &invite), Callback);
    assert_eq!(re_invites_to_112().map(|it| rig.class(CALLER, SERVER, &it)), [Callback; 2]);
}
