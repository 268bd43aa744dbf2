//! The program in the kernel's test run: a frame in, an outcome and the frame's bytes out.
//!
//! No worker is alive here, so SIP fails open, and its mark shows what the program took it for.

#![allow(clippy::unwrap_used, clippy::panic)]

mod kernel {
    use std::net::SocketAddr;
    use std::num::{NonZeroU32, NonZeroU64};
    use std::sync::Arc;
    use std::time::Duration;

    use bluelight_classifier::wire::LinkType;
    use bluelight_classifier::{
        Capacity, Class, Engine, Flow, Frame, Memory, Observer, RuleSettings, Rules, Seen, Side, Transport,
        Watched, Watcher,
    };
    use bluelight_ebpf::{Outcome, Peer, Policy, Program, now};
    use bluelight_testkit::is_root;
    use bluelight_testkit::sip::{emergency, in_dialog, ordinary, request, with_body, with_header};
    use bluelight_testkit::wire::flags::ACK;
    use bluelight_testkit::wire::{Esp, Ip, Link, Tunnel, noise};
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    const V4: [&str; 2] = ["192.0.2.1:40000", "192.0.2.2:5060"];
    const V6: [&str; 2] = ["[2001:db8::1]:5060", "[2001:db8::2]:40000"];
    const HOUR: Duration = Duration::from_secs(3600);

    fn at(address: &str) -> SocketAddr {
        address.parse().unwrap()
    }

    /// With ECN set, which marking must keep.
    fn udp([from, to]: [&str; 2], payload: impl AsRef<[u8]>) -> Ip {
        Ip { traffic_class: 1, ..Ip::udp(at(from), at(to), payload) }
    }

    fn tcp([from, to]: [&str; 2], payload: impl AsRef<[u8]>) -> Ip {
        Ip::tcp(at(from), at(to), (1, 1), ACK, payload)
    }

    fn rules() -> Rules {
        Rules::new(&RuleSettings { countries: vec!["JP".parse().unwrap()], ..RuleSettings::default() })
    }

    fn program(policy: &Policy, core: Option<u32>) -> Program {
        let mut program = Program::load().unwrap();
        program.configure(&rules(), policy).unwrap();
        program.set_ports(1, core);
        program
    }

    fn run(program: &Program, frame: &[u8]) -> (Outcome, Vec<u8>) {
        let before = program.counters().unwrap();
        let result = program.test_run(frame, 1).unwrap();
        let after = program.counters().unwrap();
        let counted =
            |outcome: &Outcome| after.frames(Side::Access, *outcome) > before.frames(Side::Access, *outcome);
        let [outcome] = Outcome::ALL.into_iter().filter(counted).collect::<Vec<_>>()[..] else {
            panic!("not one outcome")
        };
        assert_eq!(result.action == 1, matches!(outcome, Outcome::PolicedLink | Outcome::PolicedSip));
        (outcome, result.frame)
    }

