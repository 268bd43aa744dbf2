//! What the kernel is told to watch.

use std::cell::RefCell;
use std::collections::HashSet;
use std::time::Duration;

use bluelight_classifier::wire::LinkType;
use bluelight_classifier::{Class, Frame, Observer, Rules, Seen, Side, Watched, Watcher, Watchlist};
use bluelight_testkit::sip::{emergency, in_dialog, response, with_media};
use bluelight_testkit::wire::Ip;

use crate::rig::{CALLER, Rig, SERVER, at};

#[derive(Default)]
struct Kernel(RefCell<HashSet<Watched>>);

impl Watcher for Kernel {
    fn watch(&self, watched: Watched, _: Class, _: Duration) {
        self.0.borrow_mut().insert(watched);
    }

    fn unwatch(&self, watched: Watched) {
        assert!(self.0.borrow_mut().remove(&watched));
    }
}

#[derive(Default)]
struct Watching(Watchlist, Rules, Kernel);

impl Observer for Watching {
    fn message(&mut self, seen: &Seen) {
        self.0.follow(seen, &self.1, &self.2);
    }
}

impl Watching {
    /// The RTP ports that are watched after this message, and how many flows.
    fn after(&mut self, rig: &mut Rig, side: Side, message: &str) -> (Vec<u16>, usize) {
        let (from, to) = if side == Side::Access { (CALLER, SERVER) } else { (SERVER, CALLER) };
        let bytes = &Ip::udp(at(from), at(to), message).frame();
        rig.engine.read(Frame { id: 0, side, link: LinkType::Ethernet, bytes }, rig.now, self);
        let watched = self.2.0.borrow();
        let port = |watched: &Watched| {
            if let Watched::Media(endpoint) = watched { Some(endpoint.port()) } else { None }
        };
        let mut ports: Vec<u16> = watched.iter().filter_map(port).collect();
        let flows = watched.len() - ports.len();
        ports.retain(|port| port % 2 == 0);
        ports.sort_unstable();
        (ports, flows)
    }
}

#[test]
fn media_follows_offers_and_answers_and_ends_with_the_call() {
    let (mut rig, mut watching) = (Rig::new(), Watching::default());
    let (caller, gateway) = (at(CALLER).ip(), "192.0.2.77".parse().unwrap());
    for (side, message, ports) in [
        (Side::Access, with_media(&emergency("a"), caller, 4000), &[4000, 4002][..]),
        (Side::Access, with_media(&emergency("names another host"), gateway, 5000), &[4000, 4002]),
        (Side::Core, with_media(&response(200, "INVITE", "a"), gateway, 6000), &[4000, 4002, 6000, 6002]),
        (Side::Access, in_dialog("ACK", "a"), &[4000, 4002, 6000, 6002]),
        // These only say what the server could do (RFC 3264 section 9).
        (Side::Core, with_media(&response(488, "UPDATE", "a"), gateway, 0), &[4000, 4002, 6000, 6002]),
        (Side::Core, with_media(&response(200, "OPTIONS", "a"), gateway, 0), &[4000, 4002, 6000, 6002]),
        (Side::Access, with_media(&in_dialog("INVITE", "a"), caller, 4002), &[4002, 4004, 6000, 6002]),
        (Side::Core, in_dialog("BYE", "a"), &[]),
    ] {
        assert_eq!(watching.after(&mut rig, side, &message), (ports.to_vec(), 1), "{message}");
    }

    // The two calls share a flow, which stays until both have expired.
    for (seconds, flows) in [(60, 1), (3600, 0)] {
        (0..100).for_each(|_| watching.0.expire(rig.now + Duration::from_secs(seconds), &watching.2));
        assert_eq!(watching.2.0.borrow().len(), flows);
    }
}
