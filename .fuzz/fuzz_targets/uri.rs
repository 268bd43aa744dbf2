//! Any text as a URI, an address and a Via, for each of the control process's readers.

#![no_main]

use bluelight_sip::flow::Destination;
use bluelight_sip::{Address, Uri, Via, split_list};
use bluelight_mapping::SipUri;
use bluelight_mapping::http::Url;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let source = "192.0.2.1:5062".parse().unwrap();
    for value in split_list(text).chain([text]) {
        let (address, via) = (Address::parse(value), Via::parse(value));
        std::hint::black_box((address.name(), address.tag(), via.branch(), via.stamped(source)));
        std::hint::black_box((via.response_address(source), value.parse::<Url>().ok()));
        for uri in [value, address.uri] {
            std::hint::black_box(Uri::parse(uri).map(|uri| (uri.subscriber(), uri.parameter("lr"))));
            std::hint::black_box(Destination::of(uri).map(|to| to.literal()));
            // A centre's URI is written between angle brackets, and must read the same there.
            if let Ok(centre) = uri.parse::<SipUri>() {
                assert_eq!(Address::parse(&format!("<{centre}>")).uri.parse(), Ok(centre));
            }
        }
    }
    assert_eq!(Uri::parse(&format!("sip:{}@h", Uri::escape(text))).map(|uri| uri.port), Some(None));
});
