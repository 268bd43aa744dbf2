//! The gate on frames in memory and simulated time, with the test as the control process on a real socket.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::os::fd::OwnedFd;

use bluelight_classifier::handoff::{Envelope, FromControl, MAX_PACKET, OutcomeReport, ToControl};
use bluelight_classifier::outcome::Outcome;
use bluelight_classifier::{Capacity, Memory, RuleSettings, Watched};
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, response, with_body, with_header, with_media};
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Esp, Ip, Link, Tunnel};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketAddrUnix, SocketType};

use super::*;
use crate::HandoffMode;

const FRAMES: usize = 1 << 15;

fn caller() -> SocketAddr {
    "192.0.2.1:5062".parse().unwrap()
}

fn server() -> SocketAddr {
    "192.0.2.2:5060".parse().unwrap()
}

fn call(message: &str) -> Ip {
    Ip::udp(caller(), server(), message)
}

struct Unwatched;

impl Watcher for Unwatched {
    fn watch(&self, _: Watched, _: Class, _: Duration) {}

    fn unwatch(&self, _: Watched) {}
}

/// A slot is a position in `frames`.
struct Ports {
    frames: Vec<Vec<u8>>,
    forwarded: Vec<Slot>,
    to_caller: Vec<u8>,
}

impl Buffers for Ports {
    fn bytes(&self, slot: Slot) -> &[u8] {
        &self.frames[slot as usize]
    }

    fn edit(&mut self, slot: Slot, change: impl FnOnce(&mut [u8])) {
        change(&mut self.frames[slot as usize]);
    }
}

impl Wire for Ports {
    fn forward(&mut self, slot: Slot, _: Side, _: bool, _: Duration) -> End {
        self.forwarded.push(slot);
        End::Forwarded
    }

    fn discard(&mut self, _: Slot) {}

    fn take_in(&mut self, frame: &[u8]) -> Option<Slot> {
        self.frames.push(frame.to_vec());
        Some(self.frames.len() as Slot - 1)
    }

    fn send_to_caller(&mut self, frame: &[u8], _: bool, _: Duration) -> bool {
        self.to_caller.clear();
        self.to_caller.extend_from_slice(frame);
        true
    }

    fn mtu(&self) -> usize {
        1500
    }
}

struct Rig {
    gate: Gate<Unwatched>,
    ports: Ports,
    now: Duration,
}

impl Rig {
    fn new(worker: u8, backplane: &Arc<Backplane>, control: Option<SocketAddrUnix>) -> Self {
        let gate = Gate::new(worker, Arc::clone(backplane), Arc::new(Unwatched), Handoff::new(control));
        let ports = Ports {
            frames: Vec::new(),
            forwarded: Vec::with_capacity(FRAMES),
            to_caller: Vec::with_capacity(1500),
        };
        Self { gate, ports, now: Duration::from_secs(100) }
    }

    fn receive(&mut self, frame: Vec<u8>) {
        self.ports.frames.push(frame);
        self.gate.read(&[self.ports.frames.len() as Slot - 1], Side::Access, &self.ports, self.now);
        self.gate.settle(&mut self.ports, self.now);
    }

    fn wait(&mut self, milliseconds: u64) {
        self.now += Duration::from_millis(milliseconds);
        self.gate.hear_control(&mut self.ports, self.now);
        self.gate.tidy(self.now);
        self.gate.settle(&mut self.ports, self.now);
    }

    fn forwarded(&mut self) -> Vec<Vec<u8>> {
        self.ports.forwarded.drain(..).map(|slot| self.ports.frames[slot as usize].clone()).collect()
    }
}

fn backplane(limit: u32, change: impl FnOnce(&mut Settings)) -> Arc<Backplane> {
    let mut settings = Settings::default();
    settings.policy.limit = NonZeroU32::new(limit);
    change(&mut settings);
    let capacity = Capacity { fragment_patience: Capacity::LIVE.fragment_patience, ..Capacity::SMALL };
    Arc::new(Backplane::new(settings, Memory::new(&capacity), &[FRAMES; 2]))
}

struct Control {
    socket: OwnedFd,
    packet: Vec<u8>,
    _folder: tempfile::TempDir,
}

