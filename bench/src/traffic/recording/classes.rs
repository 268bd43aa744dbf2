//! The class of each recorded frame, from the engine that `classify` uses.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::wire::LinkType;
use bluelight_classifier::{Capacity, Engine, FrameId, Memory, Observer, Rules, Ruling, Seen, Side};

use crate::traffic::{Category, Frame};

struct Findings {
    categories: Vec<Category>,
    ports: BTreeSet<u16>,
}

impl Observer for Findings {
    fn message(&mut self, seen: &Seen<'_>) {
        let ports = [seen.flow.source.port(), seen.flow.destination.port()];
        if !ports.iter().any(|port| self.ports.contains(port)) {
            self.ports.insert(ports[0].min(ports[1]));
        }
    }

    fn frames(&mut self, frames: &[FrameId], _: Side, ruling: Option<&Ruling>) {
        for &frame in frames {
            self.categories[frame as usize] = ruling.map_or(Category::Other, |ruling| ruling.class.into());
        }
    }
}

/// Also gives ports that between them cover all the SIP.
pub fn assign(frames: &mut [Frame], rules: Rules) -> BTreeSet<u16> {
    let ports = rules.sip_ports().iter().copied().collect();
    let mut engine = Engine::new(Arc::new(rules), Arc::new(Memory::new(&Capacity::CAPTURE)));
    let (mut found, mut now) =
        (Findings { categories: vec![Category::Other; frames.len()], ports }, Duration::ZERO);
    for (id, frame) in (0..).zip(&*frames) {
        if frame.at.as_secs() > now.as_secs() {
            engine.expire(frame.at, &mut found);
        }
        now = frame.at;
        let frame = bluelight_classifier::Frame {
            id,
            side: Side::Unknown,
            link: LinkType::Ethernet,
            bytes: &frame.bytes,
        };
        engine.read(frame, now, &mut found);
    }
    engine.finish(now, &mut found);
    frames.iter_mut().zip(found.categories).for_each(|(frame, category)| frame.category = category);
    found.ports
}
