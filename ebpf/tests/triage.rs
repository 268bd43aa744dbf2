//! Triage and shedding in the kernel's test run. With the budget spent, the program drops exactly what it takes
//! for an ordinary new request.

#![allow(clippy::unwrap_used, clippy::panic)]

mod kernel {
    use std::cell::{Cell, RefCell};
    use std::net::SocketAddr;
    use std::num::NonZeroU32;
    use std::sync::Arc;
    use std::time::Duration;

    use bluelight_classifier::admission::Priority;
    use bluelight_classifier::dial::LocalDialling;
    use bluelight_classifier::triage::{call_digest, user_digest};
    use bluelight_classifier::wire::LinkType;
    use bluelight_classifier::{
        Capacity, Class, Engine, Frame, Memory, Observer, Rank, RuleSettings, Rules, Seen, Side, Watcher,
        Watchlist,
    };
    use bluelight_ebpf::{Loss, Peer, Policy, Program, Ring, Shared, now};
    use bluelight_testkit::is_root;
    use bluelight_testkit::sip::{emergency, in_dialog, ordinary, request, response, with_header};
    use bluelight_testkit::wire::{Ip, Link, Tunnel};
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    const HOUR: Duration = Duration::from_secs(3600);
    const SERVER: &str = "192.0.2.2:5060";
    const STRANGER: &str = "198.18.0.1:5060";
    /// Trusted, and a centre that may call back.
    const TRUNK: &str = "198.18.0.2:5060";

    fn at(address: &str) -> SocketAddr {
        address.parse().unwrap()
    }

    fn udp(from: &str, message: impl AsRef<[u8]>) -> Ip {
        Ip::udp(at(from), at(SERVER), message)
    }

    fn rules() -> Rules {
        let sos = "urn:service:sos".parse().unwrap();
        let dialling = LocalDialling {
            numbers: [
                ("*55".parse().unwrap(), sos),
                ("933".parse().unwrap(), "urn:service:test.sos".parse().unwrap()),
            ]
            .into(),
            outside_line_prefixes: vec!["9".parse().unwrap()],
            routing_numbers: [("0xxCCxx".parse().unwrap(), sos), ("1982...".parse().unwrap(), sos)].into(),
            roamers_dial_any_country: true,
        };
        Rules::new(&RuleSettings {
            countries: vec!["JP".parse().unwrap()],
            dialling,
            trusted: vec!["198.18.0.2".parse().unwrap()],
            priority_namespaces: vec!["dsn".to_owned()],
            ..RuleSettings::default()
        })
    }

    fn program(limit: u32, core: Option<u32>, peers: Vec<Peer>) -> Program {
        let mut program = Program::load().unwrap();
        // Twice, as after a reload.
        for rules in [Rules::default(), rules()] {
            let policy = Policy { limit: NonZeroU32::new(limit), peers: peers.clone(), ..Policy::default() };
            program.configure(&rules, &policy).unwrap();
        }
        program.set_ports(1, core);
        program.set_max_frame(3500);
        program.shared().alive_until(Side::Access, 0, now() + HOUR);
        program
    }

    /// One whose ordinary ring has no room for a new request, and room for all else.
    fn congested() -> Program {
        let program = program(1, Some(999), Vec::new());
        program.shared().set_room(Side::Access, 0, Ring::Ordinary, 4096, || 2048);
        program
    }

    fn is_dropped(program: &Program, frame: &[u8]) -> bool {
        program.test_run(frame, 1).unwrap().action == 1
    }

    #[test]
    fn the_sample_of_senders_has_what_is_shed() {
        if !is_root() {
            return;
        }
        let program = congested();
        let mut samples = program.samples().unwrap();
        for (from, frames) in [(STRANGER, 30_000), (TRUNK, 10_000)] {
            assert_eq!(program.test_run(&udp(from, ordinary("c")).frame(), frames).unwrap().action, 1);
        }
        let (frames, sources) = samples.read();
        let share = sources.iter().filter(|&&source| source == at(STRANGER).ip()).count() as f64
            / sources.len() as f64;
        assert!((34_000..46_000).contains(&frames) && (0.68..0.82).contains(&share), "{frames} {share}");
        assert_eq!(samples.read(), (0, Vec::new()));
    }

