//! An engine with a clock, and a record of what it reports.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::wire::LinkType;
use bluelight_classifier::{
    Capacity, Class, Engine, Frame, FrameId, Memory, Observer, Rank, RuleSettings, Rules, Ruling, Seen, Side,
    Verdict,
};
use bluelight_testkit::wire::Ip;
use proptest::test_runner::{Config, RngSeed};

pub const CALLER: &str = "192.0.2.1:5060";
pub const SERVER: &str = "192.0.2.2:5060";

pub fn at(address: &str) -> SocketAddr {
    address.parse().unwrap()
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

/// `countries` and `trusted` are lists with spaces between.
pub fn settings(countries: &str, trusted: &str) -> RuleSettings {
    RuleSettings {
        countries: countries.split_whitespace().map(|code| code.parse().unwrap()).collect(),
        trusted: trusted.split_whitespace().map(|network| network.parse().unwrap()).collect(),
        ..RuleSettings::default()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Found {
    pub text: String,
    pub verdict: Verdict,
    pub rank: Rank,
    pub whole: bool,
    pub source: SocketAddr,
}

#[derive(Default)]
pub struct Record {
    pub found: Vec<Found>,
    pub rulings: Vec<(Vec<FrameId>, Option<Ruling>)>,
}

impl Observer for Record {
    fn message(&mut self, seen: &Seen) {
        let text = String::from_utf8_lossy(seen.message.as_bytes()).into_owned();
        self.found.push(Found {
            text,
            verdict: *seen.verdict,
            rank: seen.rank,
            whole: seen.whole,
            source: seen.flow.source,
        });
    }

    fn frames(&mut self, frames: &[FrameId], _: Side, ruling: Option<&Ruling>) {
        self.rulings.push((frames.to_vec(), ruling.copied()));
    }
}

pub struct Rig {
    pub engine: Engine,
    pub record: Record,
    pub now: Duration,
    pub frames: FrameId,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(Arc::default(), &Capacity::SMALL)
    }

    pub fn with(rules: Arc<Rules>, capacity: &Capacity) -> Self {
        let engine = Engine::new(rules, Arc::new(Memory::new(capacity)));
        Self { engine, record: Record::default(), now: Duration::from_secs(1000), frames: 0 }
    }

    pub fn read(&mut self, side: Side, bytes: &[u8]) {
        self.frames += 1;
        self.engine.read(
            Frame { id: self.frames, side, link: LinkType::Ethernet, bytes },
            self.now,
            &mut self.record,
        );
    }

    /// A datagram in a capture.
    pub fn udp(&mut self, from: &str, to: &str, message: &str) -> &Found {
        self.udp_on(Side::Unknown, from, to, message)
    }

    pub fn udp_on(&mut self, side: Side, from: &str, to: &str, message: &str) -> &Found {
        self.record.found.clear();
        self.read(side, &Ip::udp(at(from), at(to), message).frame());
        &self.record.found[0]
    }

    pub fn class(&mut self, from: &str, to: &str, message: &str) -> Class {
        self.udp(from, to, message).verdict.class
    }

    pub fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.engine.expire(self.now, &mut self.record);
    }

    /// Ends the input, checks that every frame came out exactly once, and gives the messages.
    pub fn finish(&mut self) -> Vec<Found> {
        self.engine.finish(self.now, &mut self.record);
        let mut frames: Vec<_> = self.record.rulings.iter().flat_map(|(frames, _)| frames.clone()).collect();
        frames.sort_unstable();
        assert!(frames.into_iter().eq(1..=self.frames));
        std::mem::take(&mut self.record.found)
    }

    pub fn last_ruling(&self) -> Ruling {
        self.record.rulings.last().unwrap().1.unwrap()
    }
}
