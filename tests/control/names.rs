//! RFC 3263: a centre named by its domain.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use bluelight_testkit::eventually;
use simple_dns::rdata::{A, NAPTR, RData, SRV};
use simple_dns::{CLASS, Name, Packet, ResourceRecord};

use crate::control::{Folder, SOS};
use crate::phone::Wire;
use crate::sockets::{PATIENCE, centre};

fn zone(name: &str, kind: u16, ports: [u16; 2]) -> Vec<RData<'static>> {
    let text = |text: &'static str| text.try_into().unwrap();
    let host = Name::new_unchecked;
    let srv = |priority, port| RData::SRV(SRV { priority, weight: 0, port, target: host("host.psap.test") });
    match (name, kind) {
        ("psap.test", 35) => {
            let (flags, services, regexp, replacement) =
                (text("s"), text("SIP+D2U"), text(""), host("_sip._udp.elsewhere.test"));
            vec![RData::NAPTR(NAPTR { order: 1, preference: 1, flags, services, regexp, replacement })]
        }
        ("_sip._udp.elsewhere.test", 33) => vec![srv(20, ports[1]), srv(10, ports[0])],
        ("host.psap.test", 1) => vec![RData::A(A { address: 0x7f00_0001 })],
        _ => Vec::new(),
    }
}

#[test]
fn naptr_and_srv_records_give_the_servers_in_order_and_outlast_their_name_server() {
    let (folder, [mut first, mut second]) = (Folder::new(), ["first", "second"].map(centre));
    let (server, ports) =
        (UdpSocket::bind("127.0.0.1:0").unwrap(), [&first, &second].map(|phone| phone.wire.address().port()));
    let keys = format!("name_servers = '{}'", server.local_addr().unwrap());
    let (is_down, ignored) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
    let shared = (Arc::clone(&is_down), Arc::clone(&ignored));
    server.set_read_timeout(PATIENCE).unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 512];
        while let Ok((length, peer)) = server.recv_from(&mut buffer) {
            if shared.0.load(Ordering::Relaxed) {
                shared.1.fetch_add(1, Ordering::Relaxed);
                continue;
            }
            let query = Packet::parse(&buffer[..length]).unwrap();
            let (question, mut reply) = (query.questions[0].clone(), query.into_reply());
            let records = zone(&question.qname.to_string(), question.qtype.into(), ports).into_iter();
            reply
                .answers
                .extend(records.map(|data| ResourceRecord::new(question.qname.clone(), CLASS::IN, 0, data)));
            server.send_to(&reply.build_bytes_vec().unwrap(), peer).unwrap();
        }
    });
    let control = folder.configure("sip:psap@psap.test", &keys).start();
    let mut caller = control.caller("alice");
    caller.dial(SOS, "");
    first.serve("INVITE", 503);
    first.expect("ACK");
    second.pick_up(&mut caller);

    is_down.store(true, Ordering::Relaxed);
    eventually("a look-up to fail", || {
        caller.dial(SOS, "");
        first.pick_up(&mut caller);
        ignored.load(Ordering::Relaxed) >= 3
    });
}