    #[test]
    fn the_usual_ordinary_requests_are_shed_through_tags_and_tunnels_until_the_heartbeat_stops() {
        if !is_root() {
            return;
        }
        let program = congested();
        let plain = |header| with_header(&ordinary("c"), header);
        let messages = [
            ordinary("c"),
            ordinary("c").replace("\r\n", "\n").replace("To:", "t:").replace("Call-ID: ", "i:"),
            request("INVITE", "sip:+81312345678@example.net;user=phone", "c"),
            request("INVITE", "sip:%2B81-3-1234-5678@example.net", "c"),
            request("MESSAGE", "tel:1120", "c"),
            request("OPTIONS", "sip:example.net", "c"),
            request("SUBSCRIBE", "sip:user@example.net", "c"),
            with_header(
                &request("REGISTER", "sip:example.net", "c"),
                "Contact: <sip:a@h>; +g.3gpp.icsi-ref=\"urn%3Aurn-7\"\r\nAuthorization: Digest response=\"\"",
            ),
            plain("To: \"A <112>; B\" <sip:callee@example.net>"),
            plain("To: sip:callee@example.net"),
            plain("Supported: timer, resource-priority\r\nSecurity-Client: ipsec-3gpp\r\nPriority: normal"),
            plain("P-Asserted-Identity: <sip:1;cpc=ordinary@h>\r\nCall-Info: <http://h>;purpose=icon"),
        ];
        for (message, from) in messages.iter().flat_map(|message| [(message, STRANGER), (message, TRUNK)]) {
            assert!(is_dropped(&program, &udp(from, message).frame()), "{message}");
        }
        assert!(is_dropped(&program, &udp(STRANGER, plain("Priority: emergency")).frame()));
        let packet = udp(STRANGER, ordinary("c")).packet();
        for (link, tunnel) in Link::ALL.into_iter().flat_map(|link| Tunnel::ALL.map(|tunnel| (link, tunnel)))
        {
            assert!(is_dropped(&program, &link.frame(&tunnel.around(&packet, true).packet())));
        }
        assert_eq!(program.shed().unwrap(), 2 * 12 + 1 + 5 * 7);
        program.shared().alive_until(Side::Access, 0, Duration::ZERO);
        assert!(!is_dropped(&program, &Link::Plain.frame(&packet)));
    }

    /// Tells the program what a worker would, and keeps the last verdict.
    struct Worker {
        shared: Arc<Shared>,
        rules: Arc<Rules>,
        watchlist: Watchlist,
        last: Option<(Class, Rank)>,
    }

    impl Observer for Worker {
        fn message(&mut self, seen: &Seen) {
            self.last = Some((seen.verdict.class, seen.rank));
            if seen.verdict.class.is_urgent() {
                self.watchlist.follow(seen, &self.rules, &*self.shared);
            }
            if let (Side::Core, Some(call_id)) = (seen.side, seen.message.call_id()) {
                self.shared.note_answered(call_digest(call_id), now());
            }
        }
    }

    const URI: &str = "((?i:sips?:|tel:)|sip:|sip:|sip:)?\
        (bob|bob|user|\\+8155501|0355501|55501|-?(112|9-?1-?1|1\\.1\\.0|\\(119\\)|11 2|%31%31%32|\\+81110|%2B81119|184119|\
        9110|\\*55|933|999|11|112#|030[cC]C01|030CC0|1982-30|(?i:s-?os)|s%6fs|0312345678|\\+81-3-1234-5678|alice|\
        (?i:urn:service:sos|urn:services.sos|urn%3Anena:service:responder|urn:service:unspecified|urn:service:test)))\
        (@h|@h|@h;user=phone|;a=b@h|:pw@h|\\?x|)";
    const TO: &str = "(To: |To: |To: |t:|TO:  |To : |t\t:|To:\r\n )\
        (<@>|<@>|<@>|@|\"A\" <@>|\"a\\\\\"<b>\" <@>|A B<@>|\"x\" @|< @ >|<@|\"x <@>|@;x <sip:bob@h>|sip:bob@h \"x\" @)\
        (||||||;tag=2|;x=<y>| ; %74ag = 2| )";
    const EXTRA: &str = "(|||||Max-Forwards: 70|(?i:priority) ?:( |\r\n )?(?i:emergency|psap-callback|normal|normal, psap-callback)|\
        (?i:resource-priority): (esnet.1|ets.0|dsn.flash|x.1)|Call-Info: <h>;purpose=(emergency-CallId|icon)|\
        (P-Asserted-Identity|From|f): <sip:(\\+441234567|1);(cpc|%63pc)=( |\")?(?i:emergency|priority|ordinary)@h>|\
        P-Asserted-Identity: <tel:\\+441234567>|(Contact|m): <sip:a@h;( |\r\n )?(sos|SOS|%73os|s%4Fs|so%53|ob)>|\
        To: <tel:112>|i: urgent|X: [a-z ]{0,300})";
    const CALL_ID: &str = "(Call-ID: |Call-ID: |Call-ID: |i:|call-id:  |I : |Call-ID\t:)\
        ([a-z0-9]{12,40}|[a-z0-9]{12,40}|[a-z0-9]{12,40}|urgent|challenged-call@example.net)( ||||)";