    #[test]
    fn each_frame_has_its_outcome_and_its_bytes() {
        if !is_root() {
            return;
        }
        let peer = Peer {
            network: "198.51.100.0/24".parse().unwrap(),
            encrypted_class: Some(Class::Emergency),
            weight: None,
        };
        let trunk = Peer {
            network: "198.51.100.9".parse().unwrap(),
            encrypted_class: None,
            weight: 5.try_into().ok(),
        };
        let program = program(&Policy { peers: vec![peer, trunk], ..Policy::default() }, Some(999));
        let watched_tcp = ["192.0.2.1:41000", V4[1]];
        let flow =
            Flow { source: at(watched_tcp[1]), destination: at(watched_tcp[0]), transport: Transport::Tcp };
        for watched in [
            Watched::Flow(flow),
            Watched::Media(at("[2001:db8::1]:4000")),
            Watched::Media(at("192.0.2.1:4000")),
        ] {
            program.shared().watch(watched, Class::Emergency, now() + HOUR);
        }
        program.shared().unwatch(Watched::Media(at("192.0.2.1:4000")));

        let invite = |uri| udp(V4, request("INVITE", uri, "c"));
        let (sip, other) = (Outcome::FailedOpen, Outcome::NotSip);
        let table = [
            ("a service URN", invite("urn:service:sos"), sip, Some(40)),
            ("a sub-service in capitals", invite("URN:SERVICE:SOS.FIRE"), sip, Some(40)),
            ("a responder", invite("urn:emergency:service:responder.ems"), sip, Some(40)),
            ("a URN in a SIP URI", invite("sip:urn:nena:service:sos@h"), sip, Some(40)),
            ("a number in a URN", invite("urn:service:911"), sip, Some(40)),
            ("null ESP", udp(V4, emergency("c")).in_esp(Esp::new(7, 1)), sip, Some(40)),
            ("the next call in that SPI", udp(V4, ordinary("d")).in_esp(Esp::new(7, 2)), sip, None),
            ("a keep-alive in that SPI", udp(V4, "\r\n\r\n").in_esp(Esp::new(7, 3)), sip, None),
            ("a keep-alive in another", udp(V4, "\r\n\r\n").in_esp(Esp::new(8, 1)), other, None),
            (
                "SIP behind IKE's marker",
                udp(V4, emergency("c")).in_esp(Esp::new(0, 1)).in_udp_4500(),
                other,
                None,
            ),
            ("112", invite("tel:112"), sip, Some(40)),
            ("a national number with a prefix", invite("sips:184-110@h"), sip, Some(40)),
            ("an international form", invite("sip:+81119;npdi@h"), sip, Some(40)),
            ("a text message over IPv6", udp(V6, request("MESSAGE", "sip:911@h", "c")), sip, Some(40)),
            ("extension headers", udp(V6, emergency("c")).with_extension_headers(), sip, Some(40)),
            ("a request line alone", udp(V4, "INVITE tel:112 SIP/2.0\r\n"), sip, Some(40)),
            ("a longer number", invite("tel:1120"), sip, None),
            ("a longer label", invite("urn:service:sos2"), sip, None),
            ("a test call", invite("urn:service:test.sos"), sip, None),
            ("another method", udp(V4, request("OPTIONS", "tel:112", "c")), sip, None),
            (
                "To, which only the worker reads",
                udp(V4, with_header(&ordinary("c"), "To: <tel:112>")),
                sip,
                None,
            ),
            ("an empty datagram", udp(V4, ""), sip, None),
            ("ordinary TCP", tcp(V4, ordinary("c")), sip, None),
            ("an emergency in TCP", tcp(V4, emergency("c")), sip, Some(40)),
            ("the same connection just after", tcp(V4, "more"), sip, Some(40)),
            ("a watched connection", tcp(watched_tcp, ""), sip, Some(40)),
            ("SIP on another port", udp([V4[0], "192.0.2.2:5080"], emergency("c")), other, None),
            (
                "watched media",
                udp(["[2001:db8::9]:6000", "[2001:db8::1]:4000"], [0x80; 172]),
                Outcome::Media,
                Some(46),
            ),
            (
                "the other way",
                udp(["[2001:db8::1]:4000", "[2001:db8::9]:6000"], [0x80; 172]),
                Outcome::Media,
                Some(46),
            ),
            ("media no longer watched", udp(["192.0.2.1:4000", "192.0.2.9:6000"], [0x80; 172]), other, None),
            ("a peer's TLS", tcp(["198.51.100.9:40000", "192.0.2.2:5061"], [0x17; 40]), other, Some(40)),
            (
                "IPsec to a peer",
                Ip { protocol: 50, ..udp([V4[0], "198.51.100.1:1"], [1; 40]) },
                other,
                Some(40),
            ),
            ("a peer's other traffic", tcp(["198.51.100.9:40000", "192.0.2.2:443"], [0x17; 40]), other, None),
            ("a stranger's TLS", tcp([V4[0], "192.0.2.2:5061"], [0x17; 40]), other, None),
        ];
        for (what, ip, outcome, dscp) in table {
            let expected = dscp.map_or(ip.clone(), |dscp| ip.marked(dscp));
            assert_eq!(run(&program, &ip.frame()), (outcome, expected.frame()), "{what}");
        }
        assert_eq!(run(&program, &[0xff; 60]), (other, vec![0xff; 60]));
    }

    #[test]
    fn tags_tunnels_and_fragments_hide_no_request_line() {
        if !is_root() {
            return;
        }
        let program = program(&Policy::default(), Some(999));
        for (link, tunnel, hosts) in Link::ALL.into_iter().flat_map(|link| {
            Tunnel::ALL.into_iter().flat_map(move |tunnel| [V4, V6].map(|hosts| (link, tunnel, hosts)))
        }) {
            let outer = tunnel.around(&udp(hosts, emergency("c")).packet(), hosts == V4);
            assert_eq!(
                run(&program, &link.frame(&outer.packet())),
                (Outcome::FailedOpen, link.frame(&outer.marked(40).packet())),
                "{link:?} {tunnel:?}"
            );
            let frame = link
                .frame(&tunnel.around(&udp(["192.0.2.1:53"; 2], "x".repeat(40)).packet(), false).packet());
            assert_eq!(run(&program, &frame), (Outcome::NotSip, frame.clone()), "{link:?} {tunnel:?}");
        }
        for hosts in [V4, V6] {
            for (id, message, dscp) in [(1, emergency("c"), 40), (2, ordinary("c"), 0)] {
                let ip = udp(hosts, with_body(&message, &"x".repeat(3000)));
                for (fragment, expected) in
                    ip.fragments(id, 1400).iter().zip(ip.marked(dscp).fragments(id, 1400))
                {
                    assert_eq!(
                        run(&program, &Link::Plain.frame(fragment)),
                        (Outcome::FailedOpen, Link::Plain.frame(&expected))
                    );
                }
            }
        }
    }

