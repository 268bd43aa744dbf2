//! A frame that the program forwards and the kernel then loses is counted.

use bluelight_testkit::eventually;

use crate::appliance::{Appliance, arrived};
use crate::hardware::bulk;

fn send(appliance: &Appliance, count: usize, length: usize) {
    (0..count).for_each(|_| appliance.send(&bulk(length)));
}

#[track_caller]
fn await_failures(appliance: &Appliance, reason: &str, least: u64) -> u64 {
    let failures = || appliance.metric(&["redirect_failures", "access", reason]);
    eventually(reason, || failures() >= least);
    failures()
}

#[test]
fn failed_redirects_are_counted_by_reason_and_only_for_our_own_ports() {
    for mode in ["native", "generic"] {
        let Some(appliance) = Appliance::start(&format!("xdp_mode = '{mode}'")) else { return };
        // Its ports have the same indices, in another namespace.
        let bystander = Appliance::start("").unwrap();
        assert_eq!(appliance.metric(&["redirects_traced"]), 1);

        appliance.lab.appliance.ip("link set core mtu 1000").unwrap();
        send(&appliance, 7, 1400);
        send(&appliance, 5, 900);
        assert_eq!(await_failures(&appliance, "too_big", 7), 7);
        assert_eq!(arrived(&appliance.servers).into_values().sum::<usize>(), 5);

        appliance.lab.appliance.ip("link set core down").unwrap();
        send(&appliance, 11, 900);
        await_failures(&appliance, "port_down", 11);
        assert_eq!(bystander.metric(&["redirect_failures"]), 0);
    }
}

#[test]
fn frames_that_the_other_ports_driver_refuses_are_counted_there_too() {
    let Some(appliance) = Appliance::start("") else { return };
    // A veth refuses what is too long for its peer, as a card refuses what its ring has no room for.
    appliance.lab.servers.ip("link set eth0 mtu 1280").unwrap();
    send(&appliance, 9, 1400);
    assert_eq!(await_failures(&appliance, "transmit_full", 9), 9);
    assert_eq!(appliance.metric(&["port_drops", "core", "transmit"]), 9);
}
