//! When calls begin: a Poisson process for each stream of a scenario, merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{IpAddr, SocketAddr};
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
    /// The number of the stream's first source. Streams share no source.
    first_source: u64,
}

impl Arrivals {
    /// The calls of one lap. Each lap has other calls.
    pub fn new(scenario: Arc<Scenario>, lap: u64) -> Self {
        let mut sources = 0;
        let streams = (0..).zip(&scenario.traffic).map(|(index, stream)| {
            let first_source = sources;
            sources += u64::from(stream.sources.get());
            Process { random: Random::new(scenario.seed, lap << 16 | index), seconds: 0.0, first_source }
        });
        let mut arrivals = Self { streams: streams.collect(), scenario, next: BinaryHeap::new() };
        (0..arrivals.streams.len()).for_each(|stream| arrivals.draw(stream));
        arrivals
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
        let (stream, addresses) = (&self.scenario.traffic[index], &self.scenario.addresses);
        let Process { random, first_source, .. } = &mut self.streams[index];
        let source = *first_source + random.below(stream.sources.get().into());
        // A source keeps to one family, so that `sources` is the number of addresses.
        let (caller, server): (_, IpAddr) = if Random::new(0, source).fraction() < stream.ipv6.0 {
            (addresses.callers_ipv6.address(source), addresses.server_ipv6.into())
        } else {
            (addresses.callers.address(source), addresses.server.into())
        };
        let call = Call {
            at,
            stream: index,
            caller: SocketAddr::new(caller, 5060),
            server: SocketAddr::new(server, addresses.port.get()),
            id: random.bits(),
            scenario: Arc::clone(&self.scenario),
        };
        self.draw(index);
        Some(call)
    }
}