impl Control {
    /// A rig that has connected, and has heard a heartbeat.
    fn with_rig(backplane: &Arc<Backplane>) -> (Self, Rig) {
        let folder = tempfile::tempdir().unwrap();
        let address = SocketAddrUnix::new(folder.path().join("control")).unwrap();
        let listener = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
        net::bind(&listener, &address).and_then(|()| net::listen(&listener, 1)).unwrap();
        let mut rig = Rig::new(0, backplane, Some(address));
        rig.wait(0);
        let control =
            Self { socket: net::accept(&listener).unwrap(), packet: vec![0; MAX_PACKET], _folder: folder };
        control.say(FromControl::Heartbeat, &mut rig);
        (control, rig)
    }

    fn say(&self, message: FromControl, rig: &mut Rig) {
        let mut packet = Vec::new();
        message.encode(&mut packet);
        net::send(&self.socket, &packet, SendFlags::empty()).unwrap();
        rig.wait(1);
    }

    /// The next SIP message, with its id if it was diverted.
    fn hear(&mut self) -> Option<(Option<u32>, Envelope<'_>)> {
        let length = loop {
            let (length, _) = net::recv(&self.socket, &mut self.packet[..], RecvFlags::DONTWAIT).ok()?;
            if !matches!(
                ToControl::decode(&self.packet[..length]),
                Ok(ToControl::Load { .. } | ToControl::Report(_)) | Err(_)
            ) {
                break length;
            }
        };
        match ToControl::decode(&self.packet[..length]).unwrap() {
            ToControl::Diverted { id, envelope, .. } => Some((Some(id), envelope)),
            ToControl::Observed(envelope) => Some((None, envelope)),
            _ => None,
        }
    }
}

#[test]
fn a_taken_call_leaves_the_wire_whole_and_is_answered_from_the_address_called() {
    let (mut control, mut rig) = Control::with_rig(&backplane(0, |_| {}));
    let invite = with_body(&emergency("c"), &"x".repeat(3000));
    call(&invite)
        .fragments(1, 1400)
        .iter()
        .rev()
        .for_each(|fragment| rig.receive(Link::Vlan.frame(fragment)));
    let (id, envelope) = control.hear().unwrap();
    assert_eq!(
        (envelope.message, envelope.source, envelope.destination),
        (invite.as_bytes(), caller(), server())
    );

    let answer = response(200, "INVITE", "c");
    let Envelope { transport, class, path, .. } = envelope;
    let reply = Envelope {
        source: server(),
        destination: caller(),
        transport,
        class,
        path,
        message: answer.as_bytes(),
    };
    control.say(FromControl::Taken(id.unwrap()), &mut rig);
    control.say(FromControl::Send(reply), &mut rig);
    let expected = Link::Vlan.frame(&Ip::udp(server(), caller(), &answer).marked(40).packet());
    let sent = &rig.ports.to_caller;
    assert_eq!(
        (&sent[..6], &sent[12..22], &sent[30..]),
        (&expected[6..12], &expected[12..22], &expected[30..])
    );

    rig.receive(call(&in_dialog("ACK", "c")).frame());
    let id = control.hear().unwrap().0.unwrap();
    control.say(FromControl::Taken(id), &mut rig);
    rig.wait(1000);
    assert_eq!((rig.forwarded().len(), rig.gate.waiting()), (0, 0));
}

#[test]
fn a_call_that_is_declined_unanswered_or_orphaned_goes_on_marked_and_stays_on_the_wire() {
    type Ending = fn(Control, u32, &mut Rig) -> Option<Control>;
    let endings: [Ending; 3] = [
        |control, id, rig| {
            control.say(FromControl::Declined(id), rig);
            Some(control)
        },
        |control, _, rig| {
            rig.wait(400);
            control.say(FromControl::Heartbeat, rig);
            Some(control)
        },
        |control, _, rig| {
            drop(control);
            rig.wait(1);
            None
        },
    ];
    for ending in endings {
        let (mut control, mut rig) = Control::with_rig(&backplane(100, |_| {}));
        let (invite, ack) = (call(&emergency("c")), call(&in_dialog("ACK", "c")));
        rig.receive(invite.frame());
        let id = control.hear().unwrap().0.unwrap();
        assert!(rig.forwarded().is_empty());
        let _control = ending(control, id, &mut rig);
        [&invite, &ack].into_iter().for_each(|ip| rig.receive(ip.frame()));
        assert_eq!(rig.forwarded(), [&invite, &invite, &ack].map(|ip| ip.marked(40).frame()));
    }
}