    #[test]
    fn every_fragment_of_media_and_of_a_peers_ipsec_stays_in_the_kernel_and_is_marked() {
        if !is_root() {
            return;
        }
        let (network, encrypted_class) = ("198.51.100.0/24".parse().unwrap(), Some(Class::Emergency));
        let peers = vec![Peer { network, encrypted_class, weight: None }];
        let program = program(&Policy { peers, ..Policy::default() }, Some(999));
        program.shared().watch(Watched::Media(at("192.0.2.1:4000")), Class::Emergency, now() + HOUR);
        for (hosts, outcome, dscp) in [
            (["198.51.100.1:4500", "192.0.2.2:4500"], Outcome::NotSip, 40),
            (["192.0.2.9:6000", "192.0.2.1:4000"], Outcome::Media, 46),
        ] {
            let ip = udp(hosts, [0x80; 3000]);
            for (fragment, expected) in ip.fragments(1, 1400).iter().zip(ip.marked(dscp).fragments(1, 1400)) {
                assert_eq!(
                    run(&program, &Link::Plain.frame(fragment)),
                    (outcome, Link::Plain.frame(&expected))
                );
            }
            // SIP with the same identification inherits nothing, even if its first fragment hides its ports.
            let [from, to] = hosts.map(|host| SocketAddr::new(at(host).ip(), 5060));
            for fragment in Ip::tcp(from, to, (1, 1), ACK, ordinary("c")).fragments(1, 8) {
                assert_eq!(run(&program, &Link::Plain.frame(&fragment)).0, Outcome::FailedOpen);
            }
        }
    }

    #[test]
    fn no_encrypted_packet_or_fragment_is_taken_for_sip() {
        if !is_root() {
            return;
        }
        let program = program(&Policy::default(), Some(999));
        for n in 0..20_000_u16 {
            let esp =
                Ip { protocol: 50, payload: noise(n.into(), 300), ..udp([V4, V6][usize::from(n % 2)], "") };
            for packet in
                esp.fragments(n, 160).into_iter().rev().chain([esp.packet(), esp.in_udp_4500().packet()])
            {
                program.test_run(&Link::Plain.frame(&packet), 1).unwrap();
            }
        }
        assert_eq!(program.counters().unwrap().frames(Side::Access, Outcome::NotSip), 80_000);
    }

    #[test]
    fn nothing_that_is_spared_policing_buys_one_sender_the_whole_link() {
        if !is_root() {
            return;
        }
        let (network, encrypted_class) = ("198.51.100.0/24".parse().unwrap(), Some(Class::Emergency));
        let peers = vec![Peer { network, encrypted_class, weight: None }];
        let program =
            program(&Policy { peers, link_rate: NonZeroU64::new(8000), ..Policy::default() }, Some(999));
        (4000..6000).for_each(|port| {
            program.shared().watch(
                Watched::Media(([192, 0, 2, 1], port).into()),
                Class::Emergency,
                now() + HOUR,
            )
        });
        program.shared().alive_until(Side::Access, 0, now() + HOUR);
        let kinds: [fn(u16) -> Vec<u8>; 4] = [
            |n| udp(["192.0.2.1:4000", &format!("192.0.2.9:{}", 6000 + n)], [0x80; 1400]).frame(),
            |n| udp([&format!("192.0.2.1:{}", 4000 + n), "192.0.2.9:6000"], [0x80; 1400]).frame(),
            |n| tcp([&format!("192.0.2.7:{}", 4000 + n), "198.51.100.1:5061"], [0x17; 1400]).frame(),
            |_| vec![0xff; 1400],
        ];
        for (index, kind) in kinds.into_iter().enumerate() {
            let frames: Vec<_> = (0..2000).map(kind).collect();
            let dropped = frames.iter().filter(|frame| program.test_run(frame, 1).unwrap().action == 1);
            assert!(dropped.count() > 0, "kind {index}");
        }
    }

