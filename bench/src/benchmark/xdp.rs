//! The XDP program by itself, in the kernel's test-run.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::Context;
use bluelight_classifier::{Rules, Side};
use bluelight_ebpf::{Policy, Program, now};

use super::{Bench, Scorecard, workload};

/// A test-run's frames arrive on the loopback interface.
const LOOPBACK: u32 = 1;

pub fn run(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    let program = |limit| {
        let mut program = Program::load()?;
        program.configure(&Rules::default(), &Policy { limit, ..Policy::default() })?;
        program.set_ports(LOOPBACK, Some(LOOPBACK + 1));
        program.set_max_frame(1514);
        program.shared().set_budget(limit);
        program.shared().alive_until(Side::Access, 0, now() + Duration::from_secs(3600));
        anyhow::Ok(program)
    };
    let (unlimited, limited) = (program(None)?, program(NonZeroU32::new(1000))?);
    let mut kinds = [
        ("64 bytes that aren't SIP", &unlimited, workload::bulk()),
        ("an ordinary INVITE", &unlimited, workload::invites()?),
        ("an ordinary INVITE that is shed", &limited, workload::invites()?),
        ("an emergency INVITE", &limited, workload::surge(0, 100)?),
    ];
    let repeats = u32::try_from(bench.size.sample.as_micros() / 2).unwrap_or(u32::MAX);
    bench.take_turns(&mut kinds, |(name, program, recording)| {
        let frame = recording.frames().first().context("no frame")?;
        scores.record(
            name,
            "ns a frame",
            program.test_run(&frame.bytes, repeats)?.duration.as_nanos() as f64,
        );
        Ok(())
    })?;
    scores
        .notes
        .push("No socket is bound, so SIP takes both ways: to the rings, and on in the kernel.".to_owned());
    Ok(())
}