#[test]
fn a_call_that_is_handed_back_goes_on_marked_and_stays_on_the_wire() {
    let (mut control, mut rig) = Control::with_rig(&backplane(100, |_| {}));
    let (invite, cancel) = (emergency("c"), call(&in_dialog("CANCEL", "c")));
    let sent = Link::Vlan.frame(&call(&invite).packet());
    rig.receive(sent);
    let (id, envelope) =
        control.hear().map(|(id, it)| (id, Envelope { message: invite.as_bytes(), ..it })).unwrap();
    control.say(FromControl::Taken(id.unwrap()), &mut rig);
    control.say(FromControl::HandBack(envelope), &mut rig);
    rig.receive(cancel.frame());

    let [restored, cancelled] = rig.forwarded().try_into().unwrap();
    // The IP header has an identification of its own.
    let expected = Link::Vlan.frame(&call(&invite).marked(40).packet());
    assert_eq!((&restored[..22], &restored[30..]), (&expected[..22], &expected[30..]));
    assert_eq!(cancelled, cancel.marked(40).frame());
    assert_eq!(control.hear().map(|(id, copy)| (id, copy.message)), Some((None, invite.as_bytes())));
}

#[test]
fn the_answer_to_a_test_call_is_not_marked_as_an_emergency() {
    let (mut control, mut rig) = Control::with_rig(&backplane(0, |_| {}));
    rig.receive(call(&emergency("c").replace("urn:service:sos", "urn:service:test.sos")).frame());
    let (answer, Envelope { transport, path, .. }) =
        (response(200, "INVITE", "c"), control.hear().unwrap().1);
    let (source, destination, class) = (server(), caller(), Class::Emergency);
    let reply = Envelope { source, destination, transport, class, path, message: answer.as_bytes() };
    control.say(FromControl::Send(reply), &mut rig);
    assert_eq!(rig.ports.to_caller[15], 0);
}

#[test]
fn what_cannot_be_diverted_is_observed() {
    let cases = [
        (HandoffMode::Observe, call(&emergency("c"))),
        (HandoffMode::Divert, call(&with_header(&ordinary("c"), "To: <tel:112>"))),
        (HandoffMode::Divert, Ip::tcp(caller(), server(), (1, 1), ACK, emergency("c"))),
        (HandoffMode::Divert, Tunnel::GtpU.around(&call(&emergency("c")).packet(), false)),
    ];
    for (mode, ip) in cases {
        let (mut control, mut rig) = Control::with_rig(&backplane(0, |settings| settings.handoff = mode));
        rig.receive(call(&ordinary("d")).frame());
        rig.receive(ip.frame());
        assert_eq!(control.hear().map(|(id, envelope)| (id, envelope.class)), Some((None, Class::Emergency)));
        assert_eq!((rig.forwarded().len(), control.hear()), (2, None));
    }
}

#[test]
fn a_call_in_esp_is_copied_as_plain_sip_and_never_diverted() {
    let (phone, p_cscf) = ("192.0.2.1:6101".parse().unwrap(), "192.0.2.2:5103".parse().unwrap());
    let invite = emergency("c");
    let esp = Ip::udp(phone, p_cscf, &invite).in_esp(Esp::new(7, 1));
    for ip in [esp.in_udp_4500(), esp, Ip::tcp(phone, p_cscf, (1, 1), ACK, &invite).in_esp(Esp::new(7, 1))] {
        let (mut control, mut rig) = Control::with_rig(&backplane(0, |_| {}));
        rig.receive(ip.frame());
        let (id, copy) = control.hear().unwrap();
        assert_eq!(
            (id, copy.source, copy.destination, copy.message),
            (None, phone, p_cscf, invite.as_bytes())
        );
        assert_eq!(rig.forwarded(), [ip.marked(40).frame()]);
    }
}

#[test]
fn a_request_in_esp_gets_no_503_though_its_spi_reads_as_a_method() {
    let backplane = backplane(1, |settings| settings.shedding = Shedding::Reject { retry_after: 5 });
    let mut rig = Rig::new(0, &backplane, None);
    for n in 0..100 {
        let esp = call(&ordinary(&n.to_string())).in_esp(Esp::new(u32::from_be_bytes(*b"abc "), 100 + n));
        rig.receive(esp.in_udp_4500().frame());
    }
    rig.wait(1000);
    let tally = rig.gate.tally(rig.now);
    assert!(tally.classes[Class::Normal.index()].shed > 90 && tally.rejections == 0);
}

