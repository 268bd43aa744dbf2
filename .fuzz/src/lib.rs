//! What the fuzz targets share: an engine with tiny tables, and the checks on what it reports.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bluelight_classifier::wire::LinkType;
use bluelight_classifier::{
    Capacity, Engine, Frame, FrameId, Memory, Observer, RuleSettings, Rules, Ruling, Seen, Side,
};

/// Japan's and America's numbers, with everyone trusted.
pub static RULES: LazyLock<Arc<Rules>> = LazyLock::new(|| {
    let countries = ["JP", "US"].map(|code| code.parse().unwrap()).into();
    Arc::new(Rules::new(&RuleSettings {
        countries,
        trusted: vec!["any".parse().unwrap()],
        ..RuleSettings::default()
    }))
});

/// So small that a few frames fill them.
const TINY: Capacity = Capacity {
    ordinary_calls: 2,
    urgent_calls: 2,
    datagrams: 2,
    fragments: 6,
    connections: 2,
    partial_streams: 1,
    ..Capacity::LIVE
};

#[derive(Default)]
struct Rulings(Vec<FrameId>);

impl Observer for Rulings {
    fn message(&mut self, seen: &Seen) {
        assert_eq!(seen.rank.is_urgent(), seen.verdict.class.is_urgent());
    }

    fn frames(&mut self, frames: &[FrameId], _: Side, _: Option<&Ruling>) {
        self.0.extend(frames);
    }
}

/// Reads frames, each after a pause, and checks that every one comes out exactly once.
pub fn read_all(frames: impl Iterator<Item = (Side, LinkType, Duration, Vec<u8>)>) {
    let mut engine = Engine::new(Arc::clone(&RULES), Arc::new(Memory::new(&TINY)));
    let (mut rulings, mut now, mut count) = (Rulings::default(), Duration::ZERO, 0);
    for (side, link, pause, bytes) in frames {
        now += pause;
        engine.expire(now, &mut rulings);
        engine.read(Frame { id: count, side, link, bytes: &bytes }, now, &mut rulings);
        count += 1;
    }
    engine.finish(now, &mut rulings);
    rulings.0.sort_unstable();
    assert!(rulings.0.into_iter().eq(0..count));
}