    #[test]
    fn policing_spares_emergencies_and_stops_with_the_heartbeat() {
        if !is_root() {
            return;
        }
        // One frame takes a second of either limit, so the test's own pace doesn't matter.
        let policy =
            Policy { limit: NonZeroU32::new(1), link_rate: NonZeroU64::new(8000), ..Policy::default() };
        let program = program(&policy, None);
        program.shared().watch(Watched::Media(at("192.0.2.1:4000")), Class::Emergency, now() + HOUR);
        program.shared().alive_until(Side::Access, 0, now() + HOUR);
        let bulk = udp([V4[0], "192.0.2.2:9"], [0; 1400]);
        for (ip, outcome) in [
            (bulk.clone(), Outcome::NotSip),
            (bulk.clone(), Outcome::PolicedLink),
            (udp(["192.0.2.1:4000", "192.0.2.9:6000"], [0x80; 172]), Outcome::Media),
            (udp(V4, ordinary("a")), Outcome::ToHost),
            (udp(V4, ordinary("b")), Outcome::PolicedSip),
            (udp(V4, in_dialog("BYE", "a")), Outcome::ToHost),
            (udp(V4, emergency("c")), Outcome::ToHost),
        ] {
            assert_eq!(run(&program, &ip.frame()).0, outcome);
        }
        program.shared().alive_until(Side::Access, 0, Duration::ZERO);
        assert_eq!(run(&program, &bulk.frame()).0, Outcome::NotSip);
        assert_eq!(run(&program, &udp(V4, ordinary("d")).frame()).0, Outcome::FailedOpen);
    }

    #[test]
    fn whatever_the_program_calls_an_emergency_the_classifier_does_too() {
        struct Emergencies(u32);
        impl Observer for Emergencies {
            fn message(&mut self, seen: &Seen) {
                self.0 += u32::from(seen.verdict.class == Class::Emergency);
            }
        }
        if !is_root() {
            return;
        }
        let (program, rules, memory) = (
            program(&Policy::default(), Some(999)),
            Arc::new(rules()),
            Arc::new(Memory::new(&Capacity::SMALL)),
        );
        let line = "(?i:invite|message|options) ((?i:sips?:|tel:)?(?i:urn:service:sos|urn:nena:service:responder|urn:service:test|sos)\
                    |(?i:sips?:|tel:)-?(112|9-1-1|\\+81110|184119|11|999))([-0-9a.%;@:? ]{1,2}|@h)? (SIP/2.0|x)\r?\n";
        let carriage =
            (select(&Link::ALL[..]), prop::option::of(select(&Tunnel::ALL[..])), select(vec![V4, V6]));
        let damage = prop::option::weighted(0.5, (any::<Index>(), any::<u8>()));
        let marked = std::cell::Cell::new(0);
        let config = Config {
            cases: 6000,
            rng_seed: RngSeed::Fixed(3),
            failure_persistence: None,
            ..Config::default()
        };
        let engine = std::cell::RefCell::new(Engine::new(rules, memory));
        let outcome = TestRunner::new(config).run(
            &(line, carriage, damage),
            |(line, (link, tunnel, hosts), damage)| {
                let packet = udp(hosts, format!("{line}\r\n")).packet();
                let mut frame = link
                    .frame(&tunnel.map_or(packet.clone(), |tunnel| tunnel.around(&packet, false).packet()));
                if let Some((at, byte)) = damage {
                    *at.get_mut(&mut frame) = byte;
                }
                let is_marked = program.test_run(&frame, 1).unwrap().frame != frame;
                let (mut found, mut engine) = (Emergencies(0), engine.borrow_mut());
                engine.read(
                    Frame { id: 0, side: Side::Access, link: LinkType::Ethernet, bytes: &frame },
                    HOUR,
                    &mut found,
                );
                engine.finish(HOUR, &mut found);
                marked.set(marked.get() + u32::from(is_marked));
                prop_assert!(!is_marked || found.0 == 1 || is_fragment(&frame));
                Ok(())
            },
        );
        outcome.unwrap();
        assert!(marked.get() > 300, "only {} cases were marked", marked.get());
    }

    /// Damage can make a frame a fragment, which the classifier judges only with the rest of its datagram.
    fn is_fragment(frame: &[u8]) -> bool {
        use bluelight_classifier::wire::{Content, Packet};
        Packet::parse(LinkType::Ethernet, frame)
            .is_some_and(|packet| matches!(packet.content, Content::Fragment(_)))
    }
}
