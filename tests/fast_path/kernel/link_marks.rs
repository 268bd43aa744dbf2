//! VLAN priority and MPLS traffic class, and a router's queues that go by them.

use std::thread;
use std::time::Duration;

use bluelight_testkit::Signal;
use bluelight_testkit::sip::{emergency, ordinary};
use bluelight_testkit::wire::{Ip, Link};

use crate::appliance::{Appliance, call};
use crate::hardware::{bulk, outcome};
use crate::router::{LINK_MARKS, NO_DSCP, SENT, place_a_call, rtp, survivors};

/// Two tags and two labels, which came with priority 1 and traffic class 2.
fn tagged(ip: &Ip, (priority, class): (u8, u8)) -> Vec<u8> {
    let (tag, label) = (priority << 5 | 0x10, class << 1 | 0x70);
    let headers = [0x88, 0xa8, tag, 9, 0x81, 0, tag, 7, 0x88, 0x47, 1, 2, label, 64, 3, 4, label | 1, 64];
    [&ip.frame()[..12], &headers, &ip.packet()].concat()
}

#[track_caller]
fn assert_marks(appliance: &Appliance, ip: &Ip, dscp: u8, marks: (u8, u8)) {
    assert_eq!(appliance.pass(&tagged(ip, (1, 2))), tagged(&ip.marked(dscp), marks));
}

#[test]
fn tags_and_labels_are_marked_by_class_only_when_asked_and_also_when_failed_open() {
    let Some(mut appliance) = Appliance::start("") else { return };
    place_a_call(&appliance);
    assert_marks(&appliance, &call(emergency("unasked")), 40, (1, 2));
    assert_marks(&appliance, &rtp(0), 46, (1, 2));

    appliance.configure(
        "[pcp]\nemergency = 4\nmedia = 5\nnormal = 0\n[mpls_tc]\nemergency = 7\n[dscp]\nmedia = 'keep'",
    );
    appliance.daemon().signal(Signal::HUP);
    appliance.daemon().wait_for("reloaded");
    assert_marks(&appliance, &call(ordinary("o")), 0, (0, 2));
    for state in ["serving", "dead"] {
        assert_marks(&appliance, &call(emergency(state)), 40, (4, 7));
        assert_marks(&appliance, &rtp(1), 0, (5, 2));
        assert_marks(&appliance, &bulk(100), 0, (1, 2));
        assert_eq!(appliance.mark_of(&call(emergency(&format!("untagged-{state}")))), 40);
        appliance.daemon = None;
        thread::sleep(Duration::from_millis(200));
    }

    // The program is kept, but not the marks that the new configuration lacks.
    appliance.configure("");
    appliance.run();
    assert_marks(&appliance, &rtp(2), 46, (1, 2));

    appliance.configure("[pcp]\nmedia = 8");
    let (status, text) = outcome(&mut appliance.command("run --access access --core core"));
    assert!(status == 2 && text.contains("line 2: 8 is not a priority or traffic class"), "{text}");
}

#[test]
fn emergency_signalling_and_media_survive_a_routers_congested_link_by_their_marks_alone() {
    let labels_only = format!("{LINK_MARKS}{NO_DSCP}");
    for (marked, link, mark) in [("", Link::Plain, "dscp"), (&*labels_only, Link::Mpls, "mpls")] {
        let Some(with_marks) = survivors(marked, link, mark) else { return };
        assert_eq!(with_marks, [SENT; 2], "{mark}");
        let without = survivors(NO_DSCP, link, mark).unwrap();
        assert!(without.iter().all(|&count| count < SENT), "{mark}: {without:?}");
    }
}
