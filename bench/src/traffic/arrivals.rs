//! When calls begin: a Poisson process for each stream of a scenario, merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use super::{Call, Random, Scenario};

/// The calls of a scenario, in order of time.
#[derive(Debug)]
pub struct Arrivals {
    scenario: Arc<Scenario>,
    streams: Vec<Process>,
    /// Each stream's next call.
    next: BinaryHeap<Reverse<(Duration, usize)>>,
}

#[derive(Debug)]
struct Process {
    random: Random,
    seconds: f64,
    /// The number of the stream's first source.
    first_source: u64,
}

impl Arrivals {
    /// The calls of one lap. Each lap has other calls.
    pub fn new(scenario: Arc<Scenario>, lap: u64) -> Self {
        let streams = (0..).zip(scenario.streams()).map(|(index, (_, first_source))| Process {
            random: Random::new(scenario.seed, lap << 16 | index),
            seconds: 0.0,
            first_source,
        });
        let mut arrivals = Self { streams: streams.collect(), scenario, next: BinaryHeap::new() };
        (0..arrivals.streams.len()).for_each(|stream| arrivals.draw(stream));
        arrivals
    }

    /// A call from each source that has registered before the scenario begins.
    pub(crate) fn of_registered(scenario: &Arc<Scenario>) -> impl Iterator<Item = Call> {
        let streams = scenario.streams().enumerate().filter(|(_, (stream, _))| stream.registered);
        streams.flat_map(move |(index, (stream, first))| {
            let sources = 0..u64::from(stream.sources.get());
            sources.map(move |own| {
                call(scenario, index, first, own, &mut Random::new(scenario.seed, first + own))
            })
        })
    }

    fn draw(&mut self, index: usize) {
        let process = &mut self.streams[index];
        let gap = -(1.0 - process.random.fraction()).ln();
        let next = self.scenario.traffic[index].rate.advance(process.seconds, gap);
        if let Some(seconds) = next.filter(|&seconds| seconds < self.scenario.duration.0) {
            process.seconds = seconds;
            self.next.push(Reverse((Duration::from_secs_f64(seconds), index)));
        }
    }
}

impl Iterator for Arrivals {
    type Item = Call;

    fn next(&mut self) -> Option<Call> {
        let Reverse((at, index)) = self.next.pop()?;
        let stream = &self.scenario.traffic[index];
        let Process { random, first_source, .. } = &mut self.streams[index];
        let own = random.below(stream.sources.get().into());
        let call = call(&self.scenario, index, *first_source, own, random);
        self.draw(index);
        Some(Call { at, ..call })
    }
}

/// A call from source number `own` of a stream.
fn call(scenario: &Arc<Scenario>, index: usize, first_source: u64, own: u64, random: &mut Random) -> Call {
    let (stream, source) = (&scenario.traffic[index], first_source + own);
    let (caller, server) = scenario.ends(stream, source);
    let number = stream.numbers.map(|numbers| {
        let pool = u64::from(numbers.get());
        first_source + if numbers <= stream.sources { own % pool } else { random.below(pool) }
    });
    let (at, id, scenario) = (Duration::ZERO, random.bits(), Arc::clone(scenario));
    Call { at, stream: index, caller, server, source, number, id, scenario }
}