#[test]
fn a_flood_in_one_spi_keeps_its_order_and_neither_delays_its_emergencies_nor_rides_with_them() {
    let mut rig = Rig::new(0, &backplane(100, |_| {}), None);
    let message = |n: u32| match n % 50 {
        49 => emergency(&n.to_string()),
        10 => in_dialog("BYE", "unknown"),
        20 => "\r\n\r\n".to_owned(),
        _ => ordinary(&n.to_string()),
    };
    let neighbour = |n: u32| Ip::udp("192.0.2.3:5060".parse().unwrap(), server(), ordinary(&format!("n{n}")));
    for n in 0..10_000 {
        rig.receive(call(&message(n)).in_esp(Esp::new(7, n)).frame());
        rig.receive(neighbour(n).frame());
        rig.wait(1);
    }
    rig.wait(100);
    let (esp, plain): (Vec<_>, Vec<_>) = rig.forwarded().into_iter().partition(|frame| frame[23] == 50);
    assert!(esp.is_sorted_by_key(|frame| &frame[38..42]));
    assert_eq!(esp.iter().filter(|frame| frame[15] >> 2 == 40).count(), 200);
    assert!(plain.len() > 300, "the neighbour had {} of the limit's 1,000", plain.len());
}

#[test]
fn the_control_process_learns_which_calls_were_shed_whatever_a_flood_of_fakes_does() {
    let (mut control, mut rig) = Control::with_rig(&backplane(1, |settings| {
        let trusted = vec!["192.0.2.1".parse().unwrap()];
        settings.rules = Arc::new(Rules::new(&RuleSettings { trusted, ..RuleSettings::default() }));
        settings.handoff = HandoffMode::Observe;
    }));
    let invite = |n: usize| with_header(&emergency(&format!("real-{n}")), &format!("From: <tel:{n}>;tag=1"));
    (0..30).for_each(|n| rig.receive(call(&invite(n)).frame()));
    for n in 0..50_000_u32 {
        let forged = (std::net::Ipv4Addr::from_bits(0xc612_0000 + n), 5060).into();
        rig.receive(Ip::udp(forged, server(), emergency(&n.to_string())).frame());
    }
    let (mut shed, mut unanswered) = (Vec::new(), 0);
    for _ in 0..400 {
        control.say(FromControl::Heartbeat, &mut rig);
        rig.wait(99);
        while let Ok((length, _)) = net::recv(&control.socket, &mut control.packet[..], RecvFlags::DONTWAIT) {
            if let Ok(report) = OutcomeReport::decode(&control.packet[..length])
                && report.source == caller()
            {
                unanswered += usize::from(report.outcome == Outcome::Unanswered);
                shed.extend(report.was_shed.then(|| report.caller.to_vec()));
            }
        }
    }
    let forwarded = rig.forwarded().iter().filter(|frame| frame[26..30] == [192, 0, 2, 1]).count();
    assert_eq!((unanswered, shed.len()), (30, 30 - forwarded));
    assert!(shed.contains(&b"29".to_vec()) && lock(&rig.gate.backplane.calls).counts.given_up > 0);
}

#[test]
fn a_dialog_that_we_have_forgotten_is_known_by_its_route() {
    let (mut control, mut rig) = Control::with_rig(&backplane(0, |_| {}));
    rig.receive(
        call(&with_header(&in_dialog("BYE", "c"), "Route: <sip:192.0.2.2;lr;bluelight=token>")).frame(),
    );
    assert!(control.hear().unwrap().0.is_some() && rig.forwarded().is_empty());
}

#[test]
fn one_senders_backlog_leaves_room_for_anothers_call() {
    let (mut control, mut rig) = Control::with_rig(&backplane(0, |_| {}));
    let mut diverted = 0;
    for n in 0..2000 {
        rig.receive(call(&emergency(&n.to_string())).frame());
        diverted += usize::from(control.hear().is_some_and(|(id, _)| id.is_some()));
    }
    assert_eq!((diverted, rig.forwarded().len()), (456, 2000 - 456));
    // Senders are counted by a keyed hash, so one may share the flooder's cell, but not two.
    for other in ["192.0.2.8:5060", "192.0.2.9:5060"] {
        rig.receive(Ip::udp(other.parse().unwrap(), server(), emergency("real")).frame());
    }
    assert!(rig.forwarded().len() < 2);
}

