//! `run` sets its ports up, says what it can't mend, and `detach` puts them back.

use bluelight_bench::lab::Veth;
use bluelight_testkit::sip::{emergency, with_body};
use bluelight_testkit::wire::Link;
use bluelight_testkit::{Signal, eventually};

use crate::appliance::{Appliance, call};
use crate::hardware::{bulk, outcome};

fn settings(appliance: &Appliance) -> String {
    let ask = |program, arguments| appliance.lab.appliance.output(program, arguments).unwrap();
    // A virtual port's state is unknown until the kernel first looks.
    ask("ip", "link show").replace("state UNKNOWN", "state UP")
        + &ask("ethtool", "-k access")
        + &ask("ethtool", "-k core")
}

#[test]
fn ports_are_prepared_once_and_restored_even_after_a_kill() {
    let Some(mut appliance) = Appliance::idle(Veth::default(), "") else { return };
    appliance.lab.appliance.output("ethtool", "-K access rxvlan on rx-vlan-stag-hw-parse on").unwrap();
    // What the operator has set stays as it is.
    appliance.lab.appliance.ip("link set core promisc on mtu 1504").unwrap();
    let before = settings(&appliance);
    for _ in 0..2 {
        appliance.run();
        for port in ["access", "core"].map(|name| appliance.port(name)) {
            assert!(port.mtu == 1504 && port.is_promiscuous, "{port:?}");
            assert!(!port.offloads.iter().any(|name| name.starts_with("rx-vlan")), "{port:?}");
        }
        assert_eq!(appliance.metric(&["port_obstacle"]), 0);
        assert!(!appliance.daemon().log().contains("WARN"));
        assert_eq!(appliance.doctor().0, 0);
        appliance.daemon().signal(Signal::KILL);
    }
    appliance.detach();
    assert_eq!(settings(&appliance), before);
}

#[test]
fn an_mtu_that_the_operator_sets_meanwhile_outlasts_detach() {
    let Some(appliance) = Appliance::start("") else { return };
    appliance.lab.appliance.ip("link set core mtu 1600").unwrap();
    appliance.detach();
    assert_eq!([appliance.port("access").mtu, appliance.port("core").mtu], [1500, 1600]);
}

#[test]
fn full_size_frames_with_two_tags_cross_in_the_kernel_and_through_a_worker() {
    for mode in ["native", "generic"] {
        let Some(appliance) = Appliance::start(&format!("xdp_mode = '{mode}'")) else { return };
        appliance.widen_the_ends();
        let frame = Link::QinQ.frame(&bulk(1500).packet());
        assert_eq!([appliance.pass(&frame), appliance.pass_back(&frame)], [frame.clone(), frame]);

        let with_filling = |length| call(with_body(&emergency(mode), &"x".repeat(length)));
        let invite = (0..1500).map(with_filling).find(|ip| ip.packet().len() == 1500).unwrap();
        let marked = Link::QinQ.frame(&invite.marked(40).packet());
        assert_eq!(appliance.pass(&Link::QinQ.frame(&invite.packet())), marked);
    }
}

#[test]
fn a_change_behind_its_back_is_a_warning_a_metric_and_a_fault_until_it_is_mended() {
    let Some(appliance) = Appliance::start("") else { return };
    appliance.lab.appliance.output("ethtool", "-K core rxvlan on").unwrap();
    appliance.daemon().wait_for("core: the offload rx-vlan-hw-parse strips VLAN tags; mend it with `ethtool");
    assert_eq!(appliance.metric(&["port_obstacle", "vlan_stripping", "core"]), 1);
    let (status, report) = appliance.doctor();
    assert!(status == 1 && report.contains("FAULT    core"), "{report}");

    appliance.lab.appliance.output("ethtool", "-K core rxvlan off").unwrap();
    eventually("the obstacle to go", || appliance.metric(&["port_obstacle"]) == 0);
}

/// A macvlan has no native XDP, and no larger an MTU than the port below it.
#[test]
fn what_cannot_be_mended_and_a_fall_back_to_generic_xdp_are_explained() {
    let Some(mut appliance) = Appliance::idle(Veth::default(), "") else { return };
    for step in ["set core down", "set core name lower up", "add core up link lower type macvlan"] {
        appliance.lab.appliance.ip(&format!("link {step}")).unwrap();
    }

    // A start that fails leaves nothing behind.
    let before = settings(&appliance);
    assert_eq!(outcome(&mut appliance.command("run --access access --core core --xdp-mode native")).0, 1);
    assert_eq!(settings(&appliance), before);

    appliance.run();
    let log = appliance.daemon().log();
    for expected in [
        "core: cannot raise the MTU to 1504",
        "core: with MTU 1500, full-size frames with two VLAN tags are lost",
        "core refused native XDP (Underlying driver does not support XDP in native mode); native XDP needs",
    ] {
        assert!(log.contains(expected), "{expected}");
    }
    for parts in [&["generic_xdp"][..], &["port_obstacle", "mtu"]] {
        assert_eq!(appliance.metric(parts), 1, "{parts:?}");
    }
    let (status, report) = appliance.doctor();
    assert!(status == 1 && report.contains("FAULT    core        with MTU 1500"), "{report}");
    appliance.run();
    assert!(appliance.daemon().log().contains("that mode was attached before"));
}

#[test]
fn zero_copy_that_would_cut_frames_is_refused_before_a_port_is_touched() {
    let Some(appliance) = Appliance::idle(Veth { mtu: 9000, ..Veth::default() }, "") else { return };
    let before = settings(&appliance);
    let (status, text) =
        outcome(&mut appliance.command("run --access access --core core --copy-mode zero-copy"));
    assert!(status == 2 && text.contains("cut jumbo frames short: set `copy_mode`"), "{text}");
    assert_eq!(settings(&appliance), before);
}

#[test]
fn zero_copy_by_name_says_what_it_gives_up() {
    let Some(appliance) = Appliance::idle(Veth::default(), "copy_mode = 'zero-copy'") else { return };
    let (_, text) = outcome(&mut appliance.command("run --access access --core core"));
    assert!(text.contains("WARN core: in zero-copy mode, ") && text.contains("a page and a copy"), "{text}");
}
