//! Any bytes as a SIP message: judged, rejected and followed.

#![no_main]

use std::time::Duration;

use bluelight_classifier::Side;
use bluelight_classifier::rejection::{acknowledges_rejection, reject};
use bluelight_classifier::sip::{Address, Message};
use bluelight_classifier::wire::LinkType;
use bluelight_fuzz::RULES;
use bluelight_testkit::wire::Ip;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (caller, server) = ("192.0.2.1:5060".parse().unwrap(), "192.0.2.2:5060".parse().unwrap());
    let Some(message) = Message::parse(bytes) else { return };
    let verdict = |bytes: &[u8]| RULES.judge(bytes, [192, 0, 2, 1].into());
    assert_eq!(verdict(&bytes.to_ascii_uppercase()), verdict(&bytes.to_ascii_lowercase()));
    for value in message.headers().flat_map(|header| header.list()) {
        let uri = Address::parse(value).uri;
        std::hint::black_box((uri.user(), uri.host_address(), uri.parameter("lr")));
    }
    let mut response = Vec::new();
    if reject(&message, 30, &mut response) {
        assert!(Message::parse(&response).is_some_and(|response| !acknowledges_rejection(&response)));
    }

    // A NUL starts another message of the exchange, in the other direction.
    let exchange =
        bytes.split(|&byte| byte == 0).take(8).enumerate().map(|(index, message)| match index % 2 {
            0 => (Side::Access, LinkType::RawIp, Duration::ZERO, Ip::udp(caller, server, message).packet()),
            _ => (Side::Core, LinkType::RawIp, Duration::ZERO, Ip::udp(server, caller, message).packet()),
        });
    bluelight_fuzz::read_all(exchange);
});