#[test]
fn many_senders_backlogs_leave_room_too() {
    let (mut control, mut rig) = Control::with_rig(&backplane(0, |_| {}));
    let mut is_diverted = |host: u8, n: usize| {
        rig.receive(Ip::udp(([198, 18, 0, host], 5060).into(), server(), emergency(&n.to_string())).frame());
        control.hear().is_some_and(|(id, _)| id.is_some())
    };
    assert!((0..12_000).filter(|&n| is_diverted(n as u8 % 16, n)).count() > 2000);
    assert!((100..110).filter(|&host| is_diverted(host, 0)).count() >= 7);
}

#[test]
fn fragments_on_two_queues_share_one_fate_and_stay_with_their_workers() {
    let backplane = backplane(100, |_| {});
    let mut rigs = [0, 1].map(|worker| Rig::new(worker, &backplane, None));
    let ip = call(&with_body(&emergency("c"), &"x".repeat(2000)));
    for (rig, fragment) in rigs.iter_mut().zip(ip.fragments(1, 1400)) {
        rig.receive(Link::Plain.frame(&fragment));
    }
    for (rig, fragment) in rigs.iter_mut().zip(ip.marked(40).fragments(1, 1400)) {
        rig.wait(1);
        assert_eq!((rig.forwarded(), rig.gate.waiting()), (vec![Link::Plain.frame(&fragment)], 0));
    }
}

#[test]
fn the_packet_path_allocates_nothing_and_accounts_for_every_frame() {
    let (_control, mut rig) = Control::with_rig(&backplane(2000, |settings| {
        settings.shedding = Shedding::Reject { retry_after: 5 }
    }));
    let mut sides = Vec::new();
    for n in 0..2500_u16 {
        let (id, host) = (n.to_string(), SocketAddr::from(([198, 18, (n >> 8) as u8, n as u8], 5060)));
        let (udp, large) =
            (|message: &str| Ip::udp(host, server(), message), with_body(&emergency(&id), &"x".repeat(2000)));
        let tcp = |range: std::ops::Range<usize>| {
            Ip::tcp(host, server(), (range.start as u32, 1), ACK, &large[range]).frame()
        };
        let fragments = udp(&large).fragments(n, 1400);
        let from_callers = [
            udp(&ordinary(&format!("o{id}"))).frame(),
            udp(&with_media(&emergency(&id), host.ip(), 4000)).frame(),
            Tunnel::Vxlan.around(&udp(&in_dialog("BYE", "unknown")).packet(), true).frame(),
            Link::Plain.frame(&fragments[1]),
            Link::Plain.frame(&fragments[usize::from(n % 2)]),
            tcp(0..100),
            tcp(1500..large.len()),
            tcp(100..1000 + 500 * usize::from(n % 2)),
            udp("\r\n\r\n").frame(),
            udp(&large).in_esp(Esp::new(7, n.into())).frame(),
        ];
        sides.extend([Side::Access; 10].into_iter().chain([Side::Core]));
        rig.ports.frames.extend(
            from_callers.into_iter().chain([Ip::udp(server(), host, response(200, "INVITE", &id)).frame()]),
        );
    }

    let allocations = allocation_counter::measure(|| {
        for (slot, &side) in sides.iter().enumerate() {
            rig.gate.read(&[slot as Slot], side, &rig.ports, rig.now);
            rig.gate.settle(&mut rig.ports, rig.now);
            if slot % 20 == 0 {
                rig.wait(1);
            }
        }
        (0..100).for_each(|_| rig.wait(100));
    });
    assert_eq!(allocations.count_total, 0);
    let tally = rig.gate.tally(rig.now);
    assert_eq!((tally.received, tally.ends.iter().sum::<u64>(), rig.gate.waiting()), (27_500, 27_500, 0));
    assert!(tally.rejections > 0 && tally.handoff_fallbacks > 0 && tally.engine.evicted_streams > 0);
}
