//! The cells that the program itself picks, seen in its maps after a run of neighbours.

mod kernel {
    use std::net::{IpAddr, SocketAddr};
    use std::num::{NonZeroU32, NonZeroU64};
    use std::sync::atomic::AtomicU64;
    use std::sync::atomic::Ordering::Relaxed;
    use std::time::Duration;

    use aya::maps::Array;
    use bluelight_classifier::{Class, Flow, Rules, Side, Transport, Watched, Watcher};
    use bluelight_testkit::is_root;
    use bluelight_testkit::sip::{emergency, ordinary, with_header};
    use bluelight_testkit::spread::{assert_used, endpoints, senders};
    use bluelight_testkit::wire::flags::ACK;
    use bluelight_testkit::wire::{Ip, Link};

    use crate::layout::{AllAtomic, WATCH_BUCKETS};
    use crate::{Policy, Program, now};

    const HOUR: Duration = Duration::from_secs(3600);

    /// `struct meters` in `bpf/maps.h`.
    #[repr(C)]
    struct Meters {
        sender: [AtomicU64; 1 << 18],
        caller: [AtomicU64; 1 << 18],
        link: [AtomicU64; 1 << 16],
    }

    #[allow(unsafe_code)]
    // SAFETY: every field is an array of atomic integers.
    unsafe impl AllAtomic for Meters {}

    fn server(of: SocketAddr, port: u16) -> SocketAddr {
        let address: IpAddr = if of.is_ipv4() { "192.0.2.2" } else { "2001:db8::2" }.parse().unwrap();
        (address, port).into()
    }

    fn after(frames: impl FnOnce(&Program) -> Vec<Vec<u8>>) -> Program {
        let mut program = Program::load().unwrap();
        let (limit, link_rate) = (NonZeroU32::new(1_000_000), NonZeroU64::new(1 << 40));
        program.configure(&Rules::default(), &Policy { limit, link_rate, ..Policy::default() }).unwrap();
        program.set_ports(1, Some(999));
        program.set_max_frame(3500);
        program.shared().alive_until(Side::Access, 0, now() + HOUR);
        frames(&program).iter().for_each(|frame| drop(program.test_run(frame, 1).unwrap()));
        program
    }

    fn assert_meters(what: &str, program: &Program, part: fn(&Meters) -> &[AtomicU64]) {
        let meters = program.maps.mapped::<Meters>("meters").unwrap();
        let cells = part(&meters);
        assert_used(what, cells.iter().filter(|cell| cell.load(Relaxed) != 0).count(), cells.len());
    }

    #[test]
    fn neighbours_have_meters_of_their_own() {
        if !is_root() {
            return;
        }
        for (what, run) in senders() {
            for message in [emergency("c"), ordinary("c")] {
                let program = after(|_| {
                    run.iter().map(|&from| Ip::udp(from, server(from, 5060), &message).frame()).collect()
                });
                assert_meters(what, &program, |meters| &meters.sender);
            }
        }
        let trunk = senders()[0].1[0];
        // From comes last, well after the headers that triage needs.
        let nameless =
            with_header(&ordinary("c").replace("From:", "Organization:"), &format!("Subject: {:x<99}", ""));
        let call = |n| with_header(&nameless, &format!("From: <sip:+8131234{n:04}@example.net>;tag=1"));
        let program =
            after(|_| (0..2048).map(|n| Ip::udp(trunk, server(trunk, 5060), call(n)).frame()).collect());
        assert_meters("numbers", &program, |meters| &meters.caller);
    }

    #[test]
    fn neighbours_media_connections_and_datagrams_have_cells_of_their_own() {
        if !is_root() {
            return;
        }
        let assert_watches = |what: &str, program: &Program| {
            let used = program.shared.watches.0.iter().filter(|bucket| bucket.until[0].load(Relaxed) != 0);
            assert_used(what, used.count(), WATCH_BUCKETS);
        };
        let assert_recents = |what: &str, program: &Program| {
            let cells = program.maps.open::<Array<_, u64>>("recents").unwrap();
            assert_used(what, cells.iter().flatten().filter(|&cell| cell != 0).count(), cells.len() as usize);
        };
        for (what, run) in endpoints() {
            let media = after(|program| {
                let run: Vec<SocketAddr> = run.iter().map(|end| (end.ip(), end.port() + 2).into()).collect();
                run.iter().for_each(|&end| program.shared.watch(Watched::Media(end), Class::Emergency, HOUR));
                run.iter().map(|&from| Ip::udp(from, server(from, 6000), [0x80; 172]).frame()).collect()
            });
            assert_watches(what, &media);
            assert_meters(what, &media, |meters| &meters.link);

            let connections = after(|program| {
                let segment = |&source: &SocketAddr| {
                    let flow = Flow { source, destination: server(source, 5060), transport: Transport::Tcp };
                    program.shared.watch(Watched::Flow(flow), Class::Emergency, now() + HOUR);
                    Ip::tcp(source, flow.destination, (1, 1), ACK, emergency("c")).frame()
                };
                run.iter().map(segment).collect()
            });
            assert_watches(what, &connections);
            assert_recents(what, &connections);

            // One host's datagrams differ in their identification.
            let first_fragment = |&from: &SocketAddr| {
                Link::Plain
                    .frame(&Ip::udp(from, server(from, 5060), emergency("c")).fragments(from.port(), 64)[0])
            };
            assert_recents(what, &after(|_| run.iter().map(first_fragment).collect()));
        }
    }
}
