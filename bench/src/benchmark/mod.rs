//! Bluelight's speed beside its peers'. Contenders take turns within each round, and every ratio is the
//! median of the ratios of single rounds, so that a machine's moods touch all alike.

mod captures;
mod dialling;
mod engine;
mod flood;
mod hostile;
mod live;
mod metrics;
mod overload;
mod peers;
mod replay;
mod scorecard;
mod server;
mod soak;
mod summary;
mod threads;
mod workload;
mod xdp;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::ensure;
/// The name that [`Scorecard`] had in version 0.1.0.
pub use scorecard::Scorecard as Sheet;
pub use scorecard::{Figure, Goal, Scorecard, Target};
pub use summary::Summary;

/// Every benchmark, in the order of running.
pub const BENCHMARKS: &[Benchmark] = &[
    // First, so that its tables can't hide in memory that another has freed.
    usual("calls", "a million calls and every country, beside a thousand and one", engine::calls),
    usual("engine", "frame to verdict for ordinary INVITEs, beside memchr and rsipstack", engine::typical),
    usual("worst", "the costliest 1,500-byte frames, beside an ordinary INVITE", engine::worst),
    usual("threads", "classifying and scheduling on two threads, beside one", threads::run),
    usual("xdp", "the XDP program in the kernel's test-run", xdp::run),
    usual("bulk", "live, 64-byte frames that aren't SIP, beside a bare XDP redirect", live::bulk),
    usual("sip", "live, all SIP, beside a bare AF_XDP forwarder and the Linux bridge", live::sip),
    usual("kamailio", "live, all SIP, one core each, beside a stateless Kamailio", live::kamailio),
    usual(
        "overload",
        "emergency calls at 10 and 100 times the limit, beside Kamailio and HTB",
        overload::run,
    ),
    usual("flood", "plain calls at a hundred times the limit, beside a bare XDP_DROP", flood::run),
    usual("server", "whole calls through an overloaded stateful Kamailio, with --limit auto", server::run),
    usual("classify", "classify on a large capture, beside tshark and cat", captures::run),
    usual("replay", "replay's top speed and accuracy, beside tcpreplay", replay::run),
    usual("dialling", "generate's whole calls on one core, beside SIPp, and its memory", dialling::run),
    Benchmark { is_usual: false, ..usual("soak", "a long mixed flood, with kills and reloads", soak::run) },
];

/// One comparison.
#[derive(Debug)]
pub struct Benchmark {
    /// Its name on the command line.
    pub name: &'static str,
    /// What it measures.
    pub work: &'static str,
    /// Whether it runs when none is named.
    pub is_usual: bool,
    measure: Measure,
}

type Measure = fn(&Bench<'_>, &mut Scorecard) -> anyhow::Result<()>;

const fn usual(name: &'static str, work: &'static str, measure: Measure) -> Benchmark {
    Benchmark { name, work, is_usual: true, measure }
}

impl Benchmark {
    /// Measures. An error ends up on the scorecard, so that the other benchmarks can still run.
    pub fn run(&self, bench: &Bench<'_>) -> Scorecard {
        let mut scores = Scorecard::new(self.name, self.work);
        scores.error = (self.measure)(bench, &mut scores).err().map(|error| format!("{error:#}"));
        scores
    }
}

/// How much to measure.
#[derive(Clone, Copy, Debug)]
pub struct Size {
    /// How often each contender is measured.
    pub rounds: usize,
    /// The length of a live measurement. One in memory takes a tenth of it.
    pub sample: Duration,
    /// The calls in the large table, and those over which memory must stay flat.
    pub calls: u64,
    /// The size of the capture to classify.
    pub capture_bytes: u64,
    /// The length of the soak.
    pub soak: Duration,
}

impl Size {
    /// For figures to publish.
    pub const FULL: Self = Self {
        rounds: 5,
        sample: Duration::from_secs(2),
        calls: 1_000_000,
        capture_bytes: 1_000_000_000,
        soak: Duration::from_secs(600),
    };

    /// To see that all works.
    pub const QUICK: Self = Self {
        rounds: 1,
        sample: Duration::from_millis(200),
        calls: 10_000,
        capture_bytes: 2_000_000,
        soak: Duration::from_secs(6),
    };
}

/// What every benchmark is given.
#[derive(Debug)]
pub struct Bench<'a> {
    /// The `bluelight` program.
    pub binary: &'a Path,
    /// How much to measure.
    pub size: Size,
    /// Set to end early.
    pub stop: &'a AtomicBool,
}

impl Bench<'_> {
    /// Fails once `stop` is set.
    pub fn go_on(&self) -> anyhow::Result<()> {
        ensure!(!self.stop.load(Ordering::Relaxed), "interrupted");
        Ok(())
    }

    /// Gives every contender one turn a round. Each round begins with the next of them.
    fn take_turns<C>(
        &self,
        contenders: &mut [C],
        mut turn: impl FnMut(&mut C) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        for round in 0..self.size.rounds {
            for place in 0..contenders.len() {
                self.go_on()?;
                turn(&mut contenders[(round + place) % contenders.len()])?;
            }
        }
        Ok(())
    }
}
