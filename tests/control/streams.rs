//! TCP peers that miscount, reset, or sit behind a load balancer.

use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use bluelight_sip::Name;
use bluelight_testkit::eventually;
use socket2::SockRef;

use crate::control::{Control, Folder, NOWHERE, SOS, WEST};
use crate::phone::{Phone, Wire};
use crate::sockets::{PATIENCE, Stream, centre, located};

fn tcp_caller(control: &Control) -> Phone<Stream> {
    let stream = TcpStream::connect(control.address("sip")).unwrap();
    stream.set_read_timeout(PATIENCE).unwrap();
    let address = stream.local_addr().unwrap();
    Phone::new("alice", Stream::new(stream, address, "TCP"))
}

#[test]
fn a_wrong_or_missing_length_loses_no_call_location_or_ack() {
    let (folder, mut west) = (Folder::new(), centre("west"));
    let control = folder.districts(&[&west.listed()]).configure(NOWHERE, "").start();
    let mut caller = tcp_caller(&control);
    let (fields, media_type, body) = located(&caller.sdp(), WEST);
    let field = |length| format!("Content-Length: {length}\r\n");
    for wrong in [field(body.len() + 2), field(1 << 20), field(body.len() - 200), field(0), String::new()] {
        let invite = caller.aim(SOS).compose("INVITE", fields, media_type, &body);
        caller.wire.send(invite.replace(&field(body.len()), &wrong).as_bytes());
        assert_eq!(west.pick_up(&mut caller).body(), body.as_bytes(), "{wrong}");
        caller.hang_up(&mut west);
    }
}

#[test]
fn a_proxy_protocol_header_is_believed_only_from_a_listed_balancer() {
    let addresses = [127, 0, 0, 9, 127, 0, 0, 1, 0x0f, 0xa0, 0x13, 0xc4];
    let binary = [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..], &addresses].concat();
    for (keys, source) in [("proxy_protocol = '127.0.0.1'", "127.0.0.9:4000"), ("", "127.0.0.1:")] {
        let (folder, mut psap) = (Folder::new(), centre("psap"));
        let control = folder.configure(&psap.listed(), keys).start();
        for header in [&b"PROXY TCP4 127.0.0.9 127.0.0.1 4000 5060\r\n"[..], &binary] {
            let mut caller = tcp_caller(&control);
            caller.wire.send(header);
            caller.dial(SOS, "");
            psap.pick_up(&mut caller);
            psap.hang_up(&mut caller);
        }
        eventually("both records", || folder.records().len() == 2);
        assert!(folder.records().iter().all(|record| record["source"].as_str().unwrap().starts_with(source)));
        assert_eq!(control.daemon.log().contains("proxy_protocol"), keys.is_empty());
    }
}

#[test]
fn a_connection_that_is_not_sip_is_closed_with_a_reason() {
    let folder = Folder::new();
    let control = folder.configure(NOWHERE, "").start();
    let mut stranger = tcp_caller(&control);
    stranger.wire.send(b"GET / HTTP/1.1\r\n\r\n");
    assert_eq!(stranger.wire.receive(), None);
    eventually("the reason", || control.daemon.log().contains("is not SIP"));
}

#[test]
fn a_call_moves_on_when_its_centres_connection_is_reset() {
    for provisional in [None, Some(180)] {
        let (folder, mut default, listener) =
            (Folder::new(), centre("default"), TcpListener::bind("127.0.0.1:0").unwrap());
        let address = listener.local_addr().unwrap();
        // Silence alone would take longer than the test waits.
        let keys = "silence_limit = '60s'";
        let control = folder
            .districts(&[&format!("sip:west@{address};transport=tcp")])
            .configure(&default.listed(), keys)
            .start();
        let mut caller = control.caller("alice");
        caller.dial_from(SOS, WEST, "");
        let (stream, _) = listener.accept().unwrap();
        stream.set_read_timeout(PATIENCE).unwrap();
        SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
        let mut west = Phone::new("west", Stream::new(stream, address, "TCP"));
        let invite = west.expect("INVITE");
        if let Some(status) = provisional {
            west.respond(&invite, status);
            caller.expect("180 INVITE");
        }
        drop(west);
        assert_eq!(default.pick_up(&mut caller).get(Name::OwnLocation), Some("value;default-route"));
    }
}