    fn messages() -> impl Strategy<Value = String> {
        let method = "INVITE|INVITE|INVITE|invite|MESSAGE|REGISTER|REGISTER|OPTIONS|NOTIFY|BYE|ACK|CANCEL";
        let headers = (URI, TO, EXTRA, EXTRA, CALL_ID).prop_map(|(uri, to, one, other, call_id)| {
            vec![to.replacen('@', &uri, 1), one, other, call_id, "CSeq: 1 INVITE".to_owned()]
        });
        let uri = prop_oneof!["sip:bob@h", URI];
        (method, uri, headers.prop_shuffle(), "\r\n|\r\n|\n").prop_map(|(method, uri, mut headers, end)| {
            headers.retain(|header| !header.is_empty());
            format!("{method} {uri} SIP/2.0{end}{}{end}{end}", headers.join(&end))
        })
    }

    #[test]
    fn nothing_that_is_urgent_or_belongs_to_an_established_call_is_shed() {
        if !is_root() {
            return;
        }
        let (program, rules) = (congested(), Arc::new(rules()));
        let engine = Engine::new(Arc::clone(&rules), Arc::new(Memory::new(&Capacity::LIVE)));
        for caller in ["+81312345678", "alice"] {
            engine.open_callback_window(caller.as_bytes(), "198.18.0.2".parse().unwrap(), now() + HOUR);
            program.shared().watch_callee(user_digest(caller.as_bytes()), now() + HOUR);
        }
        let worker = Worker { shared: program.shared(), rules, watchlist: Watchlist::default(), last: None };
        let parts = RefCell::new((engine, worker));
        let read = |side, bytes: &[u8]| {
            let (engine, worker) = &mut *parts.borrow_mut();
            engine.read(Frame { id: 0, side, link: LinkType::Ethernet, bytes }, now(), worker);
            worker.last.take()
        };

        let damage = prop::option::weighted(0.3, (any::<Index>(), select(&b" \t\r\n:;<>\"\\%@1a\0\xff"[..])));
        let config = Config {
            cases: 10_000,
            rng_seed: RngSeed::Fixed(13),
            failure_persistence: None,
            ..Config::default()
        };
        let (shed, spared) = (Cell::new(0), Cell::new(0));
        let cases = (messages(), select(vec![STRANGER, TRUNK]), damage);
        let outcome = TestRunner::new(config).run(&cases, |(message, from, damage)| {
            read(Side::Access, &udp(from, emergency("urgent")).frame());
            let challenge = response(407, "INVITE", "challenged-call@example.net");
            read(Side::Core, &Ip::udp(at(SERVER), at(from), challenge).frame());

            let mut message = message.into_bytes();
            if let Some((place, byte)) = damage {
                *place.get_mut(&mut message) = byte;
            }
            let frame = udp(from, &message).frame();
            let (is_shed, verdict) = (is_dropped(&program, &frame), read(Side::Access, &frame));
            let is_new = verdict == Some((Class::Normal, Rank::New));
            prop_assert!(is_new || !is_shed, "{verdict:?}: {:?}", String::from_utf8_lossy(&message));
            shed.set(shed.get() + u32::from(is_shed));
            spared.set(spared.get() + u32::from(!is_new));
            Ok(())
        });
        outcome.unwrap();
        assert!(shed.get() > 200 && spared.get() > 3000, "{shed:?} were shed and {spared:?} spared");
    }

