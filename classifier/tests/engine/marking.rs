//! Marking changes the DSCP and the checksums, and nothing else.

use bluelight_classifier::wire::{Dscp, LinkType, Marker};
use bluelight_testkit::wire::{Ip, Link, Tunnel};
use proptest::prelude::*;
use proptest::sample::select;

use crate::rig::{at, seeded};

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn a_marked_frame_is_the_frame_as_it_would_have_been_built_marked(
        (ipv6, traffic_class, payload) in any::<(bool, u8, Vec<u8>)>(),
        tunnels in prop::collection::vec((select(&Tunnel::ALL[..]), any::<(bool, u8)>()), 0..4),
        link in select(&Link::ALL[..]),
        dscp in 0..64_u8,
    ) {
        let hosts = if ipv6 { ["[2001:db8::1]:5060", "[2001:db8::2]:5060"] } else { ["192.0.2.1:5060", "192.0.2.2:5060"] };
        let build = |mark: &dyn Fn(Ip) -> Ip| {
            let inner = mark(Ip { traffic_class, ..Ip::udp(at(hosts[0]), at(hosts[1]), &payload) });
            let wrap = |ip: Ip, &(tunnel, (ipv6, traffic_class)): &(Tunnel, _)| mark(Ip { traffic_class, ..tunnel.around(&ip.packet(), ipv6) });
            link.frame(&tunnels.iter().fold(inner, wrap).packet())
        };
        let mut frame = build(&|ip| ip);
        Marker(Dscp::try_from(i64::from(dscp)).unwrap()).mark(LinkType::Ethernet, &mut frame);
        prop_assert_eq!(frame, build(&|ip| ip.marked(dscp)));
    }
}
