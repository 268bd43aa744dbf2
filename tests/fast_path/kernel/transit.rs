//! What isn't SIP crosses the appliance as if it were a cable.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use bluelight_bench::lab::{SERVER, Veth};
use bluelight_testkit::sip::{emergency, with_body};
use bluelight_testkit::wire::Link;

use crate::appliance::{Appliance, call, next};

fn ping_and_transfer(appliance: &Appliance, size: usize) {
    for address in [SERVER.v4.to_string(), SERVER.v6.to_string()] {
        appliance.lab.callers.output("ping", &format!("-c 1 -w 20 -s {size} {address}")).unwrap();
    }
    // Port 5060 takes the transfer through the worker, and the other through the kernel alone.
    for port in [8080, 5060] {
        let listener = appliance.lab.servers.enter(|| TcpListener::bind((SERVER.v4, port))).unwrap().unwrap();
        let mut client =
            appliance.lab.callers.enter(|| TcpStream::connect((SERVER.v4, port))).unwrap().unwrap();
        let data: Vec<u8> = (0..2_000_000_u32).map(|n| (n % 251) as u8).collect();
        let mut received = Vec::new();
        std::thread::scope(|scope| {
            let data = &data;
            scope.spawn(move || client.write_all(data).unwrap());
            listener.accept().unwrap().0.read_to_end(&mut received).unwrap();
        });
        assert!(received == data, "port {port}");
    }
}

#[test]
fn arp_ping_and_tcp_cross_in_native_and_generic_mode() {
    for mode in ["native", "generic"] {
        let Some(appliance) = Appliance::start(&format!("limit = 100\nxdp_mode = '{mode}'")) else { return };
        assert!(appliance.daemon().log().contains(&format!("{mode} XDP, copy mode, 1 worker")));
        ping_and_transfer(&appliance, 4000);
        assert_eq!(appliance.mark_of(&call(emergency("c"))), 40);
        appliance.settle();
    }
}

#[test]
fn jumbo_frames_pass_and_start_up_says_what_becomes_of_sip_in_them() {
    let Some(mut appliance) = Appliance::idle(Veth { mtu: 9000, ..Veth::default() }, "") else { return };
    appliance.run();
    assert!(appliance.daemon().log().contains("SIP in frames over 3500 bytes passes in the kernel"));
    for length in [3000, 8000] {
        assert_eq!(appliance.mark_of(&call(with_body(&emergency("c"), &"x".repeat(length)))), 40);
    }
    assert_eq!(appliance.metric(&["xdp_frames_total", "oversized"]), 1);
    ping_and_transfer(&appliance, 8900);
}

#[test]
fn frames_that_make_no_sense_are_forwarded_unchanged() {
    let Some(appliance) = Appliance::start("limit = 50") else { return };
    let whole = call("\0\u{1}binary on SIP's port, not SIP").frame();
    let mut frames: Vec<Vec<u8>> = (15..whole.len()).map(|length| whole[..length].to_vec()).collect();
    frames.extend((14..42).map(|at| [&whole[..at], &[0x0f], &whole[at + 1..]].concat()));
    frames.push(Link::Plain.frame(&call([0; 99]).fragments(1, 32)[1]));
    for frame in frames {
        appliance.callers.send(&frame).unwrap();
        assert_eq!(next(&appliance.servers), frame);
    }
    appliance.settle();
}
