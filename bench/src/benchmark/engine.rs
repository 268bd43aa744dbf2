//! Frame to verdict, in memory, on one core.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bluelight_classifier::wire::{Content, LinkType, Packet};
use bluelight_classifier::{
    Capacity, Country, Engine, FrameId, Memory, Network, Observer, Rank, RuleSettings, Rules, Ruling, Side,
};
use memchr::{memchr_iter, memmem};

use super::Target::{AtLeast, AtMost};
use super::workload::{FRAMING, invites};
use super::{Bench, Scorecard, hostile};
use crate::lab::resident_bytes;
use crate::traffic::{Arrivals, Call, Frame, Recording, Scenario, Source, Variation};

const COST: &str = "ns a frame";
/// A frame with no message counts as one.
const EACH: &str = "ns for each message in it";
const FEW_CALLS: usize = 1000;

/// An engine as a worker has it.
struct Reader {
    engine: Engine,
    start: Instant,
    rulings: Rulings,
}

#[derive(Default)]
struct Rulings {
    sip: u64,
    established: u64,
}

impl Observer for Rulings {
    #[inline]
    fn frames(&mut self, _: &[FrameId], _: Side, ruling: Option<&Ruling>) {
        self.sip += u64::from(black_box(ruling).is_some());
        self.established += u64::from(ruling.is_some_and(|ruling| ruling.rank == Rank::Established));
    }
}

impl Reader {
    fn new(countries: Vec<Country>, trusted: Vec<Network>) -> Self {
        let rules = Rules::new(&RuleSettings { countries, trusted, ..RuleSettings::default() });
        let engine = Engine::new(Arc::new(rules), Arc::new(Memory::new(&Capacity::LIVE)));
        Self { engine, start: Instant::now(), rulings: Rulings::default() }
    }

    /// Gives the time that the frames took.
    fn read(&mut self, frames: &[Frame], side: Side) -> Duration {
        let now = self.start.elapsed();
        let frames = (0..).zip(frames).map(|(id, frame)| bluelight_classifier::Frame {
            id,
            side,
            link: LinkType::Ethernet,
            bytes: black_box(&frame.bytes),
        });
        self.engine.read_batch(frames, now, &mut self.rulings);
        self.start.elapsed() - now
    }
}

fn one_country() -> anyhow::Result<Vec<Country>> {
    Ok(vec!["JP".parse()?])
}

/// Nanoseconds a frame, over as many laps as a sample has time for. `work` gives the time of its own part,
/// so making each lap's new calls isn't counted.
fn cost(bench: &Bench<'_>, recording: &mut Recording, mut work: impl FnMut(&[Frame]) -> Duration) -> f64 {
    let (mut frames, mut spent, mut count) = (recording.frames().to_vec(), Duration::ZERO, 0);
    while spent < bench.size.sample / 10 {
        recording.start_lap();
        count += frames.iter_mut().map(|frame| usize::from(recording.next(frame))).sum::<usize>();
        spent += work(&frames);
    }
    spent.as_secs_f64() * 1e9 / count as f64
}

/// The time that `work` takes for a part of each frame's message.
fn time_of<T>(frames: &[Frame], part: fn(&[u8]) -> &[u8], work: impl Fn(&[u8]) -> T) -> Duration {
    let parts: Vec<&[u8]> = frames.iter().map(|frame| part(message(frame))).collect();
    let start = Instant::now();
    parts.into_iter().for_each(|part| drop(black_box(work(black_box(part)))));
    start.elapsed()
}

fn message(frame: &Frame) -> &[u8] {
    match Packet::parse(LinkType::Ethernet, &frame.bytes).map(|packet| packet.content) {
        Some(Content::Udp(datagram)) => datagram.payload(),
        _ => &[],
    }
}

fn headers(message: &[u8]) -> &[u8] {
    &message[..memmem::find(message, b"\r\n\r\n").map_or(message.len(), |end| end + 4)]
}

pub fn typical(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    type Work<'a> = Box<dyn FnMut(&[Frame]) -> Duration + 'a>;
    let (mut invites, mut reader) = (invites()?, Reader::new(one_country()?, Vec::new()));
    // Summing the positions makes it find each one; `count` would only count them, which is much less work.
    let line_ends = |headers: &[u8]| memchr_iter(b'\n', headers).sum::<usize>();
    let mut contenders: Vec<(&str, Work<'_>)> = vec![
        ("Bluelight", Box::new(|frames| reader.read(frames, Side::Access))),
        ("memchr", Box::new(|frames| time_of(frames, headers, line_ends))),
    ];
    #[cfg(feature = "rsipstack")]
    {
        let parse = |message: &[u8]| rsipstack::sip::SipMessage::try_from(message).ok();
        ensure!(
            invites.frames().iter().all(|frame| parse(message(frame)).is_some()),
            "rsipstack refused an INVITE"
        );
        contenders.push(("rsipstack", Box::new(move |frames| time_of(frames, |whole| whole, parse))));
    }
    #[cfg(not(feature = "rsipstack"))]
    scores
        .missing
        .push("rsipstack is not built in: `make bench` turns the feature `rsipstack` on".to_owned());

    bench.take_turns(&mut contenders, |(name, work)| {
        scores.record(name, COST, cost(bench, &mut invites, work));
        Ok(())
    })?;
    drop(contenders);
    ensure!(reader.rulings.sip == reader.engine.counters().frames, "the engine missed some INVITEs");
    scores.compare(COST, "Bluelight", "memchr", Some(AtMost(1.2)));
    scores.compare(COST, "rsipstack", "Bluelight", None);
    let mean = |part: fn(&[u8]) -> &[u8]| {
        invites.frames().iter().map(|frame| part(message(frame)).len()).sum::<usize>()
            / invites.frames().len()
    };
    scores.notes.push(format!(
        "An INVITE has {} bytes on average, {} of them headers.",
        mean(|it| it),
        mean(headers)
    ));
    Ok(())
}