    /// How many of `light`'s frames pass, one after every 500 of `flood`'s.
    fn passing(program: &Program, flood: impl Fn(u32) -> Ip, light: impl Fn(u32) -> Ip) -> usize {
        let passes = |n: &u32| {
            for frame in (0..10).map(|turn| flood(10 * n + turn).frame()) {
                (0..50).for_each(|_| _ = is_dropped(program, &frame));
            }
            !is_dropped(program, &light(*n).frame())
        };
        (0..20).filter(passes).count()
    }

    #[test]
    fn the_heaviest_senders_and_callers_are_shed_first_with_two_ports_and_with_one() {
        if !is_root() {
            return;
        }
        for core in [Some(999), None] {
            let start = |peers| {
                let program = program(500, core, peers);
                program.shared().set_budget(NonZeroU32::new(1000));
                // The flood has been going for a while.
                program.test_run(&udp(STRANGER, ordinary("flood")).frame(), 10_000).unwrap();
                program
            };
            // One more call takes a part of the limit, and the flood goes on meanwhile.
            let slowly = |ip: Ip| {
                std::thread::sleep(Duration::from_millis(3));
                ip
            };
            let flood = |n| udp(&format!("198.18.0.1:{}", 6000 + n), ordinary("flood"));
            let neighbour = |n| slowly(udp(&format!("198.18.0.{}:5060", 77 + n), ordinary("call")));
            let program = start(Vec::new());
            assert_eq!(passing(&program, flood, neighbour), 20, "{core:?}");
            assert!(program.shed().unwrap() > 10_000);

            let other_caller = |n| {
                slowly(udp(STRANGER, with_header(&ordinary("call"), &format!("From: <tel:555{n}>;tag=1"))))
            };
            assert_eq!(passing(&start(Vec::new()), flood, other_caller), 20, "{core:?}");
        }
    }

    #[test]
    fn a_weighted_tunnels_hosts_and_a_trunks_asserted_identities_are_told_apart() {
        if !is_root() {
            return;
        }
        let weighted = |network: &str| Peer {
            network: network.parse().unwrap(),
            encrypted_class: None,
            weight: 2.try_into().ok(),
        };
        let in_tunnel = |host: u32, number: u32| {
            let call = with_header(&ordinary("c"), &format!("From: <tel:555{number}>;tag=1"));
            Tunnel::GtpU.around(&udp(&format!("198.18.0.{host}:5060"), call).packet(), false)
        };
        let asserted = |number: u32| {
            let headers = format!(
                "P-Asserted-Identity: <tel:555{number}>\r\nP-Asserted-Service: urn:urn-7:3gpp-service"
            );
            udp(STRANGER, with_header(&ordinary("c"), &headers))
        };
        let start = || {
            let program = program(500, Some(999), vec![weighted("203.0.113.1"), weighted("198.18.0.1")]);
            program.shared().set_budget(NonZeroU32::new(1000));
            program
        };
        assert_eq!(passing(&start(), |n| in_tunnel(3, n), |n| in_tunnel(10 + n, 7)), 20);
        assert_eq!(passing(&start(), |_| asserted(0), |n| asserted(1 + n)), 20);
    }

    #[test]
    fn with_one_port_a_flood_of_later_messages_shuts_out_no_light_sender() {
        if !is_root() {
            return;
        }
        let (program, bye) = (program(100, None, Vec::new()), |_| udp(STRANGER, in_dialog("BYE", "c")));
        let neighbour = |n| {
            std::thread::sleep(Duration::from_millis(20));
            udp(&format!("198.18.0.{}:5060", 77 + n), ordinary("call"))
        };
        // Until the flood has been seen for what it is.
        program.test_run(&bye(0).frame(), 1000).unwrap();
        std::thread::sleep(Duration::from_millis(300));
        assert_eq!(passing(&program, bye, neighbour), 20);
    }

