//! The limits on unanswered calls, through the hand-off.

use std::collections::HashSet;
use std::io::Read;
use std::net::SocketAddr;
use std::time::Duration;

use bluelight_classifier::handoff::{Envelope, FromControl, MAX_PACKET, ReturnPath, ToControl};
use bluelight_classifier::{Class, Transport};
use bluelight_sip::Name;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::control::Folder;
use crate::sockets::{PATIENCE, centre};

const KEYS: &str = "control = 'control.sock'\ntrusted = '192.0.2.2'\n\
    [[peers]]\nnetwork = '192.0.2.3'\nweight = 50\n";

fn divert(socket: &Socket, id: u32, host: u8, user: &str) {
    let source = SocketAddr::from(([192, 0, 2, host], 5060));
    let invite = format!(
        "INVITE sip:112@example.net SIP/2.0\r\nVia: SIP/2.0/UDP {source};branch=z9hG4bK{id}\r\n\
         From: <sip:{user}@example.net>;tag=a\r\nTo: <sip:112@example.net>\r\nCall-ID: {id}\r\nCSeq: 1 INVITE\r\n\r\n"
    );
    let (destination, path) = ("198.51.100.2:5060".parse().unwrap(), ReturnPath::new(&[7; 14]).unwrap());
    let (transport, class, message) = (Transport::Udp, Class::Emergency, invite.as_bytes());
    let (envelope, mut packet) =
        (Envelope { source, destination, transport, class, path, message }, Vec::new());
    ToControl::Diverted { id, deadline: Duration::MAX, envelope }.encode(&mut packet);
    socket.send(&packet).unwrap();
}

#[test]
fn a_flood_waits_while_its_neighbours_and_the_other_callers_of_trusted_and_weighted_trunks_ring() {
    let (folder, mut psap) = (Folder::new(), centre("psap"));
    let control = folder.configure(&psap.listed(), KEYS).start();
    let mut socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None).unwrap();
    socket.connect(&SockAddr::unix(folder.path("control.sock")).unwrap()).unwrap();
    socket.set_read_timeout(PATIENCE).unwrap();

    let (mut packet, mut rang, mut id) = (vec![0; MAX_PACKET], HashSet::new(), 0);
    for round in 0..100 {
        let mut calls = vec![(100 + round, format!("neighbour{round}"))];
        calls.extend((0..10).map(|forged| (1, format!("host{round}-{forged}"))));
        for trunk in [2, 3] {
            calls.extend([(trunk, format!("redial{}", round % 5)), (trunk, format!("other{round}"))]);
        }
        for (host, user) in &calls {
            id += 1;
            divert(&socket, id, *host, user);
        }
        // Each call is either told to wait, or is sent to the centre and told "100 Trying".
        let (mut waiting, mut offered) = (0, 0);
        while waiting + offered < calls.len() {
            let length = socket.read(&mut packet).unwrap();
            match FromControl::decode(&packet[..length]).unwrap() {
                FromControl::Send(sent) if sent.message.starts_with(b"SIP/2.0 182") => waiting += 1,
                FromControl::Send(sent) if sent.message.starts_with(b"SIP/2.0 100") => offered += 1,
                FromControl::Declined(_) | FromControl::HandBack(_) => panic!("a call was turned away"),
                _ => {}
            }
        }
        for _ in 0..offered {
            let invite = psap.serve("INVITE", 180);
            rang.insert((invite.call_id().to_owned(), invite.address(Name::From).uri.to_owned()));
        }
    }
    let count = |who| rang.iter().filter(|(_, from)| from.starts_with(&format!("sip:{who}"))).count();
    assert_eq!(["host", "neighbour", "redial", "other"].map(count), [64, 100, 2 * 5 * 16, 200]);
    control.wait_for_metric(&format!("bluelight_calls_queued {}", id as usize - rang.len()));
}

mod kernel {
    use std::net::UdpSocket;
    use std::time::Instant;

    use bluelight_bench::lab::{APPLIANCE, CENTRE, Lab, SERVER};
    use bluelight_testkit::{Daemon, is_root};

    use super::*;
    use crate::control::{BINARY, Control};
    use crate::sockets::Udp;

    /// Each has twenty calls of the flood and one of a neighbour, and takes at least a hundredth of a second.
    const ROUNDS: u8 = 200;

    #[test]
    fn on_the_wire_few_of_one_hosts_calls_ring_and_all_of_its_neighbours_do() {
        if !is_root() {
            return;
        }
        let (lab, folder) = (Lab::new().unwrap(), Folder::new());
        folder.configure(&format!("sip:psap@{}", CENTRE.v4), "control = 'control.sock'");
        let mut control = lab.appliance.command(BINARY);
        control.args(["control", "--sip", &format!("{}:5060", APPLIANCE.v4), "--config"]);
        let control = Control::start(control.arg(folder.path("bluelight.toml")));
        let _run = Daemon::ready(lab.bluelight_run(BINARY).arg("--control").arg(folder.path("control.sock")));
        bluelight_testkit::eventually("the hand-off", || {
            control.daemon.log().contains("worker has connected")
        });

        let phone = |user: &str, socket: UdpSocket| Udp::phone(user, socket, Some((SERVER.v4, 5060).into()));
        let subscriber = |user: &str, host| phone(user, lab.callers.udp(([198, 18, 0, host], 5060)).unwrap());
        let (mut psap, mut flooder) =
            (phone("psap", lab.centres.udp((CENTRE.v4, 5060)).unwrap()), subscriber("", 1));
        psap.wire.socket.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
        let (began, mut flood) = (Instant::now(), HashSet::new());
        for round in 0..ROUNDS {
            for forged in 0..20 {
                flooder.user = format!("flood{round}-{forged}");
                flooder.dial("sip:112@example.net", "");
            }
            let mut neighbour = subscriber("neighbour", 2 + round);
            // On a busy machine the relay may be late, and the fast path then sends a call to the servers.
            let rings = (0..5).any(|_| {
                neighbour.dial("sip:112@example.net", "");
                while let Some(invite) = psap.next() {
                    psap.respond(&invite, 180);
                    if invite.call_id() == neighbour.call_id {
                        return true;
                    } else if invite.address(Name::From).uri.starts_with("sip:flood") {
                        flood.insert(invite.call_id().to_owned());
                    }
                }
                false
            });
            assert!(rings, "neighbour {round} did not ring");
            neighbour.expect("180 INVITE");
            let next = began + Duration::from_millis(10) * u32::from(round + 1);
            std::thread::sleep(next.saturating_duration_since(Instant::now()));
        }
        println!("{} calls of the flood in {:.1?}", u32::from(ROUNDS) * 20, began.elapsed());
        assert_eq!(flood.len(), 64);
    }
}
