//! The control process takes emergency calls while it can, and loses none when it can't.

use std::net::UdpSocket;
use std::time::Duration;

use bluelight_bench::lab::{CENTRE, Veth};
use bluelight_testkit::sip::emergency;
use bluelight_testkit::wire::Link;
use bluelight_testkit::{Daemon, Signal, eventually};

use crate::appliance::{AREA, Appliance, CONTROL_HTTP, answer, call, next};

fn start(mode: &str) -> Option<(Appliance, Daemon, UdpSocket)> {
    let mut appliance = Appliance::idle(
        Veth::default(),
        &format!("control = 'control.sock'\nhandoff = '{mode}'\nboundaries = ['area.geojson']"),
    )?;
    std::fs::write(appliance.folder.path().join("area.geojson"), AREA).unwrap();
    let centre = appliance.lab.centres.udp((CENTRE.v4, 5060)).unwrap();
    centre.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    // Either may start first.
    appliance.run();
    let control = appliance.control();
    eventually("the hand-off", || appliance.metric(&["control_up"]) == 1);
    Some((appliance, control, centre))
}

fn assert_diverted(appliance: &Appliance, centre: &UdpSocket, call_id: &str) {
    eventually("the hand-off", || appliance.metric(&["control_up"]) == 1);
    appliance.callers.send(&Link::Vlan.frame(&call(emergency(call_id)).packet())).unwrap();
    let mut buffer = [0; 4000];
    eventually("the centre's INVITE", || {
        let (length, relay) = centre.recv_from(&mut buffer).unwrap();
        let invite = String::from_utf8_lossy(&buffer[..length]);
        assert!(!invite.contains("Call-ID: wire"), "a call that went on the wire was routed too");
        let (_, fields) = invite.split_once('\n').unwrap();
        // A centre that said nothing would have the call handed back.
        centre.send_to(format!("SIP/2.0 100 Trying\r\n{fields}").as_bytes(), relay).unwrap();
        invite.contains(&format!("Call-ID: {call_id}\r\n"))
    });
    // The answer comes from the address that was called, on the caller's VLAN, marked.
    let frame = next(&appliance.callers);
    let expected = Link::Vlan.frame(&answer(&frame[46..]).marked(40).packet());
    assert!(
        frame[46..].starts_with(b"SIP/2.0 100 ")
            && frame[12..22] == expected[12..22]
            && frame[30..] == expected[30..]
    );
}

#[test]
fn with_the_control_process_frozen_or_dead_calls_go_on_marked_and_it_reconnects() {
    let Some((appliance, control, centre)) = start("divert") else { return };
    assert_diverted(&appliance, &centre, "first");

    // The first is sent before the fast path can know.
    control.signal(Signal::STOP);
    for call_id in ["wire-1", "wire-2"] {
        assert_eq!(appliance.mark_of(&call(emergency(call_id))), 40);
    }
    control.signal(Signal::CONT);
    assert_diverted(&appliance, &centre, "thawed");

    drop(control);
    assert_eq!(appliance.mark_of(&call(emergency("wire-3"))), 40);
    let _control = appliance.control();
    assert_diverted(&appliance, &centre, "restarted");
    appliance.settle();
}

#[test]
fn a_call_that_no_centre_takes_reaches_its_own_server_marked() {
    let Some((appliance, _control, centre)) = start("divert") else { return };
    drop(centre);
    let invite = call(emergency("unwanted"));
    appliance.send(&invite);
    let frame = next(&appliance.servers);
    assert_eq!((frame[15] >> 2, &frame[..12]), (40, &invite.frame()[..12]));
    assert!(String::from_utf8_lossy(&frame[42..]).contains("Call-ID: unwanted\r\n"));
    assert_eq!(appliance.metric_at(CONTROL_HTTP, &["handoff_messages_total", "taken"]), 1);
}

#[test]
fn observed_calls_stay_on_the_wire() {
    let Some((appliance, _control, centre)) = start("observe") else { return };
    assert_eq!(appliance.mark_of(&call(emergency("wire"))), 40);
    eventually("the control process to have seen it", || {
        appliance.metric_at(CONTROL_HTTP, &["handoff_messages_total", "observed"]) == 1
    });
    centre.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    let mut buffer = [0; 4000];
    assert!(centre.recv(&mut buffer).is_err() || !buffer.starts_with(b"INVITE"));
}