    #[test]
    fn a_storm_of_registrations_leaves_the_budget_for_calls() {
        if !is_root() {
            return;
        }
        let program = program(50, Some(999), Vec::new());
        program.shared().set_budget(NonZeroU32::new(100));
        let storm = |n| udp(&format!("198.18.1.{n}:5060"), request("REGISTER", "sip:example.net", "r"));
        assert_eq!(passing(&program, storm, |n| udp(&format!("198.18.0.{n}:5060"), ordinary("c"))), 20);
        assert!(program.shed().unwrap() > 9000);
    }

    #[test]
    fn with_one_port_what_may_be_urgent_passes_a_flood_and_a_request_with_credentials_follows_its_first_try()
    {
        if !is_root() {
            return;
        }
        let program = program(1, None, Vec::new());
        let passes = |from, message: &str| !is_dropped(&program, &udp(from, message).frame());
        let with_credentials = |call_id| with_header(&ordinary(call_id), "Proxy-Authorization: Digest");
        assert!(passes(STRANGER, &ordinary("first")) && passes(STRANGER, &with_credentials("first")));
        assert!(!passes(STRANGER, &ordinary("second")) && !passes(STRANGER, &with_credentials("second")));
        assert!(passes(STRANGER, &with_header(&ordinary("c"), "To: <tel:112>")));
        assert!(passes(STRANGER, &request("INVITE", "sip:%31%31%32@h", "c")));
        assert!(passes(STRANGER, &in_dialog("INVITE", "c")));
        assert!(passes(TRUNK, &with_header(&ordinary("c"), "Resource-Priority: esnet.1")));
    }

    #[test]
    fn a_known_sender_has_room_where_forged_addresses_have_left_none() {
        if !is_root() {
            return;
        }
        let program = program(1, Some(999), Vec::new());
        let known = program.known_senders().unwrap();
        // A tenth of the last ring is free.
        Ring::ALL
            .into_iter()
            .for_each(|ring| program.shared().set_room(Side::Access, 0, ring, 1024, || 1024));
        program.shared().set_room(Side::Access, 0, Ring::Ordinary, 4096, || 3600);
        for (host, neighbour, in_its_prefix, server) in [
            ("198.18.0.77", "198.18.0.78:5060", "198.18.0.77:6000", SERVER),
            ("2001:2:0:7::1", "[2001:2:0:8::1]:5060", "[2001:2:0:7::2]:5060", "[2001:db8::2]:5060"),
        ] {
            known.insert(host.parse().unwrap(), 64, true);
            let is_lost = |from| is_dropped(&program, &Ip::udp(at(from), at(server), emergency("c")).frame());
            assert!(is_lost(neighbour) && !is_lost(in_its_prefix), "{host}");
        }
    }

    #[test]
    fn with_one_port_a_host_that_dials_112_leaves_room_for_ordinary_calls_unless_priority_is_strict() {
        if !is_root() {
            return;
        }
        for priority in [Priority::Fair, Priority::Strict] {
            let program = program(500, None, Vec::new());
            program.shared().set_priority(priority);
            let flood = |_| udp(STRANGER, emergency("fake"));
            passing(&program, flood, flood);
            let neighbour = |n| {
                std::thread::sleep(Duration::from_millis(20));
                (0..500).for_each(|_| _ = is_dropped(&program, &flood(0).frame()));
                udp(&format!("198.18.0.{}:5060", 77 + n), ordinary("call"))
            };
            let passed = passing(&program, flood, neighbour);
            assert!(
                if priority == Priority::Fair { passed >= 15 } else { passed <= 5 },
                "{priority:?}: {passed}"
            );
        }
    }

    #[test]
    fn each_loss_of_what_may_be_urgent_is_counted_by_its_kind() {
        if !is_root() {
            return;
        }
        let program = program(1, Some(999), Vec::new());
        Ring::ALL
            .into_iter()
            .for_each(|ring| program.shared().set_room(Side::Access, 0, ring, 1024, || 1024));
        for (message, had_evidence) in [(emergency("c"), true), (in_dialog("BYE", "c"), false)] {
            program.test_run(&udp(STRANGER, message).frame(), 10_000).unwrap();
            let counters = program.counters().unwrap();
            let [light, heavy] =
                [false, true].map(|was_past_share| counters.lost(Loss { had_evidence, was_past_share }));
            assert!(light + heavy == 10_000 && (100..300).contains(&light), "{light} and {heavy}");
        }
        assert_eq!(program.shed().unwrap(), 0);
    }
}
