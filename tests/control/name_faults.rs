//! A DNS question that fails spoils no other.

use std::net::{SocketAddr, UdpSocket};

use simple_dns::rdata::{A, RData, SRV};
use simple_dns::{CLASS, Name, Packet, RCODE, ResourceRecord};

use crate::control::{Folder, SOS};
use crate::phone::Wire;
use crate::sockets::{PATIENCE, centre};

/// Serves a zone with one SRV record. A question for which `fails` holds gets `error`, or no reply.
fn name_server(
    port: u16,
    fails: impl Fn(&str, u16) -> bool + Send + 'static,
    error: Option<RCODE>,
) -> SocketAddr {
    let server = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = server.local_addr().unwrap();
    server.set_read_timeout(PATIENCE).unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 512];
        while let Ok((length, peer)) = server.recv_from(&mut buffer) {
            let query = Packet::parse(&buffer[..length]).unwrap();
            let (question, mut reply) = (query.questions[0].clone(), query.into_reply());
            let (name, kind) = (question.qname.to_string(), u16::from(question.qtype));
            let target = Name::new_unchecked("host.psap.test");
            let record = match (name.as_str(), kind, error) {
                (.., None) if fails(&name, kind) => continue,
                (.., Some(error)) if fails(&name, kind) => {
                    *reply.rcode_mut() = error;
                    None
                }
                ("_sip._udp.psap.test", 33, _) => {
                    Some(RData::SRV(SRV { priority: 1, weight: 0, port, target }))
                }
                ("host.psap.test", 1, _) => Some(RData::A(A { address: 0x7f00_0001 })),
                _ => None,
            };
            reply
                .answers
                .extend(record.map(|data| ResourceRecord::new(question.qname.clone(), CLASS::IN, 0, data)));
            server.send_to(&reply.build_bytes_vec().unwrap(), peer).unwrap();
        }
    });
    address
}

#[test]
fn a_centre_is_found_whichever_other_questions_fail_and_however() {
    for error in [
        Some(RCODE::ServerFailure),
        Some(RCODE::Refused),
        Some(RCODE::NotImplemented),
        Some(RCODE::FormatError),
        Some(RCODE::NameError),
        None,
    ] {
        let (folder, mut psap) = (Folder::new(), centre("psap"));
        let port = psap.wire.address().port();
        let is_needless =
            |name: &str, kind| !matches!((name, kind), ("_sip._udp.psap.test", 33) | ("host.psap.test", 1));
        let servers = [name_server(port, |_, _| true, error), name_server(port, is_needless, error)];
        let keys = format!("name_servers = ['{}', '{}']", servers[0], servers[1]);
        let control = folder.configure("sip:psap@psap.test", &keys).start();
        let mut caller = control.caller("alice");
        caller.dial(SOS, "");
        psap.pick_up(&mut caller);
    }
}
