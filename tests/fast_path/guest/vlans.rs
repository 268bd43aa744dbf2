//! Linux's own VLAN devices, on either side of the appliance and as its ports.

use bluelight_bench::lab::{Namespace, Veth};
use bluelight_testkit::sip::emergency;
use bluelight_testkit::wire::Link;

use crate::appliance::{Appliance, call};
use crate::router::{LINK_MARKS, NO_DSCP, SENT, survivors};

fn add_vlan(host: &Namespace, name: &str, below: &str, tag: &str) {
    host.ip(&format!("link add {name} up link {below} mtu 1500 type vlan {tag}")).unwrap();
}

#[test]
#[ignore = "it runs in the guest"]
fn full_size_packets_cross_between_vlan_devices_with_one_tag_and_two() {
    let appliance = Appliance::start("").unwrap();
    appliance.widen_the_ends();
    for (host, number) in [(&appliance.lab.callers, 1), (&appliance.lab.servers, 2)] {
        // A veth would pass the outer tag beside the frame, and not in it.
        host.output("ethtool", "-K eth0 tx-vlan-stag-hw-insert off").unwrap();
        add_vlan(host, "outer", "eth0", "protocol 802.1ad id 9");
        add_vlan(host, "inner", "outer", "id 7");
        host.ip(&format!("address add 203.0.113.{number}/30 dev outer")).unwrap();
        host.ip(&format!("address add 203.0.113.{}/30 dev inner", 4 + number)).unwrap();
    }
    for address in ["203.0.113.2", "203.0.113.6"] {
        appliance.lab.callers.output("ping", &format!("-c 1 -w 20 -s 1472 {address}")).unwrap();
    }
    assert_eq!(appliance.metric(&["redirect_failures"]), 0);
}

#[test]
#[ignore = "it runs in the guest"]
fn vlan_devices_can_be_the_ports_in_generic_mode() {
    let mut appliance = Appliance::idle(Veth::default(), "").unwrap();
    add_vlan(&appliance.lab.appliance, "near", "access", "id 7");
    add_vlan(&appliance.lab.appliance, "far", "core", "id 7");
    appliance.run_with("--access near --core far");
    assert_eq!(appliance.metric(&["generic_xdp"]), 1);
    for (ip, dscp) in [(call(emergency("c")), 40), (crate::hardware::bulk(1500), 0)] {
        let [sent, expected] = [0, dscp].map(|dscp| Link::Vlan.frame(&ip.marked(dscp).packet()));
        assert_eq!(appliance.pass(&sent), expected);
    }
}

#[test]
#[ignore = "it runs in the guest"]
fn emergency_signalling_and_media_survive_a_congested_link_by_their_vlan_priority_alone() {
    assert_eq!(survivors(&format!("{LINK_MARKS}{NO_DSCP}"), Link::Vlan, "pcp"), Some([SENT; 2]));
    assert!(survivors(NO_DSCP, Link::Vlan, "pcp").unwrap().iter().all(|&count| count < SENT));
}
