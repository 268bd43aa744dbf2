//! A location is found however its body is packed or measured.

use std::io::Read;

use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

use crate::control::{Folder, NOWHERE, SOS, WEST};
use crate::phone::Wire;
use crate::sockets::{centre, located};

#[test]
fn a_compressed_or_undermeasured_body_routes_its_call_and_reaches_the_centre_whole() {
    let (folder, mut west) = (Folder::new(), centre("west"));
    let control = folder.districts(&[&west.listed()]).configure(NOWHERE, "").start();
    let mut caller = control.caller("alice");
    let (fields, media_type, body) = located(&caller.sdp(), WEST);
    let (plain, level) = (body.as_bytes(), Compression::default());
    let bare = body.replace("<pos>", "").replace("</pos>", "");
    let cases: [(&str, Box<dyn Read>, usize); 7] = [
        ("Content-Encoding: deflate\r\n", Box::new(ZlibEncoder::new(plain, level)), 0),
        ("Content-Encoding: deflate\r\n", Box::new(DeflateEncoder::new(plain, level)), 0),
        ("e: GZIP\r\n", Box::new(GzEncoder::new(plain, level)), 0),
        ("e: gzip\r\n", Box::new(GzEncoder::new(plain, level)), 100),
        ("", Box::new(plain), 200),
        ("", Box::new(plain), plain.len()),
        ("", Box::new(bare.as_bytes()), 0),
    ];
    for (encoding, mut encoder, uncounted) in cases {
        let mut sent = Vec::new();
        encoder.read_to_end(&mut sent).unwrap();
        let stand_in = "x".repeat(sent.len() - uncounted);
        let fields = format!("{fields}{encoding}Content-Type: {media_type}\r\n");
        let head = caller.aim(SOS).compose("INVITE", &fields, media_type, &stand_in);
        caller.wire.send(&[head.strip_suffix(&stand_in).unwrap().as_bytes(), &sent].concat());
        assert_eq!(west.pick_up(&mut caller).body(), sent, "{encoding} {uncounted}");
    }
}
