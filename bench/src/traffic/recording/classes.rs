//! The class and the role of each recorded frame, from the engine that `classify` uses.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::wire::LinkType;
use bluelight_classifier::{CallKey, Capacity, Engine, FrameId, Memory, Observer, Rules, Ruling, Seen, Side};
use foldhash::HashMap;

use crate::traffic::{Category, Frame, Role};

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
    let mut found = Findings { categories: vec![Category::Other; frames.len()], ports };
    read(frames, rules, &mut found);
    frames.iter_mut().zip(found.categories).for_each(|(frame, category)| frame.category = category);
    found.ports
}

struct Roles {
    roles: Vec<Role>,
    /// The frame that completed each call's first request, which is the call's number.
    calls: HashMap<CallKey, FrameId>,
}

impl Observer for Roles {
    fn message(&mut self, seen: &Seen<'_>) {
        let Some(call) = seen.call else { return };
        let opened = *self.calls.entry(call.key).or_insert(seen.frame);
        self.roles[opened as usize].opens = Some(opened);
        for frame in [seen.first_frame, seen.frame].into_iter().filter(|&frame| frame > opened) {
            self.roles[frame as usize].follows = Some(opened);
        }
    }
}

pub fn roles(frames: &[Frame], rules: Rules) -> Vec<Role> {
    let mut found = Roles { roles: vec![Role::default(); frames.len()], calls: HashMap::default() };
    read(frames, rules, &mut found);
    found.roles
}

fn read(frames: &[Frame], rules: Rules, found: &mut impl Observer) {
    let mut engine = Engine::new(Arc::new(rules), Arc::new(Memory::new(&Capacity::CAPTURE)));
    let mut now = Duration::ZERO;
    for (id, frame) in (0..).zip(frames) {
        if frame.at.as_secs() > now.as_secs() {
            engine.expire(frame.at, found);
        }
        now = frame.at;
        let frame = bluelight_classifier::Frame {
            id,
            side: Side::Unknown,
            link: LinkType::Ethernet,
            bytes: &frame.bytes,
        };
        engine.read(frame, now, found);
    }
    engine.finish(now, found);
}