pub fn worst(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    const TYPICAL: &str = "an ordinary INVITE";
    let mut kinds = hostile::all();
    kinds.insert(0, (TYPICAL, invites()?));
    // Trust makes the engine read every header that it can.
    let mut reader = Reader::new(one_country()?, vec![Network::ANY]);
    let mut untrusting = Reader::new(one_country()?, Vec::new());
    bench.take_turns(&mut kinds, |(name, recording)| {
        let reader = if *name == TYPICAL { &mut untrusting } else { &mut reader };
        let before = *reader.engine.counters();
        let cost = cost(bench, recording, |frames| reader.read(frames, Side::Access));
        let after = reader.engine.counters();
        let messages = after.messages.iter().sum::<u64>() - before.messages.iter().sum::<u64>();
        scores.record(name, COST, cost);
        scores.record(name, EACH, cost / (messages as f64 / (after.frames - before.frames) as f64).max(1.0));
        Ok(())
    })?;
    for (unit, target) in [(EACH, Some(AtMost(15.0))), (COST, None)] {
        let figures = scores.figures.iter().filter(|figure| figure.unit == unit);
        let costliest = figures.max_by(|a, b| a.median.total_cmp(&b.median));
        let costliest = costliest.context("nothing was measured")?.of.clone();
        scores.compare(unit, &costliest, TYPICAL, target);
    }
    Ok(())
}

/// A thousand calls' messages. Each lap of them is another thousand calls.
struct Dialogs {
    invites: Recording,
    answers: Recording,
    acks: Recording,
}

impl Dialogs {
    fn new() -> anyhow::Result<Self> {
        let scenario =
            Scenario::parse("duration = 9\n[[traffic]]\nkind = 'call'\nrate = 1000\nsources = 50000")?;
        let calls: Vec<Call> = Arrivals::new(Arc::new(scenario), 0).take(FEW_CALLS).collect();
        let record = |is_answer: bool, text: fn(&Call) -> String| {
            let mut frames = Vec::new();
            for call in &calls {
                let ends = if is_answer { (call.server, call.caller) } else { (call.caller, call.server) };
                let keep = |bytes: &[u8]| frames.push(Frame { bytes: bytes.to_vec(), ..Frame::default() });
                FRAMING.frames(ends, 0, text(call).as_bytes(), keep);
            }
            Recording::new(frames, Variation::NewCalls)
        };
        let answer = |call: &Call| {
            let ack = call.ack(&call.assumed_dialog()).replace("1 ACK", "1 INVITE");
            format!("SIP/2.0 200 OK\r\n{}", ack.split_once('\n').unwrap_or_default().1)
        };
        let acks = record(false, |call| call.ack(&call.assumed_dialog()));
        Ok(Self { invites: record(false, Call::invite), answers: record(true, answer), acks })
    }

    /// Sets up the calls of the first `laps` laps.
    fn establish(&mut self, reader: &mut Reader, laps: u64) {
        for lap in 0..laps {
            for (recording, side) in [(&mut self.invites, Side::Access), (&mut self.answers, Side::Core)] {
                recording.seek(lap);
                reader.read(&recording.lap(), side);
            }
        }
    }
}

pub fn calls(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    let (mut dialogs, laps) = (Dialogs::new()?, bench.size.calls / FEW_CALLS as u64);
    let before = resident_bytes(std::process::id())?;
    let mut large = Reader::new(Country::all().collect(), Vec::new());
    dialogs.establish(&mut large, laps);
    let bytes = resident_bytes(std::process::id())?.saturating_sub(before);
    dialogs.acks.seek(0);
    large.rulings = Rulings::default();
    (0..laps).for_each(|_| _ = large.read(&dialogs.acks.lap(), Side::Access));
    let tracked = large.rulings.established;
    let mut small = Reader::new(one_country()?, Vec::new());
    dialogs.establish(&mut small, 1);

    // Half the frames begin a call, and half belong to one of all those that are tracked.
    let mut lap = 0;
    bench.take_turns(
        &mut [("many calls", &mut large, laps), ("few calls", &mut small, 1)],
        |(name, reader, laps)| {
            let both = cost(bench, &mut dialogs.invites, |invites| {
                lap += 1;
                dialogs.acks.seek(lap % *laps);
                reader.read(invites, Side::Access) + reader.read(&dialogs.acks.lap(), Side::Access)
            });
            scores.record(name, COST, both / 2.0);
            Ok(())
        },
    )?;
    scores.compare(COST, "many calls", "few calls", Some(AtMost(2.0)));
    scores.judge("bytes of memory a call", bytes as f64 / tracked as f64, Some(AtMost(128.0)));
    scores.judge(
        "percent of the calls still known",
        tracked as f64 * 100.0 / bench.size.calls as f64,
        Some(AtLeast(99.0)),
    );
    scores.notes.push(format!(
        "Many is {} calls and {} countries.",
        bench.size.calls,
        Country::all().count()
    ));
    Ok(())
}
